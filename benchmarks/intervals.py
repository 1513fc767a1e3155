"""How often a fit's 95% intervals hold the true parameters, for docs/background/insight.md.

The default search fits each model to noisy data, with no starting guess. A parameter that gets no interval
counts as a miss. The models, their bounds and the budgets were fixed before anything was measured.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.insight.samples import optimised
from mpp_dist import Evaluation, Problem
from mpp_dist.insight.standard_errors import standard_errors

SIMULATIONS = 15
"""The budget is this many times one more than the number of parameters."""


@dataclass(frozen=True)
class KnownModel:
    """`noise` is the measurements' standard deviation, which the study is told only if `has_sigma`."""

    function: Callable[..., np.ndarray]
    x: np.ndarray
    truth: dict[str, float]
    variables: dict[str, dict[str, Any]]
    noise: float
    has_sigma: bool = False


MODELS = {
    "cooling": KnownModel(
        lambda t, ambient, rise, tau: ambient + rise * np.exp(-t / tau),
        np.linspace(0, 100, 40),
        {"ambient": 21, "rise": 60, "tau": 27},
        {"ambient": {"min": 0, "max": 50}, "rise": {"min": 10, "max": 150}, "tau": {"min": 5, "max": 100}},
        noise=1.0,
    ),
    "saturation": KnownModel(
        lambda c, rate, half: rate * c / (half + c),
        np.geomspace(0.02, 2, 12),
        {"rate": 210, "half": 0.07},
        {"rate": {"min": 50, "max": 500}, "half": {"min": 1e-3, "max": 10, "scale": "log"}},
        noise=8.0,
    ),
    "peak": KnownModel(
        lambda f, height, centre, width, floor: floor + height / (1 + ((f - centre) / width) ** 2),
        np.linspace(0, 10, 100),
        {"height": 3, "centre": 4.2, "width": 1.1, "floor": 0.4},
        {
            "height": {"min": 0.5, "max": 10},
            "centre": {"min": 2, "max": 8},
            "width": {"min": 0.3, "max": 5, "scale": "log"},
            "floor": {"min": -1, "max": 2},
        },
        noise=0.15,
        has_sigma=True,
    ),
}


def fitted(model: KnownModel, seed: int) -> tuple[Problem, list[Evaluation]]:
    noise = np.random.default_rng(seed).normal(0, model.noise, len(model.x))
    measured = {"x": model.x, "y": model.function(model.x, **model.truth) + noise}
    measured |= {"sigma": model.noise} if model.has_sigma else {}
    curves = {"misfit": {"x": "x", "y": "y", "measured": measured}}
    problem = Problem(model.variables, {"misfit": "minimize"}, curves=curves)

    def simulate(design: dict[str, Any]) -> dict[str, Any]:
        return {"x": model.x.tolist(), "y": model.function(model.x, **design).tolist()}

    return problem, optimised(problem, simulate, SIMULATIONS * (len(model.truth) + 1), seed)


def exact_errors(model: KnownModel, values: dict[str, float], measured: list[float]) -> np.ndarray:
    """Return the standard errors from the function's own derivatives, by complex steps."""
    columns = [
        model.function(model.x, **values | {name: values[name] + 1e-30j}).imag * 1e30 for name in values
    ]
    residuals = model.function(model.x, **values) - measured
    variance = model.noise**2 if model.has_sigma else residuals @ residuals / (len(residuals) - len(values))
    return np.sqrt(variance * np.linalg.inv(np.inner(columns, columns)).diagonal())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--only", choices=MODELS)
    options = parser.parse_args()
    print("| model | held | worst parameter | refused | error over the exact one |\n|---|---|---|---|---|")
    for name in [options.only] if options.only else MODELS:
        model, held, ratios = MODELS[name], [], []
        for seed in range(options.first, options.first + options.seeds):
            problem, evaluations = fitted(model, seed)
            found = standard_errors(problem, evaluations)["parameters"]
            values = {key: entry["value"] for key, entry in found.items()}
            errors = np.array([entry["standard_error"] for entry in found.values()], dtype=float)
            ratios.append(errors / exact_errors(model, values, problem.curves["misfit"].measured.y))
            held.append(
                [e["low"] is not None and e["low"] <= model.truth[k] <= e["high"] for k, e in found.items()]
            )
        print(
            f"| {name} | {np.mean(held):.1%} | {np.mean(held, axis=0).min():.0%} | "
            f"{np.isnan(ratios).sum()} of {np.size(ratios)} | "
            f"{np.nanmin(ratios):.3f} to {np.nanmax(ratios):.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
