"""Finds the tails of the outputs over a design's parts, on a model and with no simulation.

A part has a vector u of standard normal scores. Its *margin* m(u) is how far inside a limit it lies, on the
scale of the output's warp. The limit holds with the probability Φ(β) if the quantile of m at Φ(−β), its
*reserve*, is not negative. That is the performance measure approach of Tu, Choi and Park (1999).

`approximate` gives the reserves of many designs from a few points each. `sample` gives one without bias.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import qmc

from mpp_dist.problem import Array
from mpp_dist.surrogate.training_data import Rows
from mpp_dist.surrogate.uncertainty.part_model import PartModel

SAMPLES, MEAN_SAMPLES, DOUBT_SAMPLES = 512, 32, 8
"""How many parts give a sampled tail, an approximate mean, and the model's deviation along a sampled tail."""
SAMPLING_ERROR = 0.012
"""The usual error of a sampled reserve, as a share of the output's standard deviation."""
MOST_TAILS = 24
"""The model is asked about this many of a design's tails, those nearest their limits. Others are inferred."""
MOST_SAMPLED, SAMPLING_WORK = 8, 64
"""The most tails of one design that are sampled, and the most for the model's outputs times those tails."""
MOST_CENTRES, MOST_SAMPLES = 32, 2048
"""A limit that can be broken in several ways gets up to this many more centres, and this many parts."""
_DIRECTIONS, _STEP, _TINY, _GOLDEN = 32, 0.5, 1e-12, 0.618034


@dataclass(frozen=True, slots=True)
class Sides:
    """The sides of the limits that are judged by scatter, and then the statistics. Each has an entry in all.

    Attributes:
        names, rows: the flat output, and its row in the model.
        signs, levels: a margin is ``sign * (warped value - level)``. A statistic has the level 0.
        betas: the reliability index β. That of a mean is NaN.
        limits: how many of the entries belong to limits.
    """

    names: tuple[str, ...]
    rows: Rows
    signs: Array
    levels: Array
    betas: Array
    limits: int

    @classmethod
    def of(cls, model: PartModel, probabilities: Mapping[str, float]) -> "Sides":
        """Return the sides of these limits and the problem's statistics, as far as they are modelled."""
        problem, entries = model.problem, []
        for name in filter(model.rows.__contains__, probabilities):
            levels = model.warps[model.rows[name]].forward(np.array(problem.flat.constraints[name].limits))
            for sign, limit, level in zip(
                (1, -1), problem.flat.constraints[name].limits, levels, strict=True
            ):
                if np.isfinite(limit):
                    entries.append((name, sign, np.clip(level, -1e6, 1e6), ndtri(probabilities[name])))
        limits = len(entries)
        for name in filter(model.rows.__contains__, problem.statistics):
            score = np.nan if (share := problem.statistics[name]) == "mean" else ndtri(share)
            entries.append((name, -1 if score > 0 else 1, 0.0, abs(score)))
        names = tuple(entry[0] for entry in entries)
        signs, levels, betas = np.array([entry[1:] for entry in entries]).reshape(-1, 3).T
        return cls(
            names, np.array([model.rows[n] for n in names], dtype=np.intp), signs, levels, betas, limits
        )

    def together(self, side: int) -> list[int]:
        """Return this side, with the other side of its limit if there is one."""
        near = range(max(side - 1, 0), min(side + 2, self.limits)) if side < self.limits else [side]
        return [each for each in near if self.names[each] == self.names[side]]


class Tails(NamedTuple):
    """Approximate tails. Each field has the shape (sides, designs), and the last two an axis of scores more.

    Attributes:
        margins, reserves: the margin of the nominal part, and its quantile or its mean.
        slopes: how much the margin falls for each unit of β, which is about its standard deviation.
        deviations: the model's standard deviation in the tail.
        directions: the unit vector towards the most probable point of failure.
        doubtful: a part in the tail, at which the deviation was taken.
    """

    margins: Array
    reserves: Array
    slopes: Array
    deviations: Array
    directions: Array
    doubtful: Array


