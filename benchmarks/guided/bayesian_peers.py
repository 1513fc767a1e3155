"""The Bayesian optimisers that are compared on the large problems, none of whose simulations may fail."""

import warnings

import numpy as np

from benchmarks.guided.peers import History
from benchmarks.guided.task import Task
from mpp_dist.problem import Choice, Integer
from mpp_dist.problem.space import Space

BATCH = 5
"""Both peers choose this many designs for each fit of their models, since one at a time takes hours."""
EGOBOX_TOLERANCE = 1e-4


def _responses(task: Task, design: dict, history: History) -> list[float]:
    """Simulate a design, and return its costs and then its breaches."""
    history.append(outputs := task.simulate(design))
    if outputs is None:
        raise RuntimeError(f"{task.name} failed at {design}, and these peers are not set up for failures")
    return [*task.costs(outputs), *task.breaches(outputs)]


def botorch(task: Task, budget: int, seed: int) -> History:
    """Run qLogNEHVI with BoTorch's default Gaussian process for each output, from 2(d + 1) Sobol points.

    Integers are rounded after the search, and a choice is the largest of its one-hot columns.
    """
    import torch
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.utils.multi_objective.hypervolume import infer_reference_point
    from botorch.utils.multi_objective.pareto import is_non_dominated
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    warnings.simplefilter("ignore")
    space, count, history = Space(task.problem), len(task.problem.objectives), []
    widths = np.where(space.unordered, space.levels, 1)

    def simulate(columns: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Return the columns as they were simulated, and the responses with the costs negated."""
        parts = np.split(columns, np.cumsum(widths)[:-1])
        point = space.snap(np.array([[(p.argmax() + 0.5) / len(p) if len(p) > 1 else p[0] for p in parts]]))
        taken = [
            np.eye(len(p))[p.argmax()] if len(p) > 1 else [u] for p, u in zip(parts, point[0], strict=True)
        ]
        values = _responses(task, space.design(space.decode(point)[0]), history)
        return np.concatenate(taken), [-cost for cost in values[:count]] + values[count:]

    width = int(widths.sum())
    batch = torch.quasirandom.SobolEngine(width, scramble=True, seed=seed).draw(2 * (len(widths) + 1))
    rows = []
    while True:
        rows += [simulate(columns) for columns in batch[: budget - len(rows)].double().numpy()]
        if len(rows) == budget:
            return history
        points, values = (torch.tensor(np.array(part)) for part in zip(*rows, strict=True))
        model = SingleTaskGP(points, values)
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 50}}
        )
        feasible = values[(values[:, count:] <= 0).all(dim=1), :count]
        front = feasible[is_non_dominated(feasible)] if len(feasible) > 1 else values[:, :count]
        acquisition = qLogNoisyExpectedHypervolumeImprovement(
            model,
            infer_reference_point(front),
            points,
            objective=IdentityMCMultiOutputObjective(list(range(count))),
            constraints=[lambda y, column=column: y[..., column] for column in range(count, values.shape[1])],
            prune_baseline=True,
        )
        bounds = torch.tensor([[0.0] * width, [1.0] * width], dtype=torch.double)
        options = {"maxiter": 50, "sample_around_best": True}
        batch = optimize_acqf(
            acquisition, bounds, BATCH, num_restarts=2, raw_samples=64, options=options, sequential=True
        )[0].detach()


def belfegor(task: Task, budget: int, seed: int) -> History:
    """Run egobox's `Belfegor` with its own mixed variables, and kriging on three PLS components."""
    import egobox

    variables, history = task.problem.variables, []
    specs = [
        egobox.XSpec(egobox.XType.ENUM, tags=list(map(str, v.choices)))
        if isinstance(v, Choice)
        else egobox.XSpec(egobox.XType.INT if isinstance(v, Integer) else egobox.XType.FLOAT, [v.min, v.max])
        for v in variables.values()
    ]

    def responses(row: np.ndarray) -> np.ndarray:
        design = {
            name: v.choices[round(x)] if isinstance(v, Choice) else round(x) if isinstance(v, Integer) else x
            for (name, v), x in zip(variables.items(), row.tolist(), strict=True)
        }
        values = np.array(_responses(task, design, history))
        # Belfegor accepts a breach up to its tolerance, and the score accepts none.
        values[len(task.problem.objectives) :] += EGOBOX_TOLERANCE
        return values

    start = min(len(specs) + 1, budget)
    optimizer = egobox.Belfegor(
        specs,
        n_obj=len(task.problem.objectives),
        n_cstr=task.limit_count,
        n_doe=start,
        moo_config={"batch": BATCH},
        gp_config={"kpls_dim": 3},
        infill_optimizer=egobox.InfillOptimizer.SLSQP,
    )
    rounds = -(-(budget - start) // BATCH)
    optimizer.minimize(lambda rows: np.array(list(map(responses, rows))), max_iters=rounds, seed=seed)
    return history[:budget]
