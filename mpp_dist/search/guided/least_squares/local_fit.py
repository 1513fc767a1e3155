"""One fit's next design: a Gauss-Newton step, or a probe where the model knows the slopes least.

This is the derivative-free Gauss-Newton method of Cartis and Roberts (2019). The model's variance takes the
place of their Lagrange polynomials in judging whether the points are well spread.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mpp_dist.problem import Array
from mpp_dist.problem.space import Key
from mpp_dist.search.guided.least_squares.history import FitHistory
from mpp_dist.search.guided.least_squares.model import LocalKernel, ResidualModel
from mpp_dist.search.guided.least_squares.notes import FitNote
from mpp_dist.search.guided.least_squares.step import best_step

FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 0.1, 1e-10, 1.0
PROBE = 0.1
"""A probe's distance from the centre, as a share of the radius."""
LEAST_GAIN = 1e-7
"""A fit has converged when a sound model predicts a gain of less than this share."""
POOR, BLIND = 1.0, 30.0
"""Above the first doubt, a probe follows each step that missed. Above the second, probes come first."""
OUTLIER = 30
"""A result beyond the radius is left out if its residuals and its slope are this many times too large."""
MOST_NEIGHBOURS = 300
NOISE_RADIUS = 4
"""Under noise the radius is about this many times `LocalKernel.noise` at least."""
STEP_LENGTHS = (1, 3, 1 / 3)
"""Free slots try steps within these multiples of the radius side by side."""
_CLOUD = 128

Choice = tuple[Key, FitNote] | Literal["ended"] | None


