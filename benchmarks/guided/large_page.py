"""Fills large_page.md.j2. The runs are slow, so each table shows the seeds that have been measured."""

import numpy as np

from benchmarks.guided import large_ablation, large_runs
from benchmarks.guided.page import seeds, shape, table, template
from benchmarks.guided.runs import MARKS, Contender
from benchmarks.guided.task import Task


def scores(contender: Contender, task: Task, mark: int) -> dict[int, float]:
    """Return the score of each seed that has been measured."""
    records = {seed: contender.records.get(f"{task.name} {seed}") for seed in contender.seeds}
    return {seed: record["scores"][MARKS.index(mark)] for seed, record in records.items() if record}


def cell(values: list[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.3f} (1)" if values else "–"
    return f"{np.median(values):.3f} ({len(values)}: {min(values):.2f} to {max(values):.2f})"


def comparison(contenders: list[Contender], mark: int | None = None) -> str:
    """Return a table of the scores at `mark`, or else at each contender's budget."""
    rows = [
        [task.title, *(cell([*scores(c, task, mark or c.budget).values()]) for c in contenders)]
        for task in large_runs.TASKS
    ]
    return table(["problem", *(contender.title for contender in contenders)], rows)


def distance_gone() -> str:
    """Return a table of how much of the release's distance to a score of 1 is gone at 300."""
    rows = []
    for task in large_runs.TASKS:
        contenders = large_runs.RELEASED, large_runs.NORMAL, large_runs.HIGH
        before, *after = ([*scores(contender, task, 300).values()] for contender in contenders)
        left = [(1 - np.median(now)) / (1 - np.median(before)) if now and before else None for now in after]
        rows.append([task.title, *("–" if share is None else f"{1 - share:.0%}" for share in left)])
    return table(["problem", large_runs.NORMAL.title, large_runs.HIGH.title], rows)


def earnings(without: Contender, whole: Contender, task: Task) -> list[float]:
    """Return the part's mean gain at the last two marks, for each seed that has been run both ways."""
    marks = [mark for mark in MARKS if mark <= whole.budget][-2:]
    kept, cut = ([scores(contender, task, mark) for mark in marks] for contender in (whole, without))
    both = sorted(kept[0].keys() & cut[0].keys())
    return [float(np.mean([a[seed] - b[seed] for a, b in zip(kept, cut, strict=True)])) for seed in both]


def ablation() -> dict:
    rows, unclear = [], []
    for variant, whole, tasks in large_ablation.PAIRS:
        by_task = {task.title: found for task in tasks if (found := earnings(variant, whole, task))}
        pooled = [value for found in by_task.values() for value in found]
        if len(pooled) < 3:
            rows.append([variant.title, "–", "–", len(pooled)])
            continue
        mean, margin = np.mean(pooled), 2 * np.std(pooled, ddof=1) / np.sqrt(len(pooled))
        if abs(mean) <= margin:
            unclear.append(variant.title)
        details = ", ".join(f"{title} {np.mean(found):+.3f}" for title, found in by_task.items())
        rows.append([variant.title, f"{mean:+.3f} ± {margin:.3f}", details, len(pooled)])
    return {
        "table": table(["part", "score that it earns", "by problem", "pairs of runs"], rows),
        "unclear": unclear,
        "seeds": seeds(large_ablation.WHOLE.seeds),
        "budget": large_ablation.WHOLE.budget,
    }


def render(widest: dict[str, dict], machine: dict[str, str]) -> str:
    efforts = [large_runs.RELEASED, large_runs.NORMAL, large_runs.HIGH]
    costs = [
        [f"{int(size):,}", f"{cost['first']:.1f}", f"{cost['later']:.1f}", f"{cost['mb']:.0f}"]
        for size, cost in widest.items()
    ]
    return template("large_page.md.j2").render(
        late=comparison(efforts),
        gone=distance_gone(),
        early=comparison(efforts, 100),
        parallel=comparison([large_runs.HIGH, large_runs.PARALLEL]),
        peers=comparison([large_runs.HIGH, *large_runs.NSGA2, *large_runs.BAYESIAN]),
        ablation=ablation(),
        cost=table(["evaluations", "first proposal, s", "next three, s each", "whole process, MB"], costs),
        seeds=seeds(large_runs.NORMAL.seeds),
        peer_seeds=seeds(large_runs.RELEASED.seeds),
        shapes={task.name: shape(task) for task in large_runs.TASKS},
        machine=machine,
    )
