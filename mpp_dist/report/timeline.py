"""Compares the simulations in progress with the slots available, to show whether the slots were busy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpp_dist.journal.history import History

Floats = NDArray[np.float64]

_BINS = 120


def timeline(history: History, *, running: bool) -> dict[str, Any] | None:
    """Return mean counts in equal time steps, leaving out time with no slot, as in a queue or a pause."""
    timed = [e for e in history.evaluations if e.started is not None and e.finished is not None]
    if not timed or not history.slots:
        return None
    spans = np.array([(e.started, e.finished) for e in timed], dtype=float)
    solved = np.array([evaluation.status == "ok" for evaluation in timed])
    counts = np.array([count for _, count in history.slots], dtype=float)
    # Clocks may be set back, and the last count of slots holds until the latest simulation ends.
    changes = np.maximum.accumulate([*(time for time, _ in history.slots), spans.max()])
    clock = np.concatenate([[0], np.cumsum(np.diff(changes) * (counts > 0))])
    if clock[-1] <= 0:
        return None
    edges = np.linspace(0, clock[-1], _BINS + 1)

    def mean(intervals: Floats, weights: Floats | None = None) -> Floats:
        return _mean_count(np.interp(intervals, changes, clock).reshape(-1, 2), edges, weights)

    unfinished = [(start, changes[-1]) for start in _pending_since(history)] if running else []
    layers = {
        "ok": mean(spans[solved]),
        "failed": mean(spans[~solved]),
        "running": mean(np.array(unfinished)),
    }
    slots = mean(np.column_stack([changes[:-1], changes[1:]]), counts)
    return {
        "seconds": float(clock[-1]),
        "paused": float(changes[-1 if counts[-1] else -2] - changes[0] - clock[-1]),
        "busy": min(1.0, float(sum(layer.sum() for layer in layers.values()) / slots.sum())),
        "median": float(np.median(np.diff(spans))),
        "longest": float(np.diff(spans).max()),
        **{name: layer.round(3).tolist() for name, layer in (layers | {"slots": slots}).items()},
    }


def _pending_since(history: History) -> list[float]:
    """Estimate when each pending trial started, which the journal records only with its outcome.

    A trial is taken to have started when the result before it arrived.
    """
    since = []
    for move in history.moves:
        trial = move.content[0] if move.kind == "step" else None
        if trial is not None and trial.id in history.pending:
            before = history.evaluations[history.imported + move.heard - 1].finished if move.heard else None
            since.append(max(before or 0, history.begin["time"]))
    # After a loss of workers there are more pending trials than slots.
    return since[: history.slots[-1][1]]


def _mean_count(intervals: Floats, edges: Floats, weights: Floats | None) -> Floats:
    """Return how many of the intervals are open, on average, between each pair of adjacent edges."""
    steps = np.ones(len(intervals)) if weights is None else weights
    times = np.concatenate([edges[:1], intervals[:, 0], intervals.max(axis=1), edges[-1:]])
    order = np.argsort(times, kind="stable")
    open_count = np.concatenate([[0], steps, -steps, [0]])[order].cumsum()
    area = np.concatenate([[0], np.cumsum(open_count[:-1] * np.diff(times[order]))])
    means: Floats = np.diff(np.interp(edges, times[order], area)) / np.diff(edges)
    return means
