"""The paper's 15 test problems with their true fronts, and the indicators that score a front.

Each function is a simulation: ``function = "mpp_dist.benchmarks:zdt1"``. `BENCHMARKS` has its problem.

>>> from mpp_dist.benchmarks import BENCHMARKS, gamma
>>> zdt1 = BENCHMARKS["zdt1"]
>>> zdt1.function(dict.fromkeys(zdt1.problem.variables, 0.0))
{'f1': 0.0, 'f2': 1.0}
>>> gamma([[0.0, 1.5]], zdt1.front())
0.5
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpp_dist.benchmarks.functions import (
    binh,
    coello,
    constr,
    dtlz1,
    dtlz2,
    fonseca_fleming,
    osyczka,
    srn,
    tnk,
    zdt1,
    zdt2,
    zdt3,
    zdt4,
    zdt5,
    zdt6,
)

if TYPE_CHECKING:
    from mpp_dist.benchmarks.catalogue import BENCHMARKS, Benchmark
    from mpp_dist.benchmarks.indicators import delta, gamma, hypervolume, hypervolume_share, igd_plus

__all__ = [
    "BENCHMARKS",
    "Benchmark",
    "binh",
    "coello",
    "constr",
    "delta",
    "dtlz1",
    "dtlz2",
    "fonseca_fleming",
    "gamma",
    "hypervolume",
    "hypervolume_share",
    "igd_plus",
    "osyczka",
    "srn",
    "tnk",
    "zdt1",
    "zdt2",
    "zdt3",
    "zdt4",
    "zdt5",
    "zdt6",
]


def __getattr__(name: str) -> Any:
    # Loaded on demand, so that a slot that only runs a function imports neither numpy nor pydantic.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "catalogue" if name in ("BENCHMARKS", "Benchmark") else "indicators"
    return getattr(import_module(f"{__name__}.{module}"), name)
