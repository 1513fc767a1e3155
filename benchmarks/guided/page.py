"""Fills page.md.j2 with the measured figures. Every claim on the page is worked out here."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import jinja2
import numpy as np

from benchmarks.guided.awkward import AWKWARD
from benchmarks.guided.effort import SAMO_COBRA, SLOTS
from benchmarks.guided.held_out import HELD_OUT
from benchmarks.guided.problems import MAIN
from benchmarks.guided.records import measured_at
from benchmarks.guided.runs import GP, GUIDED, LONG, MARKS, NSGA2, PAPER, PARALLEL, SHORT, TPE, Contender
from benchmarks.guided.task import Task

LEVEL = 0.005
"""Scores this close count as level."""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def nsga2_score(task: Task, mark: int) -> float:
    return max(contender.score(task, mark) for contender in NSGA2)


def simulations_to_match(task: Task, score: float) -> float:
    """Return when the better NSGA-II population's median reaches `score`, interpolating between marks."""
    curve = np.max([contender.curve(task) for contender in NSGA2], axis=0)
    if curve[-1] < score:
        return np.inf
    after = max(int(np.argmax(curve >= score)), 1)
    pair = slice(after - 1, after + 1)
    return float(np.exp(np.interp(score, curve[pair], np.log(MARKS[pair]))))


def count(simulations: float) -> str:
    return f"over {MARKS[-1]:,}" if np.isinf(simulations) else f"{float(f'{simulations:.2g}'):,.0f}"


def seeds(numbers: Sequence[int]) -> str:
    first, last = numbers[0], numbers[-1]
    return f"seed {first} alone" if first == last else f"seeds {first} to {last}"


def shape(task: Task) -> str:
    problem = task.problem
    return f"{len(problem.variables)}, {len(problem.objectives)}, {len(problem.constraints)}"


def at_300(tasks: Sequence[Task], ours: Contender, peers: Sequence[Contender]) -> dict:
    needs = [simulations_to_match(task, ours.score(task, 300)) for task in tasks]
    header = ["problem", "guided", "worst seed", "NSGA-II", *(peer.title for peer in peers), "NSGA-II needs"]
    rows = [
        [
            task.title,
            ours.score(task, 300),
            float(ours.column(task, "scores")[:, MARKS.index(300)].min()),
            nsga2_score(task, 300),
            *(peer.score(task, 300) for peer in peers),
            count(need),
        ]
        for task, need in zip(tasks, needs, strict=True)
    ]
    # A need beyond the longest run counts as that run's length, which can only lower the median.
    median = float(np.median(np.minimum(needs, MARKS[-1])))
    return {
        "table": table(header, rows),
        "need": count(np.inf if median == MARKS[-1] else median),
        "ratio": median / 300,
        "ahead": sum(row[1] >= max(row[3:-1]) for row in rows),
    }


def at_100() -> dict:
    ratios = [np.median(GP.column(t, "seconds")) / np.median(SHORT.column(t, "seconds")) for t in MAIN]
    return {
        "level": sum(GUIDED.score(task, 100) >= GP.score(task, 100) - LEVEL for task in MAIN),
        "cheaper": float(np.median(ratios)),
        "least_cheaper": min(ratios),
    }


def long_and_wide() -> dict:
    serial, parallel = np.array([[each.score(task, 300) for task in MAIN] for each in (GUIDED, PARALLEL)])
    return {
        "least_lead": min(LONG.score(task, 2000) - nsga2_score(task, 2000) for task in MAIN),
        "serial": np.median(serial),
        "parallel": np.median(parallel),
        "worst_loss": max(serial - parallel),
    }


def late_failures(task: Task, contender: Contender, budget: int) -> np.ndarray:
    """Return, for each seed, the share of the second half's trials that failed."""
    failures = contender.column(task, "failures")
    return (failures[:, MARKS.index(budget)] - failures[:, MARKS.index(budget // 2)]) / (budget / 2)


def failures() -> dict:
    cliff, crater = (task for task in MAIN + AWKWARD if task.can_fail)
    runs = [(cliff, c, 300) for c in (GUIDED, PARALLEL, PAPER, TPE, NSGA2[0])]
    runs += [(cliff, GUIDED, 100), (cliff, GP, 100), *((crater, c, 300) for c in (GUIDED, PAPER, NSGA2[0]))]
    shares = [late_failures(*run) for run in runs]
    rows = [
        [task.name, contender.title, budget, f"{np.median(share):.0%}", f"{share.max():.0%}", len(share)]
        for (task, contender, budget), share in zip(runs, shares, strict=True)
    ]
    header = ["problem", "method", "simulations", "second half failed", "worst seed", "seeds"]
    return {"table": table(header, rows)}


def effort(costs: dict[str, dict]) -> dict:
    header = ["problem", "evaluations", "ms a proposal", "extra memory, MB"]
    rows = [
        [title, f"{int(size):,}", f"{cost['ms']:.1f}", f"{cost['mb']:.0f}"]
        for title, sizes in costs.items()
        for size, cost in sizes.items()
    ]
    return {"table": table(header, rows)}


def published(volumes: dict[str, list[float]], high_volumes: dict[str, list[float]]) -> str:
    rows = []
    for task, budget, reference, theirs in SAMO_COBRA:
        means, digits = (
            [np.mean(found[task.name]) for found in (volumes, high_volumes)],
            3 if theirs < 100 else 0,
        )
        ours = [f"{mean:,.{digits}f} ({mean / theirs - 1:+.2%})" for mean in means]
        span = " to ".join(f"{end(high_volumes[task.name]):,.{digits}f}" for end in (min, max))
        rows.append([task.title, budget, ", ".join(map(str, reference)), f"{theirs:,}", *ours, span])
    header = ["problem", "simulations", "reference point", "SAMO-COBRA", "guided", "`high` effort"]
    return table([*header, "its seeds"], rows)


def template(name: str) -> jinja2.Template:
    text = Path(__file__).with_name(name).read_text(encoding="utf-8")
    return jinja2.Template(text, undefined=jinja2.StrictUndefined, keep_trailing_newline=True)


def render(costs: dict, volumes: dict, high_volumes: dict, machine: dict[str, str]) -> str:
    return template("page.md.j2").render(
        problems=len(MAIN),
        main=at_300(MAIN, GUIDED, [TPE, PAPER]),
        early=at_100(),
        late=long_and_wide(),
        failures=failures(),
        held_out=at_300(HELD_OUT, GUIDED, [PAPER]),
        awkward=at_300(AWKWARD, GUIDED, [PAPER]),
        effort=effort(costs),
        published=published(volumes, high_volumes),
        short_seeds=seeds(SHORT.finished_seeds()),
        commits=measured_at(*(each.name for each in (GUIDED, SHORT, LONG, PARALLEL, PAPER)), "published"),
        seeds=seeds(GUIDED.finished_seeds()),
        gp_seeds=seeds(GP.finished_seeds()),
        long_seeds=seeds(LONG.finished_seeds()),
        parallel_seeds=seeds(PARALLEL.finished_seeds()),
        held_out_problems=len(HELD_OUT),
        level=LEVEL,
        slots=SLOTS,
        machine=machine,
    )
