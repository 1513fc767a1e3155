"""Searches the truss and records every step. It runs with this code and with the released code alike."""

import json
import runpy
import sys
import tomllib
from pathlib import Path

from mpp_dist.evaluation import Outcome
from mpp_dist.problem import Problem
from mpp_dist.search import Search
from mpp_dist.search_settings import SearchSettings

TRUSS = Path(__file__).parents[2] / "workers" / "truss"
STUDY = tomllib.loads((TRUSS / "study.toml").read_text(encoding="utf-8"))
PROBLEM = Problem(STUDY["variables"], STUDY["objectives"], STUDY["constraints"])
SIMULATE = runpy.run_path(str(TRUSS / "model.py"))["simulate"]
BUDGETS = {"paper": 300, "guided": 27}
SLOTS = 3


def new_search(method, schedule):
    return Search(PROBLEM, SearchSettings(method=method, schedule=schedule), budget=BUDGETS[method], seed=1)


def evaluate(trial):
    outputs = {name: float(value) for name, value in SIMULATE(trial.design).items()}
    return PROBLEM.evaluation(trial, Outcome("ok", outputs))


def finish(search, pending):
    """Run to the end, and return a round for each result: the steps before it, and the snapshot after it."""
    rounds = []
    while not search.done:
        steps = []
        while len(pending) < SLOTS and (step := search.ask()):
            steps.append([step.trial and [step.trial.id, step.trial.design], step.notes])
            pending += [step.trial] if step.trial else []
        search.tell(evaluate(pending.pop(0)))
        rounds.append({"steps": steps, "snapshot": search.snapshot()})
    return json.loads(json.dumps(rounds))


if __name__ == "__main__":
    print(json.dumps(finish(new_search(*sys.argv[1:]), [])))
