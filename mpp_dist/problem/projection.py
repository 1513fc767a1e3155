"""Moves points onto the limits on formulas of variables alone, since rejection can never meet an equality."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from mpp_dist.problem import Array, Problem
from mpp_dist.problem.exact import ExactFormulas

Mask = NDArray[np.bool_]

_NEWTON_STEPS, _BOUND_PASSES = 50, 6
_PLAIN_STEPS, _OVERSHOOT = 15, 1.9
"""Later steps go past the limit, since exact ones approach a kink, as `min` has, without ever arriving."""
_MENDED, _MENDING_ROUNDS, _NEIGHBOURS = 32, 8, 48
_MIXING_STEPS = 60
_LATTICE = 2.0**-20
_COMMON = 1 / 8
"""If this share of random points meets the limits, `spread` leaves it to the caller to reject the others."""
_THIN = 0.02
"""A band between two limits counts as a surface if it is thinner than this share of the variables' ranges."""
_MOST_CELLS = 2_000_000
"""Points are solved for in groups whose matrices have about this many entries."""


class Projection:
    """The limits on all formulas of variables alone, or on those that are named.

    A point is moved by Gauss-Newton steps of least length, as if all variables were continuous. The others
    are then rounded in stages, while the rest make up for it. That can fail, so the result must still be
    tested, by `meets` or by `Problem.broken_limit`. The same points always give the same result.

    Attributes:
        units: about how much each of `formulas.names` changes across the variables' ranges.
    """

    def __init__(self, problem: Problem, limits: Iterable[str] | None = None) -> None:
        self._problem = problem
        self._is_whole = limits is None
        self.formulas = formulas = ExactFormulas(
            problem, problem.formula_set.exact_limits if limits is None else limits
        )
        self._space = space = formulas.space
        constraints = [problem.flat.constraints[name] for name in formulas.names]
        self._limits = np.array([each.limits for each in constraints]).reshape(-1, 2).T
        # The default tolerance is there for rounding, so the search must not live off it.
        self._aims = self._centred(
            [each.equals is not None and each.tolerance is None for each in constraints]
        )
        self._discrete = space.discrete[formulas.axes]

        ends = formulas.numbers(np.array([formulas.lows, formulas.highs]))
        self._reach = np.abs(ends).max(axis=0, initial=1e-300)
        self._resolution = 1e-10 + 1e-11 * self._reach / np.where(
            ends[1] > ends[0], ends[1] - ends[0], np.inf
        )
        """How far rounding to a design's digits may move each position, with room to spare."""
        probes = np.random.default_rng(0).uniform(formulas.lows, formulas.highs, (9, len(formulas.axes)))
        slopes = np.abs(formulas.linearised(probes)[1]).max(axis=2, initial=0)
        self.units: Array = np.where(slopes.any(axis=0), np.sort(slopes, axis=0)[4], 1.0)
        self.units = np.where(self.units > 0, self.units, slopes.max(axis=0))
        room = 0.0 if self._discrete.all() else _LATTICE
        self._clear = self._aims + np.outer([room, -room], self.units)
        """The values that are so far inside the limits that their points are left alone."""

    def __bool__(self) -> bool:
        """Whether there is any limit."""
        return bool(self.formulas.names)

    def __call__(self, points: Array) -> Array:
        """Return a design's point near each of these points that meets the limits, where one was found."""
        if not (len(self.formulas.axes) and len(points)):
            return points
        points = self._space.snap(points)
        rows = np.flatnonzero(~self._settled(self.formulas.at(points), self._clear))
        if not len(rows):
            return points
        given = points[rows]
        moved = self._rounded(self._solved(self.formulas.positions(given), self._aims), given, coarse=False)
        if self._discrete.any() and (broken := self.excess(moved) > 0).any():
            moved[broken] = self._mended(moved[broken])
        if not self._discrete.all():
            moved = self._canonical(moved)
            excess = self.excess(moved)
            if (near := (excess > 0) & (excess < 1e-8)).any():
                moved[near] = self._rounded(self.formulas.positions(moved[near]), moved[near], coarse=True)
        is_worse = (self.excess(moved) > 0) & (self.excess(given) == 0)
        points[rows] = np.where(is_worse[:, None], given, moved)
        return points

    def excess(self, points: Array) -> Array:
        """Return the sum of each design's violations in `units`. What may be rounding counts as none."""
        beyond = np.maximum(-self._margins(self.formulas.at(points)) - 1e-14, 0)
        return np.nan_to_num(np.minimum(beyond, 1e12), nan=1e13).sum(axis=1)

    def meets(self, points: Array) -> Mask:
        """Return whether each design meets the limits, exactly as `Problem.broken_limit` would say."""
        margins = self._margins(self.formulas.at(points)).min(axis=1, initial=np.inf)
        met: Mask = margins >= -1e-14
        if self._is_whole and len(close := np.flatnonzero(np.abs(margins) < 1e-11)):
            designs = map(self._space.design, self._space.decode(points[close]))
            met[close] = [self._problem.broken_limit(design) is None for design in designs]
        return met

    def spread(self, points: Array) -> Array:
        """Return points that are about uniform inside the limits, for as many that are uniform in the cube.

        Projection alone would leave them all on the edge. So they then take a random walk, in which each step
        is along the difference of two other points (differential evolution Monte Carlo, ter Braak 2006).
        """
        formulas = self.formulas
        aims = self._centred(np.diff(self._limits, axis=0)[0] < _THIN * self.units, self._aims)
        surfaces = aims[0] == aims[1]
        if not len(formulas.axes) or (not surfaces.any() and (self.excess(points) == 0).mean() >= _COMMON):
            return points
        only_surfaces = np.where(surfaces, aims, [[-np.inf], [np.inf]])
        positions = self._solved(formulas.positions(points), aims)
        found = np.flatnonzero((self._margins(formulas.values(positions)) >= -1e-9).all(axis=1))
        walkers = positions[found]
        rng = np.random.default_rng(np.ascontiguousarray(points[:1]).view(np.uint32)[0].tolist())
        for step in range(_MIXING_STEPS if len(walkers) > 3 else 0):
            shares = rng.random((len(walkers), 1))
            if step < 2:
                moves = (walkers.mean(axis=0) - walkers) * (0.1 + 0.5 * shares)
            else:
                first, second = walkers[rng.integers(len(walkers), size=(2, len(walkers)))]
                moves = (first - second) * 2 * 0.1**shares / np.sqrt(len(formulas.axes))
            tried = walkers + moves
            rows = np.flatnonzero(((tried >= formulas.lows) & (tried <= formulas.highs)).all(axis=1))
            tried = self._solved(tried[rows], only_surfaces)
            inside = (self._margins(formulas.values(tried)) >= -1e-9).all(axis=1)
            walkers[rows[inside]] = tried[inside]
        positions[found] = walkers
        return self(formulas.placed(positions, points))

    def _centred(self, rows: Iterable[bool], limits: Array | None = None) -> Array:
        """Return the limits, with both of each of `rows` moved to their middle."""
        limits = (self._limits if limits is None else limits).copy()
        chosen = np.flatnonzero(list(rows))
        limits[:, chosen] = limits[:, chosen].mean(axis=0)
        return limits

    def _margins(self, values: Array) -> Array:
        return np.minimum(values - self._limits[0], self._limits[1] - values) / self.units

    def _settled(self, values: Array, aims: Array) -> Mask:
        slack = np.minimum(1e-11 * self.units, np.diff(self._limits, axis=0)[0] / 2) * (aims[0] == aims[1])
        settled: Mask = ((values >= aims[0] - slack) & (values <= aims[1] + slack)).all(axis=1)
        return settled

    def _solved(
        self, positions: Array, aims: Array, free: Mask | None = None, *, every: bool = False
    ) -> Array:
        """Return positions whose values lie within `aims`. Only the `free` coordinates move.

        With `every`, those that are inside already also get the room that rounding needs.
        """
        positions = positions.copy()
        free = np.ones(positions.shape, dtype=bool) if free is None else free
        rows = np.flatnonzero(
            (every | ~self._settled(self.formulas.values(positions), aims)) & free.any(axis=1)
        )
        width = positions.shape[1]
        size = max(_MOST_CELLS // (width * (width + len(self.units))), 1)
        for start in range(0, len(rows), size):
            group = rows[start : start + size]
            before = positions[group]
            for step in range(_NEWTON_STEPS):
                here = positions[group]
                after, computable = self._newton_step(here, aims, free[group], step >= _PLAIN_STEPS)
                # A step that has left a formula's domain is taken back by half.
                positions[group] = after = np.where(computable[:, None], after, (here + before) / 2)
                moving = np.abs(after - here).max(axis=1) > 1e-14
                group, before = group[moving], np.where(computable[:, None], here, before)[moving]
                if not len(group):
                    break
        return positions

    def _newton_step(self, positions: Array, aims: Array, free: Mask, overshoot: bool) -> tuple[Array, Mask]:
        values, slopes = self.formulas.linearised(positions)
        computable = np.asarray(np.isfinite(values).all(axis=1))
        rounding = np.abs(slopes) @ self._resolution
        inset = np.minimum(rounding, (aims[1] - aims[0]) / 4)
        gaps = values.clip(aims[0] + inset, aims[1] - inset) - values
        is_open = (np.abs(gaps) > np.maximum(inset / 2, rounding / 1000)).any(axis=1) & computable
        if overshoot:
            further = (values + _OVERSHOOT * gaps).clip(aims[0] + inset, aims[1] - inset)
            gaps = np.where(np.abs(gaps) > 2 * inset, further - values, gaps)
        # A limit that has just been reached stays in force, or the steps would zigzag between two limits.
        active = ((values <= aims[0] + 2 * inset) | (values >= aims[1] - 2 * inset)) & is_open[:, None]
        rows = np.flatnonzero(active.any(axis=0))
        sizes = np.abs(slopes[:, rows]).max(axis=2)
        weights = np.divide(active[:, rows], sizes, out=np.zeros_like(sizes), where=sizes > 1e-290)
        slopes, gaps = slopes[:, rows] * weights[:, :, None], (np.nan_to_num(gaps[:, rows]) * weights)
        gaps, free, positions = gaps.clip(-1e3, 1e3), free.copy(), positions.copy()
        todo = np.flatnonzero(is_open)
        for _ in range(_BOUND_PASSES):
            if not len(todo):
                break
            wanted = positions[todo] + _least_norm(slopes[todo] * free[todo, None], gaps[todo])
            reached = wanted.clip(self.formulas.lows, self.formulas.highs)
            gaps[todo] -= (slopes[todo] @ (reached - positions[todo])[:, :, None])[:, :, 0]
            positions[todo] = reached
            free[todo] &= reached == wanted
            todo = todo[(reached != wanted).any(axis=1)]
        return positions, computable

    def _canonical(self, points: Array) -> Array:
        """Solve again from the nearest corner of a fine lattice, so that points all but equal become equal.

        Otherwise the search could simulate the corner of two limits for ever, with ever new last digits.
        """
        formulas, positions = self.formulas, self.formulas.positions(points)
        corners = (np.rint(positions / _LATTICE) * _LATTICE).clip(formulas.lows, formulas.highs)
        is_near = self.excess(points) < 1e-3
        free = ~self._discrete & is_near[:, None]
        solved = self._solved(np.where(free, corners, positions), self._aims, free, every=True)
        return formulas.placed(solved, points)

    def _rounded(self, positions: Array, points: Array, *, coarse: bool) -> Array:
        """Round the discrete variables, the nearest half first. With `coarse`, real ones lose digits too.

        Numbers with few digits can add up exactly, which an equality without any tolerance needs.
        """
        formulas, positions = self.formulas, positions.copy()
        free = np.ones(positions.shape, dtype=bool)
        rounds = self._discrete | coarse
        left = int(rounds.sum())
        while left:
            nearest = formulas.placed(positions, points)
            if coarse:
                numbers, quantum = self._space.numbers(nearest), 10 ** (np.ceil(np.log10(self._reach)) - 8)
                real = formulas.axes[~self._discrete]
                numbers[:, real] = np.rint(numbers[:, real] / quantum.max()) * quantum.max()
                with np.errstate(all="ignore"):
                    nearest = np.nan_to_num(self._space.to_unit(numbers)).clip(0, 1)
            whole = formulas.positions(nearest)
            # A variable at a bound can give way in one direction only, so it is fixed before the others.
            at_bound = (whole == formulas.lows) | (whole == formulas.highs)
            shifts = np.where(free & rounds, np.abs(whole - positions) - at_bound, np.inf)
            fixed = np.argsort(shifts, axis=1, kind="stable")[:, : max(left // 2, 1)]
            np.put_along_axis(free, fixed, False, axis=1)
            positions = self._solved(np.where(free, positions, whole), self._aims, free)
            left -= fixed.shape[1]
        return formulas.placed(positions, points)

    def _mended(self, points: Array) -> Array:
        """Step a few discrete variables up or down while that helps, since rounding often breaks a limit."""
        space, rng, points = self._space, np.random.default_rng(0), points.copy()
        axes, excess = self.formulas.axes[self._discrete], self.excess(points)
        rows = np.argsort(excess, kind="stable")[:_MENDED]
        for _ in range(_MENDING_ROUNDS):
            tried = np.repeat(points[rows], _NEIGHBOURS, axis=0)
            shape = (len(tried), len(axes))
            moved = rng.random(shape) < rng.uniform(1, 3, (len(tried), 1)) / len(axes)
            steps = rng.choice([-3, -2, -1, -1, -1, 1, 1, 1, 2, 3], shape) * space.least_step(tried)[:, axes]
            stepped = np.where(space.unordered[axes], rng.random(shape), tried[:, axes] + steps)
            tried[:, axes] = np.where(moved, stepped, tried[:, axes])
            scores = self.excess(tried).reshape(len(rows), _NEIGHBOURS)
            best = np.arange(len(rows)) * _NEIGHBOURS + scores.argmin(axis=1)
            better = scores.min(axis=1) <= excess[rows]
            points[rows[better]], excess[rows[better]] = (
                space.snap(tried[best[better]]),
                scores.min(axis=1)[better],
            )
            if not len(rows := rows[excess[rows] > 0]):
                break
        return points


def _least_norm(matrices: Array, targets: Array) -> Array:
    """Return the shortest least-squares solution of each system J x = r, as Jᵀ (J Jᵀ + λI)⁻¹ r.

    This is Levenberg's damped Gauss-Newton step. It equals (JᵀJ + λI)⁻¹ Jᵀ r, and the smaller form is used.
    """
    transposed, (_, rows, columns) = matrices.swapaxes(1, 2), matrices.shape
    damping = 1e-10 * np.eye(min(rows, columns))
    if rows <= columns:
        solved = transposed @ np.linalg.solve(matrices @ transposed + damping, targets[:, :, None])
    else:
        solved = np.linalg.solve(transposed @ matrices + damping, transposed @ targets[:, :, None])
    return np.asarray(solved[:, :, 0], dtype=float)