@dataclass(frozen=True)
class LocalFit:
    """A fit as it stands at one proposal.

    Attributes:
        origin, centre: the trials at which it began, and at which it is best.
        point: the centre's place in the unit cube. Only the first design of a run may still lack its result.
        notes: those of the fit's trials.
        pending: the points of all trials whose results are not in `history`, by id.
        allowed, project: as in `Context`.
    """

    history: FitHistory
    origin: int
    centre: int
    point: Array
    notes: dict[int, FitNote]
    pending: dict[int, Array]
    allowed: Callable[[Key], bool]
    project: Callable[[Array], Array]
    rng: np.random.Generator

    def choose(self) -> Choice:
        """Return a design with its note, "ended" if the fit can gain no more, or None if it must wait."""
        if self.centre not in self.history.rows:
            return self._probe(self.point)
        if self._total == 0 or self.radius < LEAST_RADIUS:
            return "ended"
        waiting = [each for each in self.notes if each in self.pending]
        if self._model is None or self._doubt > BLIND:
            return self._probe(self.point) or (None if waiting else "ended")
        misses = sum(note.gain is not None for note in self._finished.values())
        is_due = self._doubt > POOR and not waiting and len(self._finished) - misses < misses
        if is_due and (probe := self._probe(self.point)):
            return probe
        steps = [each for each in waiting if self.notes[each].gain and self.notes[each].centre == self.centre]
        for multiple in STEP_LENGTHS[len(steps) :]:
            if step := self._step(self._model, min(multiple * self.radius, MOST_RADIUS)):
                return step
            if not steps:
                break
        if steps:
            # The next model is likely to be centred on the first step.
            return self._probe(self.pending[steps[0]])
        # No step promises a gain, which ends the fit only if the model is sound.
        if self._doubt > POOR and (probe := self._probe(self.point)):
            return probe
        return None if waiting else "ended"

    @property
    def is_within_noise(self) -> bool:
        """Whether only the noise keeps the trust region from shrinking."""
        return self._earned_radius < NOISE_RADIUS * self._kernel.noise

    @cached_property
    def radius(self) -> float:
        """The trust region's radius. Within the noise a miss says little, so there it shrinks slowly."""
        floor = min(NOISE_RADIUS * self._kernel.noise, FIRST_RADIUS) * 0.9 ** len(self._finished)
        return max(self._earned_radius, floor)

    @cached_property
    def _earned_radius(self) -> float:
        """The radius that follows from the trial that became the centre, and from those that missed."""
        history, radius = self.history, FIRST_RADIUS
        if note := self.notes.get(self.centre):
            radius = note.radius
            if note.gain:
                ratio = (1 - self._total / history.merit(note.centre)) / note.gain
                radius = (
                    note.fallback if ratio < 0.1 else max(radius / 2, note.length * (2 if ratio > 0.7 else 1))
                )
        for trial_id, note in self._finished.items():
            # A probe is not meant to gain, so it shrinks the region only if it fails, or as good as fails.
            is_wild = history.totals[history.rows[trial_id]] > OUTLIER**4 * self._total
            radius = min(radius, note.radius / 2 if is_wild and not note.gain else note.fallback)
        return min(radius, MOST_RADIUS)

    @cached_property
    def _finished(self) -> dict[int, FitNote]:
        """The notes of the trials that were made from this centre, and were no better."""
        rows = self.history.rows
        return {
            each: note for each, note in self.notes.items() if note.centre == self.centre and each in rows
        }

    @cached_property
    def _free(self) -> NDArray[np.intp]:
        return np.flatnonzero(~self.history.space.discrete)

    @cached_property
    def _total(self) -> float:
        return float(self.history.totals[self.history.rows[self.centre]])

    @cached_property
    def _model(self) -> ResidualModel | None:
        history = self.history
        if (row := history.rows.get(self.centre)) is None:
            return None
        count = min(6 * (len(self._free) + 1), MOST_NEIGHBOURS)
        rows = history.nearest(self.point, np.isfinite(history.totals), count)
        rows = rows[[len(history.residuals[each]) for each in rows] == np.intp(len(history.residuals[row]))]
        if not len(rows):
            return None
        residuals = np.array([history.residuals[each] for each in (row, *rows)])
        offsets = (history.points[rows] - self.point)[:, self._free]
        # One result on an exponential's steep side would swamp all the others.
        distances = np.linalg.norm(offsets, axis=1)
        slopes = np.linalg.norm(residuals[1:] - residuals[0], axis=1) / distances
        usual = np.median(slopes[: 2 * len(self._free)])
        is_tame = (slopes <= OUTLIER * usual) | (history.totals[rows] < OUTLIER**2 * self._total)
        kept = np.flatnonzero(is_tame | (distances < self._earned_radius))
        margins = history.margins[[row, *rows[kept]]]
        return ResidualModel(offsets[kept], residuals[[0, *(kept + 1)]] / np.sqrt(self._total or 1), margins)

    @property
    def _kernel(self) -> LocalKernel:
        return self._model.kernel if self._model else LocalKernel()

    @property
    def _known(self) -> Array:
        return self._model.offsets if self._model else np.empty((0, len(self._free)))

    @cached_property
    def _doubt(self) -> float:
        """The worst slope's error, as a multiple of that of a forward difference over the radius."""
        found = self._least_known(self.point, self._known)
        return found[1] if found else 0.0

    def _probe(self, around: Array) -> Choice:
        """Return the design that would tell most about the slopes at `around`, beside the pending ones."""
        pending = np.array(list(self.pending.values())).reshape(-1, len(around))
        distances = self.history.distances(around[None], pending)[0]
        nearest = np.argsort(distances, kind="stable")[
            : min(np.isfinite(distances).sum(), 3 * len(self._free))
        ]
        known = np.vstack([self._known, (pending[nearest] - self.point)[:, self._free], 0 * self._free])
        known -= (around - self.point)[self._free]
        found = self._least_known(around, known[np.linalg.norm(known, axis=1) > 1e-15])
        return found and (found[0], FitNote(self.origin, self.centre, self.radius, self.radius, None, 0))

    def _least_known(self, around: Array, known: Array) -> tuple[Key, float] | None:
        """Return the allowed probe with the greatest variance, and the doubt about the slope towards it."""
        kernel = self._kernel
        reach = min(max(min(PROBE * self.radius, kernel.length / 4), 10 * kernel.noise), self.radius)
        directions = np.vstack([kernel.directions(known)[:4], np.eye(len(self._free))])
        directions /= np.linalg.norm(directions * kernel.scales, axis=1, keepdims=True)
        points = self._placed(around, reach * np.vstack([directions, -directions]))
        offsets = (points - around)[:, self._free]
        prior, variances = kernel.variances(known, offsets)
        order = np.argsort(-(variances / (variances.max() or 1)).round(6), kind="stable")
        sizes = np.linalg.norm(offsets * kernel.scales, axis=1)
        if (found := self._first_allowed(points, order[sizes[order] > reach / 10])) is None:
            return None
        key, index = found
        if variances[index] > prior[index] / 2 and reach > 3 * kernel.noise:
            return key, np.inf
        error = np.sqrt(max(variances[index] - 2 * kernel.noise_variance, 0)) / sizes[index]
        return key, float(error * kernel.length**2 / self.radius)

    def _step(self, model: ResidualModel, radius: float) -> Choice:
        """Return the model's best allowed design within `radius`, if it gains and is not pending."""
        history, centre = self.history, self.point[self._free]
        offset = best_step(model, centre, radius, np.zeros(len(history.bands)))
        if not history.is_exact.all():
            # A step right onto a modelled limit would break the true one every other time.
            reserves = np.minimum(model.errors(offset)[model.count :], history.bands / 2)
            offset = best_step(model, centre, radius, reserves * ~history.is_exact)
        length = np.linalg.norm(offset)
        # If the step itself is barred, the best of a cloud of others slides along whatever bars it.
        cloud = offset + self.rng.normal(size=(_CLOUD, len(offset))) * length / np.sqrt(len(offset))
        cloud *= length / np.maximum(np.linalg.norm(cloud, axis=1, keepdims=True), length + 1e-300)
        shorter = np.outer(0.5 ** np.arange(1, 8), offset)
        for offsets in (offset[None], np.vstack([shorter, cloud, cloud / 4])):
            points = self._placed(self.point, offsets)
            offsets = (points - self.point)[:, self._free]
            values = model.values(offsets)
            gains = model.total - (values[:, : model.count] ** 2).sum(axis=1)
            gains[((values[:, model.count :] < 0) & ~history.is_exact).any(axis=1)] = 0
            order = np.argsort(-gains, kind="stable")
            if found := self._first_allowed(points, order[gains[order] > LEAST_GAIN]):
                key, index = found
                near = np.linalg.norm(offsets[index]) / 10
                if any(np.linalg.norm(points[index] - other) < near for other in self.pending.values()):
                    return None
                scaled = float(np.linalg.norm(offsets[index] * model.kernel.scales))
                fallback = min(radius / 2, max(scaled, radius / 10))
                return key, FitNote(self.origin, self.centre, radius, fallback, float(gains[index]), scaled)
        return None

    def _placed(self, around: Array, offsets: Array) -> Array:
        """Return the designs' points at these offsets, within the bounds and the exact limits."""
        points = np.tile(around, (len(offsets), 1))
        points[:, self._free] += offsets
        return self.project(self.history.space.snap(points.clip(0, 1)))

    def _first_allowed(self, points: Array, order: NDArray[np.intp]) -> tuple[Key, int] | None:
        """Return the first design that is allowed, and is not much nearer to a failure than to the centre."""
        history = self.history
        distances = history.distances(self.point[None], points)[0]
        is_clear = np.isfinite(distances)
        if len(failures := history.nearest(self.point, np.isinf(history.totals), 100)):
            is_clear &= history.distances(points, history.points[failures]).min(axis=1) > distances / 2
        order = order[is_clear[order]]
        keys = history.space.decode(points[order])
        return next(((key, index) for key, index in zip(keys, order, strict=True) if self.allowed(key)), None)
