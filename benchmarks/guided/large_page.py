"""Fills large_page.md.j2. The runs are slow, so each table shows the seeds that have been measured."""

import numpy as np

from benchmarks.guided import large_runs
from benchmarks.guided.page import seeds, shape, table, template
from benchmarks.guided.records import measured_at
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


def comparison(contenders: list[Contender]) -> str:
    """Return a table of the scores at each contender's budget."""
    rows = [
        [task.title, *(cell([*scores(c, task, c.budget).values()]) for c in contenders)]
        for task in large_runs.TASKS
    ]
    return table(["problem", *(contender.title for contender in contenders)], rows)


def render(widest: dict[str, dict], machine: dict[str, str]) -> str:
    ours = [large_runs.NORMAL, large_runs.HIGH, large_runs.PARALLEL]
    costs = [
        [f"{int(size):,}", f"{cost['first']:.1f}", f"{cost['later']:.1f}", f"{cost['mb']:.0f}"]
        for size, cost in widest.items()
    ]
    return template("large_page.md.j2").render(
        ours=comparison(ours),
        peers=comparison([*large_runs.NSGA2, *large_runs.BAYESIAN]),
        commits={each.title: measured_at(each.name) for each in ours},
        cost_commit=measured_at("cost-largest"),
        cost=table(["evaluations", "first proposal, s", "next three, s each", "whole process, MB"], costs),
        seeds=seeds(large_runs.NORMAL.seeds),
        peer_seeds=seeds(large_runs.NSGA2[0].seeds),
        shapes={task.name: shape(task) for task in large_runs.TASKS},
        machine=machine,
    )