def approximate(model: PartModel, sides: Sides, points: Array) -> Tails:
    """Return the tails by the advanced mean value method (Wu, Millwater and Cruse, 1990), with curvature.

    Probes along each axis give the direction α of steepest descent, and the trace of the Hessian H. Then

        reserve = m(βα) + (trace H − αᵀHα) / 2,

    where the second term is the mean effect of the scatter across α.
    """
    count, signs = len(model.parts.axes), sides.signs[:, None]
    radii = np.fmax(sides.betas, 1)[:, None]
    radius = radii.max()
    axes = np.vstack([np.eye(count), -np.eye(count)])
    probed = model.mean(points, radius * np.vstack([np.zeros(count), axes]))[sides.rows] * signs[:, :, None]
    nominal, changes = probed[:, :, 0], probed[:, :, 1:] - probed[:, :, :1]
    gradients = (changes[:, :, :count] - changes[:, :, count:]) / (2 * radius)
    curvatures = (changes[:, :, :count] + changes[:, :, count:]) / radius**2
    steepness, worst = np.linalg.norm(gradients, axis=2), -changes.min(axis=2) * radii / radius
    directions = -gradients / np.maximum(steepness, _TINY)[:, :, None]
    # At an output's peak or trough, the gradient says nothing.
    is_flat = radii * steepness <= np.maximum(worst / 2, _TINY)
    directions[is_flat] = axes[changes.argmin(axis=2)][is_flat]
    linear = -radii * np.vecdot(gradients, directions)
    falls = linear - radii**2 / 2 * np.vecdot(curvatures, directions**2)
    margins = nominal - signs * sides.levels[:, None]

    nearness = np.abs(margins - falls) / np.maximum(np.maximum(falls, worst), _TINY)
    nearness[sides.limits :] = -1
    asked = nearness.argsort(axis=0, kind="stable")[: MOST_TAILS + len(sides.names) - sides.limits]
    at = asked, np.arange(len(points))
    own = sides.rows[asked], at[1], np.arange(len(asked))[:, None]
    centres = radii[:, :, None] * directions
    falls[at] = nominal[at] - sides.signs[asked] * model.mean(points, centres[at].swapaxes(0, 1))[own]
    across = curvatures.sum(axis=2) - 2 * (linear - falls) / radii**2
    slopes = np.maximum(np.maximum(falls - across / 2, worst), _TINY) / radii

    aside = _normal_points(MEAN_SAMPLES, count)[0]
    doubtful = centres + aside - directions * (directions @ aside)[:, :, None]
    found = model.deviation(points, doubtful[at].swapaxes(0, 1))
    deviations = found.max(axis=2)[sides.rows]
    deviations[at] = found[own]
    tails = Tails(margins, margins - slopes * sides.betas[:, None], slopes, deviations, directions, doubtful)
    if (means := np.flatnonzero(np.isnan(sides.betas))).size:
        tails.reserves[means] = _means(model, sides.rows[means], points, MEAN_SAMPLES)
        scores = _normal_points(DOUBT_SAMPLES, count)
        found = model.deviation(points, scores)[sides.rows[means]]
        deviations[means], doubtful[means] = found.mean(axis=2), scores[found.argmax(axis=2)]
    return tails


def _means(model: PartModel, rows: Rows, points: Array, count: int) -> Array:
    """Return the warped value of each row's mean, which is not the mean of its warped values."""
    values = model.mean(points, _normal_points(count, len(model.parts.axes)))
    warps = model.warps
    return np.array([warps[row].forward(warps[row].backward(values[row]).mean(axis=1)) for row in rows])


