"""What is run: each problem with each variant of the algorithm."""

from dataclasses import dataclass
from functools import cached_property

from mpp_dist.benchmarks import BENCHMARKS, zdt1

TWO_OBJECTIVES = ("zdt1", "zdt2", "zdt3", "zdt4", "zdt5", "zdt6", "fonseca_fleming", "coello")
THREE_OBJECTIVES = ("dtlz1", "dtlz2")
CONSTRAINED = ("constr", "srn", "tnk", "binh", "osyczka")
FEATURE_PROBLEMS = ("zdt3", "fonseca_fleming", "constr", "osyczka")
SECTIONED = ("zdt3", *THREE_OBJECTIVES, *CONSTRAINED)

TITLES = {name: name.upper() for name in BENCHMARKS} | {
    "fonseca_fleming": "Fonseca-Fleming",
    "coello": "Coello",
    "binh": "Binh",
    "osyczka": "Osyczka",
    "shifted_zdt1": "shifted ZDT1",
}

# The paper's Table 3, as (γ, Δ): its MPP, and the real-coded NSGA-II that it quotes.
PUBLISHED_MPP = {
    "zdt1": (0.0447, 0.59),
    "zdt2": (0.1181, 0.78),
    "zdt3": (0.0198, 0.73),
    "zdt4": (0.6537, 1.48),
    "zdt5": (0.4282, 1.49),
    "zdt6": (0.2334, 0.71),
    "fonseca_fleming": (0.0082, 0.42),
    "coello": (0.0498, 1.17),
}
PUBLISHED_NSGA2 = {
    "zdt1": (0.0335, 0.39),
    "zdt2": (0.0724, 0.43),
    "zdt3": (0.1145, 0.73),
    "zdt4": (0.5130, 0.70),
    "zdt6": (0.2966, 0.67),
}

_BUDGETS = {"fonseca_fleming": 2000, "coello": 2000, "dtlz1": 30_000, "dtlz2": 30_000}
_SECTIONS = {"zdt3": 5, "binh": 6, "osyczka": 6}
_VARIANTS = {
    "clip": {},
    "reflect": {"bounds": "reflect"},
    "async": {"schedule": "async"},
    "killing": {"controlled_killing": True},
    "relocation": {"prey_relocation": True},
    "normalize": {"normalize": True},
    "sections": {},
    "nsga2": {},
}


def shifted_zdt1(design):
    """ZDT1 with the optimum of x2, x3, ... moved from the lower bound to 0.3."""
    return zdt1({name: x if name == "x1" else abs(x - 0.3) / 0.7 for name, x in design.items()})


@dataclass(frozen=True)
class Experiment:
    name: str
    variant: str
    seeds: int = 10

    @cached_property
    def benchmark(self):
        return BENCHMARKS[self.name.removeprefix("shifted_")]

    @property
    def function(self):
        return shifted_zdt1 if self.name == "shifted_zdt1" else self.benchmark.function

    @property
    def budget(self):
        return _BUDGETS.get(self.name, 25_000)

    @property
    def slots(self):
        return 16 if self.variant == "async" else 1

    @property
    def settings(self):
        """Tables 2, 5 and 7."""
        return {
            "method": "paper",
            "prey": 100,
            "predators": 10,
            "archive_size": 100 if self.name in ("binh", "osyczka") else 40,
            "sections": _SECTIONS.get(self.name, 3) if self.variant == "sections" else 0,
            **_VARIANTS[self.variant],
        }

    @property
    def marks(self):
        """The numbers of evaluations at which the prey are recorded, for figures 10, 11 and 21."""
        if self.name == "osyczka":
            return [200, 500, 1000, 2500, self.budget]
        parts = self.settings["sections"] + 1 if self.variant == "sections" else 5
        return [self.budget * (part + 1) // parts for part in range(parts)] if self.name == "zdt3" else []


EXPERIMENTS = [
    Experiment(name, variant, seeds)
    for names, variants, seeds in (
        ((*TWO_OBJECTIVES, *CONSTRAINED), ("clip",), 10),
        (THREE_OBJECTIVES, ("clip",), 5),
        (SECTIONED, ("sections",), 5),
        (TWO_OBJECTIVES, ("reflect", "nsga2", "async"), 10),
        (FEATURE_PROBLEMS, ("killing", "relocation", "normalize"), 5),
        (("shifted_zdt1",), ("clip", "reflect", "nsga2"), 5),
        ((*CONSTRAINED, *THREE_OBJECTIVES), ("nsga2",), 5),
    )
    for name in names
    for variant in variants
]
