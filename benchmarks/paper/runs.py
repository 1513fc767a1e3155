"""One run of an experiment, by our search or by pymoo's NSGA-II, cached on disk."""

import hashlib
import heapq
import json
import random
from functools import cache

import numpy as np
import pymoo
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.sampling.rnd import BinaryRandomSampling
from pymoo.optimize import minimize

from mpp_dist.benchmarks import hypervolume_share
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.search import Search
from mpp_dist.search_settings import SearchSettings

TRUE_POINTS = 5000
"""The true front is sampled at this many points to compute its hypervolume."""
_PROBE_BUDGET = 800
_RUN_TIME_SIGMA = 0.7


def result(experiment, seed, folder):
    """Return a run's archive, hypervolume shares and recorded prey, from `folder` if they are cached."""
    path = folder / f"{experiment.name}-{experiment.variant}-{seed}-{_fingerprint(experiment)}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(_run(experiment, seed, experiment.budget)))
        unfinished.replace(path)
    return json.loads(path.read_text())


@cache
def _fingerprint(experiment):
    """Return a hash of a short run, so that a change of behaviour discards the cached results."""
    probe = _run(experiment, 0, _PROBE_BUDGET)
    text = json.dumps([experiment.budget, experiment.marks, experiment.settings, probe])
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def _run(experiment, seed, budget):
    problem = experiment.benchmark.problem
    evaluations, elites, record = (_nsga2 if experiment.variant == "nsga2" else _mpp)(
        experiment, seed, budget
    )
    true = experiment.benchmark.front(TRUE_POINTS)
    front = problem.front(evaluations)
    return record | {
        "archive": problem.costs(elites).tolist(),
        "share": hypervolume_share(problem.costs(front), true),
        "early_share": hypervolume_share(problem.costs(problem.front(evaluations[: budget // 5])), true),
        "infeasible": sum(_breaks_a_constraint(experiment, member) for member in (*front, *elites)),
    }


def _breaks_a_constraint(experiment, evaluation):
    outputs = experiment.function(evaluation.design)
    return any(outputs[name] > 0 for name in experiment.benchmark.problem.constraints)


def _mpp(experiment, seed, budget):
    """Slots are simulated: each trial ends after a log-normal time."""
    problem, function = experiment.benchmark.problem, experiment.function
    search = Search(problem, SearchSettings(**experiment.settings), budget=budget, seed=seed)
    times = random.Random(seed)
    marks, running, evaluations, prey, now = experiment.marks, [], {}, {}, 0.0
    while not search.done:
        while len(running) < experiment.slots and (step := search.ask()):
            if step.trial:
                heapq.heappush(
                    running, (now + times.lognormvariate(0, _RUN_TIME_SIGMA), step.trial.id, step.trial)
                )
        now, _, trial = heapq.heappop(running)
        evaluations[trial.id] = problem.evaluation(trial, Outcome("ok", function(trial.design)))
        search.tell(evaluations[trial.id])
        if len(evaluations) in marks:
            lattice = [evaluations[trial_id] for trial_id in search.snapshot()["habitat"]["lattice"]]
            prey[len(evaluations)] = {
                "costs": problem.costs(lattice).tolist(),
                "feasible": [member.feasible for member in lattice],
            }
    return (
        list(evaluations.values()),
        search.archive,
        {"generations": search.snapshot()["habitat"]["generation"], "prey": prey},
    )


class _ForPymoo(PymooProblem):
    """The very function that we optimise. Integers are ZDT5's, and are given to pymoo as their bits."""

    def __init__(self, experiment):
        self.problem, self.function = experiment.benchmark.problem, experiment.function
        variables = self.problem.variables.values()
        self.bits = [variable.max.bit_length() for variable in variables if variable.type == "integer"]
        self.evaluations = []
        shape = {"n_obj": len(self.problem.objectives), "n_ieq_constr": len(self.problem.constraints)}
        if self.bits:
            super().__init__(n_var=sum(self.bits), xl=0, xu=1, vtype=bool, **shape)
        else:
            low, high = np.array([(variable.min, variable.max) for variable in variables]).T
            super().__init__(n_var=len(variables), xl=low, xu=high, **shape)

    def evaluation(self, row):
        values = row.tolist()
        if self.bits:
            values = [
                int(part @ 2 ** np.arange(len(part))) for part in np.split(row, np.cumsum(self.bits)[:-1])
            ]
        trial = Trial(len(self.evaluations) + 1, dict(zip(self.problem.variables, values, strict=True)))
        return self.problem.evaluation(trial, Outcome("ok", self.function(trial.design)))

    def _evaluate(self, rows, out, *args, **kwargs):
        batch = [self.evaluation(row) for row in rows]
        self.evaluations += batch
        out["F"] = self.problem.costs(batch)
        if self.problem.constraints:
            out["G"] = np.array([[e.outputs[name] for name in self.problem.constraints] for e in batch])


def _nsga2(experiment, seed, budget):
    adapter = _ForPymoo(experiment)
    binary = {
        "sampling": BinaryRandomSampling(),
        "crossover": TwoPointCrossover(),
        "mutation": BitflipMutation(),
    }
    found = minimize(adapter, NSGA2(100, **(binary if adapter.bits else {})), ("n_eval", budget), seed=seed)
    elites = [adapter.evaluation(member.X) for member in found.algorithm.opt]
    return adapter.evaluations[:budget], elites, {"pymoo": pymoo.__version__}