def worth_sampling(model: PartModel, sides: Sides, tails: Tails, farthest: float) -> list[int]:
    """Return one side of the nearest limits with less than `farthest` β to spare, and the statistics."""
    gaps = (tails.reserves / tails.slopes)[: sides.limits, 0]
    near = [side for side in np.abs(gaps).argsort(kind="stable").tolist() if gaps[side] < farthest]
    most = max(min(MOST_SAMPLED, SAMPLING_WORK // len(model.rows)), 2)
    return [
        *list({sides.names[side]: side for side in near}.values())[:most],
        *range(sides.limits, len(sides.names)),
    ]


class TailSample(NamedTuple):
    """Weighted parts of one design, sorted by their margin. Both sides of a limit count in that.

    Attributes:
        reserve: the quantile or the mean that decides.
        deviation: the model's mean standard deviation along the limit.
        doubtful: the scores of the part there that the model is least sure of.
    """

    margins: Array
    weights: Array
    reserve: float
    deviation: float
    doubtful: Array

    def risk(self, margin: float) -> tuple[float, float]:
        """Return the share of the parts with less than this margin, and the standard error of sampling."""
        below = self.weights * (self.margins < margin)
        share = np.interp(margin, self.margins, self.weights.cumsum() - self.weights / 2, left=0, right=1)
        return min(float(share), 1.0), float(below.std() * np.sqrt(len(below)))


def sample(
    model: PartModel, sides: Sides, side: int, point: Array, tails: Tails, radius: float | None = None
) -> TailSample:
    """Sample one design's tail by importance, from normal distributions round its likely points of failure.

    A part drawn from the mixture Σ aₖ·φ(u − cₖ) has the weight φ(u) over that (Melchers, 1989). One centre is
    the nominal part, which bounds the weights (Hesterberg, 1995). The others lie at the `radius`, or at β.
    `tails` are the approximate ones of this design alone.
    """
    row, both, beta = sides.rows[side], sides.together(side), sides.betas[side]
    if np.isnan(beta):
        mean = float(_means(model, sides.rows[[side]], point[None], SAMPLES)[0, 0])
        return TailSample(np.empty(0), np.empty(0), mean, tails.deviations[side, 0], tails.doubtful[side, 0])

    def margins_at(scores: Array) -> Array:
        values = model.mean(point[None], scores)[row]
        least: Array = (sides.signs[both, None] * (values - sides.levels[both, None])).min(axis=0)
        return least

    worst = both[tails.reserves[both, 0].argmin()]
    radius = max(beta if radius is None else radius, 0)
    start, reach = tails.directions[worst, 0], max(radius, 1)
    count = len(start)
    spread = _normal_points(_DIRECTIONS, count)
    probes = np.vstack(
        [-start, np.eye(count), -np.eye(count), spread / np.linalg.norm(spread, axis=1)[:, None]]
    )
    stencil = reach * start + _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    (centre,), above, below, probed = np.split(
        margins_at(np.vstack([stencil, reach * probes])), [1, 1 + count, 1 + 2 * count]
    )
    # The direction of descent in the tail is the better one, but following it alone may overshoot.
    direction = start + 2 * (below - above) / max(float(np.linalg.norm(below - above)), _TINY)
    direction /= np.linalg.norm(direction)
    nominal = tails.margins[worst, 0]
    slope = max(nominal - min(centre, probed.min()), _TINY) / reach
    # A probe that is nearly as bad, and far worse than a plane would be, shows another way to fail.
    is_other = probed < np.minimum(centre + 1.5 * slope, nominal - slope * (reach * probes @ direction + 0.7))
    others = probes[[each for each in probed.argsort(kind="stable") if is_other[each]][:MOST_CENTRES]]

    scores, weights = _mixture(radius, direction, others)
    margins = margins_at(scores)
    order = margins.argsort(kind="stable")
    scores, weights, margins = scores[order], weights[order], margins[order]
    shares = weights.cumsum() - weights / 2
    reserve = float(np.interp(ndtr(-beta), shares, margins))
    # Parts at even steps of the share that fails are typical of the ways in which it does.
    wanted = ndtr(-radius) * np.linspace(0.5, 1.5, DOUBT_SAMPLES)
    typical = scores[shares.searchsorted(wanted).clip(max=len(shares) - 1)]
    deviations = model.deviation(point[None], typical)[row, 0]
    return TailSample(margins, weights, reserve, float(deviations.mean()), typical[deviations.argmax()])


def _mixture(radius: float, direction: Array, others: Array) -> tuple[Array, Array]:
    """Return scores and their weights. Each component is stratified along the way to its centre."""
    total = MOST_SAMPLES if len(others) else SAMPLES
    plain = total // 8
    each = (total - plain) // (len(others) + 1 + len(others) // 3) // 2 * 2
    counts = np.array([total - plain - each * len(others), plain, *[each] * len(others)])
    ways = np.vstack([direction, direction, others])
    centres = radius * ways * (np.arange(len(ways)) != 1)[:, None]
    across = np.split(_normal_points(total, len(direction))[:, :-1], counts.cumsum()[:-1])
    # Midpoints alone would cut off the tails of every small component alike.
    offsets = (0.5 + _GOLDEN * np.arange(len(ways))) % 1
    blocks = []
    for way, centre, offset, aside in zip(ways, centres, offsets, across, strict=True):
        points = np.column_stack([ndtri((np.arange(len(aside)) + offset) / len(aside)), aside])
        # This Householder reflection turns the first axis into the way, or into its opposite.
        mirror = way + np.copysign(np.eye(1, len(way))[0], way[0])
        blocks.append(centre + points - np.outer(points @ mirror, mirror) * (2 / (mirror @ mirror)))
    scores = np.vstack(blocks)
    return scores, np.exp(-logsumexp(scores @ centres.T - np.vecdot(centres, centres) / 2, b=counts, axis=1))


@cache
def _normal_points(count: int, dimension: int) -> Array:
    """Return fixed, evenly spread normal points in opposite pairs. Each axis has the variance 1."""
    uniform = qmc.Sobol(dimension, rng=np.random.default_rng(0)).random(count // 2)
    half = ndtri(uniform.clip(1e-9))
    half /= np.sqrt((half**2).mean(axis=0))
    return np.stack([half, -half], axis=1).reshape(count, dimension)
