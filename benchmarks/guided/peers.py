"""The peers, each through its own library at its own defaults. A run gives the outputs in order."""

import math
import warnings

import numpy as np

from benchmarks.guided.task import Task
from mpp_dist.evaluation import Design, Outputs
from mpp_dist.problem import Choice, Integer, Real

History = list[Outputs | None]


def nsga2(task: Task, budget: int, seed: int, population: int) -> list[tuple[Design, Outputs | None]]:
    """Run pymoo's NSGA-II, with its mixed-variable operators where needed. A failure is a large violation."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core import mixed, variable
    from pymoo.core.problem import ElementwiseProblem
    from pymoo.optimize import minimize

    variables = task.problem.variables
    logs = {name for name, v in variables.items() if isinstance(v, Real) and v.scale == "log"}
    bounds = {
        name: (math.log(v.min), math.log(v.max)) if name in logs else (v.min, v.max)
        for name, v in variables.items()
        if not isinstance(v, Choice)
    }
    sizes = {"n_obj": len(task.problem.objectives), "n_ieq_constr": task.limit_count + 1}
    simulated = []

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out, *args, **kwargs):
            values = x if isinstance(x, dict) else dict(zip(variables, x, strict=True))
            design = {name: math.exp(values[name]) if name in logs else values[name] for name in variables}
            outputs = task.simulate(design)
            simulated.append((design, outputs))
            out["F"] = task.costs(outputs) if outputs else [1e30] * sizes["n_obj"]
            out["G"] = [*task.breaches(outputs), 0] if outputs else [1e30] * sizes["n_ieq_constr"]

    if all(isinstance(v, Real) for v in variables.values()):
        low, high = np.array(list(bounds.values())).T
        problem, algorithm = Wrapped(n_var=len(low), xl=low, xu=high, **sizes), NSGA2(population)
    else:
        kinds = {
            name: variable.Choice(options=list(v.choices))
            if isinstance(v, Choice)
            else (variable.Integer if isinstance(v, Integer) else variable.Real)(bounds=bounds[name])
            for name, v in variables.items()
        }
        unique = mixed.MixedVariableDuplicateElimination()
        problem = Wrapped(vars=kinds, **sizes)
        algorithm = NSGA2(
            population,
            sampling=mixed.MixedVariableSampling(),
            mating=mixed.MixedVariableMating(eliminate_duplicates=unique),
            eliminate_duplicates=unique,
        )
    minimize(problem, algorithm, ("n_eval", budget), seed=seed)
    return simulated[:budget]


def optuna_study(task: Task, budget: int, seed: int, sampler: str) -> History:
    """Run Optuna's `TPESampler` or `GPSampler`, which is told of the constraints.

    They ignore failed trials and would repeat them for ever, so a failure breaks a constraint of its own, and
    gets the worst costs so far.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
    study = optuna.create_study(
        directions=["minimize"] * len(task.problem.objectives),
        sampler=getattr(optuna.samplers, sampler)(seed=seed),
    )
    history: History = []
    for _ in range(budget):
        trial = study.ask()
        design = {}
        for name, v in task.problem.variables.items():
            if isinstance(v, Choice):
                design[name] = trial.suggest_categorical(name, v.choices)
            else:
                suggest = trial.suggest_int if isinstance(v, Integer) else trial.suggest_float
                design[name] = suggest(name, v.min, v.max, log=v.scale == "log")
        outputs = task.simulate(design)
        history.append(outputs)
        seen = [task.costs(o) for o in history if o]
        if not seen:
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        breaches = task.breaches(outputs) if outputs else [1.0] * task.limit_count
        if task.can_fail:
            breaches.append(-1.0 if outputs else 1.0)
        for index, breach in enumerate(breaches):
            trial.set_constraint(str(index), breach)
        study.tell(trial, task.costs(outputs) if outputs else np.max(seen, axis=0).tolist())
    return history
