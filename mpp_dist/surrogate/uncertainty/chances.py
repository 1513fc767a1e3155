"""How often each limit holds for a design's parts, the objectives' statistics, and which scatter matters.

An interval comes from moving the model's whole prediction by 1.96 deviations each way (Dubourg, Sudret and
Bourinet, 2011), and includes the error of sampling. Those deviations are first widened to the errors that the
model has been seen to make.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from mpp_dist.evaluation import Chance, Design, Estimate, Evaluation
from mpp_dist.problem import Array, Problem
from mpp_dist.problem.tables.noise import SURE
from mpp_dist.problem.tables.scatter import scatter_reach
from mpp_dist.surrogate.fitting import FitEffort
from mpp_dist.surrogate.uncertainty.calibration import INTERVAL, error_factors
from mpp_dist.surrogate.uncertainty.part_model import PartFitter, PartModel
from mpp_dist.surrogate.uncertainty.support import CAUTIOUS, is_supported
from mpp_dist.surrogate.uncertainty.tails import (
    SAMPLING_ERROR,
    Sides,
    Tails,
    approximate,
    sample,
    worth_sampling,
)

SURE_SCORE = float(ndtri(SURE))
"""This many deviations make a claim `SURE`."""
USUAL_PROBABILITY = 0.99
"""The tail that is examined for a limit that asks for no probability."""
APPROXIMATION = 0.1
"""The allowance for a tail that was not sampled, as a share of its distance from the nominal value."""
UNKNOWN = Chance(0.5, 0.0, 1.0, supported=False)
_BATCH = 64


class Verdict(NamedTuple):
    """What the scatter does to a design.

    Attributes:
        statistics: how far each lies from the nominal value, and its standard error.
        holds, may_hold: whether every probability is 90% sure to be met, and within its interval's reach.
    """

    chances: dict[str, Chance]
    statistics: dict[str, tuple[float, float]]
    holds: bool
    may_hold: bool


class Effect(NamedTuple):
    """What the scatter does to one output of a design.

    Attributes:
        deviation: its standard deviation over the parts.
        shares: each scatter's share of its variance. Both leave out what only two scatters do together.
        chance: that of its limit, if it has one.
    """

    deviation: float
    shares: dict[str, float]
    chance: Chance | None


class Judge:
    """Judges designs on one model of all results.

    Attributes:
        known: the flat outputs of whose scatter something can be said.
    """

    def __init__(self, model: PartModel, failures: Array) -> None:
        self.model, self._failures, self._reach = model, failures, scatter_reach(model.problem)
        self._asked = {name: limit.probability for name, limit in model.problem.flat.constraints.items()}
        self._sides = Sides.of(model, {name: p or USUAL_PROBABILITY for name, p in self._asked.items()})
        self._factors = error_factors(model)
        is_varied = model.unvaried(model.results) is None
        self.known = dict.fromkeys(compress(model.rows, model.are_exact(model.rows) | is_varied))

    @classmethod
    def of(cls, problem: Problem, evaluations: Iterable[Evaluation]) -> "Judge | None":
        """Return a judge, or None if the results are too few."""
        fitter = PartFitter(problem, problem.constraints)
        ordered = [problem.flatten(each) for each in sorted(evaluations, key=lambda each: each.id)]
        # A search's model pretends to be sure where the solver failed, so this one hears of no failure.
        model = fitter.fit([each for each in ordered if not each.failed], FitEffort(growth=1))
        return cls(model, fitter.encode(each for each in ordered if each.failed)) if model else None

    def encode(self, designs: Iterable[Design]) -> Array:
        space = self.model.parts.designs
        return space.encode(map(space.key, designs))

    def verdicts(self, points: Array, *, sampled: bool) -> Iterator[Verdict]:
        """Yield each design's verdict, from approximate tails or with the deciding ones `sampled`."""
        if not any(name in self.known for name in self._sides.names):
            yield from [_unknown(self.model.problem)] * len(points)
            return
        for first in range(0, len(points), _BATCH):
            tails = approximate(self.model, self._sides, batch := points[first : first + _BATCH])
            for row, point in enumerate(batch):
                yield self._verdict(point, Tails(*(each[:, [row]] for each in tails)), sampled)

    def _verdict(self, point: Array, tails: Tails, sampled: bool) -> Verdict:
        sides, chances, sure, statistics = self._sides, dict.fromkeys(self._asked, UNKNOWN), {}, {}
        risks = self._risks(point, tails, sampled)
        intervals = -ndtri(risks[:, 2:].T).clip(-40, 40)
        supported = is_supported(self.model, sides, point, tails, intervals, self._failures).tolist()
        # Of a limit's two sides, the nearer comes last.
        for side in np.argsort(-tails.reserves[:, 0], kind="stable").tolist():
            if (name := sides.names[side]) in self.known and side < sides.limits:
                value, sure[name], low, high, _ = (1 - risks[side]).tolist()
                chances[name] = Chance(value, min(low, float(ndtr(self._reach))), high, supported[side])
            elif name in self.known:
                statistics[name] = self._statistic(side, point, tails, sampled)
        asked = [(name, share) for name, share in self._asked.items() if share]
        holds = all(sure.get(name, 0) >= share for name, share in asked)
        may_hold = all(name in sure and chances[name].high >= share for name, share in asked)
        is_known = len(statistics) == len(self.model.problem.statistics)
        return Verdict(chances, statistics, holds and is_known, may_hold and is_known)

    def _risks(self, point: Array, tails: Tails, sampled: bool) -> Array:
        """Return each side's likeliest risk, its 90% sure one, its interval's ends and its `CAUTIOUS` one."""
        sides, count = self._sides, self._sides.limits
        shifts = np.array([0, SURE_SCORE, INTERVAL, -INTERVAL, CAUTIOUS])
        # The search aims at what the model itself is 90% sure of. Widening that would empty the front.
        factors = np.where(np.abs(shifts) > SURE_SCORE, self._factors[sides.rows, None], 1)
        betas = ((tails.margins - shifts * factors * tails.deviations) / tails.slopes)[:count]
        betas += APPROXIMATION * np.hypot(betas, 1) * [0, 0, -1, 1, -1]
        risks = np.array([ndtr(-betas[sides.together(side)]).sum(axis=0) for side in range(count)])
        # Even a far limit is sampled, as the approximation misses what only two inputs do together.
        for side in worth_sampling(self.model, sides, tails, math.inf) if sampled else ():
            if side < count:
                both, asked = sides.together(side), sides.betas[side]
                likeliest = betas[both, 0].min()
                # Near the asked β these are the very parts that the search samples, so the two agree.
                radius = asked if abs(likeliest - asked) < 1 else min(likeliest, asked + 1)
                drawn = sample(self.model, sides, side, point, tails, radius)
                deviations = np.hypot(factors[side] * drawn.deviation, SAMPLING_ERROR * tails.slopes[side, 0])
                found, errors = np.array([drawn.risk(margin) for margin in shifts * deviations]).T
                ends = np.hypot(found[2:] - found[0], INTERVAL * errors[0])
                risks[both] = [*found[:2], *(found[0] + np.sign(shifts[2:]) * ends)]
        return risks.reshape(count, len(shifts)).clip(0, 1)

    def _statistic(self, side: int, point: Array, tails: Tails, sampled: bool) -> tuple[float, float]:
        sides, reserve, deviation = self._sides, tails.reserves[side, 0], tails.deviations[side, 0]
        if sampled:
            drawn = sample(self.model, sides, side, point, tails)
            reserve, deviation = drawn.reserve, drawn.deviation
        deviation *= self._factors[sides.rows[side]]
        error = math.hypot(deviation, (SAMPLING_ERROR if sampled else APPROXIMATION) * tails.slopes[side, 0])
        warped = np.array([tails.margins[side, 0], reserve, reserve - error, reserve + error])
        warp = self.model.warps[sides.rows[side]]
        nominal, value, one_end, other = warp.backward(sides.signs[side] * warped).tolist()
        return value - nominal, abs(other - one_end) / 2


