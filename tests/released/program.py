"""A user's program, which prints what it sees of a problem, an optimizer and the runs that it is given."""

import contextlib
import copy
import dataclasses
import io
import json
import pickle
import sys

import mpp_dist as mpp
from mpp_dist.cli.app import app


def copies(thing):
    return [pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing)]


def declared():
    parts = [mpp.Real(0, 1), mpp.Integer(1, 4), mpp.Choice(["a", 2]), mpp.Constraint(max=1)]
    problem = mpp.Problem(dict(zip("xnc", parts, strict=False)), {"f": "minimize"}, {"g": parts[3]})
    optimizer = mpp.Optimizer(problem, budget=3, seed=1, method="paper")
    trial = optimizer.ask()
    optimizer.tell(trial.id, {"f": 1, "g": 0})
    (evaluation,) = optimizer.front
    by_position = mpp.Evaluation(trial.id, trial.design, {"f": 1.0, "g": 0.0}, "ok", True)
    things = [*parts, problem, trial, evaluation]
    return {
        "tables": [each.as_table() for each in (*parts, problem)],
        "rebuilt": [type(each)(**each.as_table()) == each for each in (*parts, problem)],
        "hashed": len({*parts, *copy.deepcopy(parts)}),
        "copied": [copies(each) == [each, each] for each in things],
        "equal": [trial == mpp.Trial(trial.id, trial.design), evaluation == by_position],
        "shown": [repr(mpp.Trial(1, {})), repr(mpp.Evaluation(1, {}, {}, "failed", False, "why"))],
        "as dicts": [json.loads(json.dumps(dataclasses.asdict(each)))["id"] for each in (trial, evaluation)],
    }


def printed(*words):
    output = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with contextlib.redirect_stdout(output):
        app(list(words), standalone_mode=False)
    return output.buffer.getvalue().decode()


def read(run):
    result = mpp.load(run)
    return {
        "spent": repr(result.spent),
        "front": [repr(each) for each in (result.front, *copies(result.front))],
        "summary": result.summary(),
        "exports": [printed("export", run, *flags) for flags in ([], ["--all"], ["--format", "json"])],
        "pick": json.loads(printed("pick", run, "--json")),
    }


def seen(runs):
    return json.loads(json.dumps({"declared": declared()} | {run: read(run) for run in runs}))


if __name__ == "__main__":
    print(json.dumps(seen(sys.argv[1:])))
