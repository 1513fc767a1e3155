"""Problems, and a stand-in coordinator that journals what it does, for tests of the search."""

import json
import random
import zlib
from dataclasses import dataclass, field

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.problem import Problem
from mpp_dist.search import Search, Step
from mpp_dist.search_settings import SearchSettings

VARIABLES = {
    "real": {
        "x": {"min": -1, "max": 2},
        "y": {"min": 0, "max": 1},
        "z": {"min": 1e-3, "max": 10, "scale": "log"},
    },
    "mixed": {
        "x": {"min": -1, "max": 2},
        "n": {"min": 1, "max": 40, "type": "integer", "scale": "log"},
        "material": {"choices": ["steel", "oak", 2.5, True]},
    },
    "small": {
        "x": {"min": -2, "max": 5, "type": "integer"},
        "n": {"min": 0, "max": 4, "type": "integer"},
        "material": {"choices": ["steel", "oak", "ash"]},
    },
    "tiny": {"x": {"min": 0, "max": 2, "type": "integer"}, "material": {"choices": ["steel", "oak"]}},
}


def make_problem(kind="real", objectives=2, constrained=False):
    return Problem(
        VARIABLES[kind],
        {f"f{n}": "maximize" if n == 1 else "minimize" for n in range(objectives)},
        {"load": {"min": 1.5, "max": 30}} if constrained else {},
    )


def outputs(design):
    x, *rest = (len(value) if isinstance(value, str) else value for value in design.values())
    distance = sum((value - 0.5) ** 2 for value in rest) / 10
    costs = {f"f{n}": (x - n / 2) ** 2 + distance for n in range(6)}
    return costs | {"f1": -costs["f1"], "load": x + sum(rest)}


def luck(design, salt=""):
    """Return a random number from 0 to 1 that is always the same for this design."""
    return random.Random(zlib.crc32(f"{salt}{design}".encode())).random()


def sensitive_choice(self, evaluations, pending, progress, seconds, streams, start):
    """Stands in for the models. Its answer changes with all of its input, and so with any order of it."""
    space, rng = self._table.space, streams["any"]
    chance = random.Random(repr([evaluations, pending, progress, seconds, rng.random()]))
    if chance.random() < 0.2:
        return None
    # Few values on each axis, so that the same design is often wanted twice.
    keys = space.decode(rng.integers(0, 6, (30, len(space.names))) / 5)
    chance.shuffle(keys)
    return next(filter(self._table.may_propose, keys), None)


def generation(search):
    return search.snapshot()["habitat"]["generation"]


@dataclass(frozen=True)
class Case:
    kind: str = "real"
    objectives: int = 2
    constrained: bool = False
    budget: int = 100
    seed: int = 1
    failing: float = 0.0
    invalid: float = 0.0
    settings: dict = field(default_factory=dict)

    def is_valid(self, design):
        return luck(design, "valid") >= self.invalid

    def search(self, **options):
        problem = make_problem(self.kind, self.objectives, self.constrained)
        settings = SearchSettings(**{"method": "paper", **self.settings})
        options.setdefault("valid", self.is_valid if self.invalid else None)
        return problem, Search(problem, settings, budget=self.budget, seed=self.seed, **options)


def through_json(data):
    return json.loads(json.dumps(data, allow_nan=False))


class Driver:
    """Calls a search as a coordinator would, and can rebuild it from its record of those calls."""

    def __init__(self, case, **options):
        self.case = case
        self.problem, self.search = case.search(**options)
        self.calls, self.trials, self.evaluations, self.pending = [], [], [], []

    def call(self, name, *arguments, **options):
        self.calls.append((name, arguments, options))
        getattr(self.search, name)(*arguments, **options)
        if name in ("tell", "adopt"):
            self.evaluations += arguments[0] if name == "adopt" else arguments

    def evaluate(self, trial, **options):
        failed = luck(trial.design) < self.case.failing
        outcome = Outcome("failed", reason="bad mesh") if failed else Outcome("ok", outputs(trial.design))
        return self.problem.evaluation(trial, outcome, **options)

    def fill(self, slots):
        while len(self.pending) < slots and (step := self.search.ask()):
            trial = step.trial and Trial(step.trial.id, through_json(step.trial.design))
            self.calls.append(("replay", (Step(trial, through_json(step.notes)),), {}))
            if trial:
                self.trials.append(trial)
                self.pending.append(trial)

    def finish(self, index=0):
        self.call("tell", self.evaluate(self.pending.pop(index)))

    def run(self, slots=1, shuffle=0, resumes=0.0, until=None):
        """Run to the end, or to `until` evaluations, with a chance of a crash after each call."""
        chance = random.Random(shuffle)
        while not self.search.done and len(self.evaluations) != until:
            self.fill(slots)
            assert self.pending or self.search.done, "stalled"
            if chance.random() < resumes:
                self.search = self.restored() if chance.random() < 0.8 else self.replayed()
            if self.pending:
                self.finish(chance.randrange(len(self.pending)))
            if chance.random() < resumes:
                self.search = self.restored()
        assert self.search.model_error is None
        return self

    def replayed(self, search=None, start=0, stop=None):
        search = search or self.case.search()[1]
        for name, arguments, options in self.calls[start:stop]:
            getattr(search, name)(*arguments, **options)
        return search

    def restored(self):
        search = self.case.search()[1]
        search.restore(through_json(self.search.snapshot()), self.trials, self.evaluations)
        return search

    @property
    def by_id(self):
        return sorted(self.evaluations, key=lambda evaluation: evaluation.id)

    @property
    def designs(self):
        return [tuple(trial.design.values()) for trial in self.trials]