def _unknown(problem: Problem) -> Verdict:
    holds = not problem.judges_by_scatter
    return Verdict(dict.fromkeys(problem.flat.constraints, UNKNOWN), {}, holds, holds)


def with_scatter(
    problem: Problem, evaluations: Sequence[Evaluation], nominal: Sequence[Evaluation]
) -> list[Evaluation]:
    """Return the estimates of the `nominal` designs with their chances and statistics.

    The tails of the front, and of each design that was confirmed, are sampled. The others are approximate.
    """
    if not (problem.constraints or problem.statistics):
        return list(nominal)
    with _steady():
        if not (judge := Judge.of(problem, evaluations)):
            return [_judged(each, _unknown(problem)) for each in nominal]
        points, found, hopeful = judge.encode(each.design for each in nominal), {}, {}
        for each, verdict in zip(nominal, judge.verdicts(points, sampled=False), strict=True):
            found[each.id] = _judged(each, verdict)
            hopeful[each.id] = replace(found[each.id], feasible=each.feasible and verdict.may_hold)
        unsampled = {each.id: row for row, each in enumerate(nominal)}
        confirmed = {each.confirms for each in evaluations if each.confirms}
        while ids := unsampled.keys() & (confirmed | {each.id for each in problem.front(hopeful.values())}):
            rows = sorted(map(unsampled.pop, ids))
            for row, verdict in zip(rows, judge.verdicts(points[rows], sampled=True), strict=True):
                found[nominal[row].id] = hopeful[nominal[row].id] = _judged(nominal[row], verdict)
    return list(found.values())


