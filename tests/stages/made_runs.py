"""Runs with stages, written without Dask by the real pipeline, for tests of their readers."""

from dataclasses import replace

import numpy as np

from mpp_dist.evaluation import Outcome, TaskResult, Trial, round_real
from mpp_dist.journal import records
from mpp_dist.journal.file import Journal
from mpp_dist.journal.history import History
from mpp_dist.simulation.pipeline import Pipeline, Waiting
from mpp_dist.study import Study

POINTS = {"takeoff": {"load": 2000}, "cruise": {"load": 1200}}
SECONDS = {"mesh": 36.0, "solve": 900.0}
"""With one core for the mesh and four for each solve, these take 0.01 and 1 core-hour."""
DESIGNS = [
    {"h": 4.0, "w": 5.0, "t": 1.0},
    {"h": 4.0, "w": 5.0, "t": 2.0},  # It reuses the first one's mesh.
    {"h": 10.0, "w": 5.0, "t": 1.0},  # It is too heavy.
    {"h": 2.0, "w": 5.0, "t": 3.0},  # It fails in cruise.
    {"h": 2.0, "w": 4.0, "t": 1.0},  # Its stress is too high.
    {"h": 6.0, "w": 5.0, "t": 2.0},
]


def plate(folder, *, mass=40, points=POINTS, mesh=None, solve=None, **keys):
    """A mesh with a screen on mass, which costs a fifth, and then a solve at each point."""
    stages = {
        "mesh": {"command": "mesh", "uses": ["h", "w"], "screen": ["mass"], "cost": 0.5}
        | {"outputs": {"mass": {"regex": r"mass (\S+)"}}},
        "solve": {"command": "solve", "needs": ["mesh"], "for_each": points, "cores": 4}
        | {"outputs": {"stress": {"regex": r"stress (\S+)"}, "sag": {"regex": r"sag (\S+)"}}},
    }
    table = {
        "budget": 5,
        "seed": 1,
        "variables": {"h": {"min": 1, "max": 10}, "w": {"min": 1, "max": 10}, "t": {"min": 1, "max": 3}},
        "objectives": {"mass": "minimize", "worst": "minimize"},
        "constraints": {"mass": {"max": mass}, "stress": {"max": 200}},
        "formulas": {"worst": "max(sag)"},
        "stages": {"mesh": stages["mesh"] | (mesh or {}), "solve": stages["solve"] | (solve or {})},
    }
    return Study(folder=folder, **(table | keys))


def simulate(task):
    given = task.design
    if task.stage == "mesh":
        return Outcome("ok", {"mass": given["h"] * given["w"]})
    if given["t"] > 2.9 and task.point == "cruise":
        return Outcome("failed", reason="exit code 1", log="no convergence")
    stress = given["load"] / given["mass"] / given["t"]
    return Outcome("ok", {"stress": stress, "sag": stress / 10})


def random_designs(count):
    rows = np.random.default_rng(1).uniform([1, 1, 1], [10, 10, 3], (count, 3))
    return [dict(zip("hwt", map(round_real, row), strict=True)) for row in rows]


def made_run(directory, study=None, designs=DESIGNS, *, reason="the budget is spent", resumed_as=None):
    """Write a finished run in which one task ran at a time on four slots. It can be read but not resumed."""
    directory.mkdir(parents=True, exist_ok=True)
    study = study or plate(directory)
    journal, history, now = Journal(directory), History(), 1_700_000_000.0
    pipeline = Pipeline(study, dict.fromkeys(study.pipeline, ""))

    def record(entry):
        journal.append(entry)
        history.apply(entry)

    def finished(task):
        return history.reusable.get(task.key) or history.tasks.get(task.id)

    record(records.begin_record(study, run="made", time=now))
    record(records.slots_record(4, [], time=now))
    for number, design in enumerate(designs, 1):
        record(records.step_record(trial := Trial(number, design), None, heard=number - 1))
        while isinstance(step := pipeline.advance(trial, finished), Waiting):
            task = step.tasks[0]
            outcome = replace(simulate(task), started=now, finished=(now := now + SECONDS[task.stage]))
            record(records.task_record(TaskResult.of(task, outcome, study.pipeline[task.stage].shape[0])))
        cost = sum(pipeline.costs[each.stage] for each in history.tasks_run_for(number))
        record(records.outcome_record(number, replace(step, cost=round(cost, 9))))
    if resumed_as:
        record(records.begin_record(resumed_as, run="made", time=now))
    record(records.end_record("finished", reason, time=now))
    journal.sync()
    journal.close()
    return directory