def _judged(nominal: Evaluation, verdict: Verdict) -> Estimate:
    values, errors = dict(nominal.outputs), dict(nominal.errors)
    for name, (shift, error) in verdict.statistics.items():
        values[name], errors[name] = values[name] + shift, max(error, errors.get(name, 0))
    feasible = nominal.feasible and verdict.holds
    return Estimate.of(nominal, outputs=values, errors=errors, chances=verdict.chances, feasible=feasible)


def scatter_effects(
    problem: Problem, evaluations: Iterable[Evaluation], designs: Sequence[Design]
) -> list[dict[str, Effect]]:
    """Return, for each design, the effect on each flat output that is known. It need not be simulated."""
    with _steady():
        if not (problem.scatters and problem.output_names and (judge := Judge.of(problem, evaluations))):
            return [{} for _ in designs]
        points = judge.encode(designs)
        pairs = zip(points, judge.verdicts(points, sampled=True), strict=True)
        return [_effects(judge, point, verdict) for point, verdict in pairs]


def _effects(judge: Judge, point: Array, verdict: Verdict) -> dict[str, Effect]:
    """Take each scatter's variance along its own axis, by Gauss-Hermite quadrature (Rahman and Xu, 2004)."""
    model, (nodes, weights), effects = judge.model, hermegauss(7), {}
    weights, names = weights / weights.sum(), model.problem.scatters
    scores = (np.eye(len(names))[:, None] * nodes[:, None]).reshape(-1, len(names))
    warped = model.mean(point[None], scores).reshape(-1, len(names), len(nodes))
    for name in judge.known:
        values = model.warps[model.rows[name]].backward(warped[model.rows[name]])
        values -= values[:, [len(nodes) // 2]]
        variances = (values - (values @ weights)[:, None]) ** 2 @ weights
        total = float(variances.sum())
        shares = dict(zip(names, (variances / total).tolist(), strict=True)) if total else {}
        effects[name] = Effect(math.sqrt(total), shares, verdict.chances.get(name))
    return effects


@contextmanager
def _steady() -> Iterator[None]:
    # Threads would only slow matrices this small, and their sums depend on how many there are.
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        yield
