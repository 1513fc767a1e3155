"""A run's picture in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.problem import Problem
from mpp_dist.problem.scoring import HUGE
from mpp_dist.results.empty_front import why_none_is_feasible
from mpp_dist.results.pick import side_by_side, suggestions
from mpp_dist.results.uncertainty.figures import legend, output_label
from mpp_dist.terminal import apart, number

if TYPE_CHECKING:
    from mpp_dist.results.result import Result

_LEFT, _TOP, _WIDTH, _HEIGHT = 84, 12, 420, 240
_MAX_ROWS = 40


def notebook_view(result: "Result", headline: str) -> str:
    """Return static HTML, which also works in a saved or untrusted notebook."""
    name, problem, front = result.name, result.problem, result.front
    if not problem.objectives:
        return f"<div><p><b>{escape(name)}</b>: {escape(headline)}</p></div>"
    title = f"<p><b>{escape(name)}</b>: {escape(headline)}, {len(front):,} on the front</p>"
    if not front:
        why = why_none_is_feasible(problem, result.evaluations, result.estimates)
        return f"<div>{title}<p>{escape(why)}</p></div>"
    picks = suggestions(problem, front)
    chart = _chart(problem, result.estimates, front, next(iter(picks.values())))
    remarks = [
        *(f"Warning: {text}" for text in result.cautions(picks.values())),
        legend(problem, picks.values()),
    ]
    title += "".join(f"<p>{escape(text)}</p>" for text in remarks if text)
    # The classes stop a notebook from reading text between dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{title}<div style="display:flex;flex-wrap:wrap;gap:24px;'
        f'align-items:flex-start">{chart}{_table(result, picks)}</div></div>'
    )


def _table(result: "Result", picks: dict[str, Evaluation]) -> str:
    rows = side_by_side(result.problem, picks.values(), result.confirmations)
    header = "".join(f"<th>{escape(label)}</th>" for label in picks)
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(number(value))}</td>' for value in values)}</tr>"
        for name, *values in rows[:_MAX_ROWS]
    )
    if len(rows) > _MAX_ROWS:
        body += f"<tr><th>and {len(rows) - _MAX_ROWS} more</th></tr>"
    return f"<table><thead><tr><th></th>{header}</tr></thead><tbody>{body}</tbody></table>"


def _chart(
    problem: Problem, estimates: Sequence[Evaluation], front: Sequence[Evaluation], marked: Evaluation
) -> str:
    """Return an SVG of the front in its first two objectives, or of a single objective against the id."""
    names = list(problem.objectives)[:2]
    units = {name: f" ({unit})" if (unit := problem.unit(name)) else "" for name in names}
    labels = [
        "id",
        *(f"{problem.objectives[name]} {output_label(problem, name)}{units[name]}" for name in names),
    ][-2:]
    shown = [marked, *(front if len(names) > 1 else (e for e in estimates if e.feasible))]
    points = np.array([[e.id, *(e.outputs[name] for name in names)][-2:] for e in shown]).clip(-HUGE, HUGE)
    low, high = points.min(axis=0), points.max(axis=0)
    shares = np.where(high > low, (points - low) / np.where(high > low, high - low, 1), 0.5)
    origin = np.array([_LEFT, _TOP + _HEIGHT])
    pixels = np.rint(origin + (0.04 + 0.92 * shares) * [_WIDTH, -_HEIGHT]).astype(int)
    # Drawing one dot per 3 by 3 pixels keeps the notebook small, however long the run.
    dots = {(x // 3, y // 3): f'<circle cx="{x}" cy="{y}" r="3"/>' for x, y in pixels.tolist()}
    across, up = (apart([low[axis], high[axis]], 5) for axis in (0, 1))
    bottom, right = _TOP + _HEIGHT, _LEFT + _WIDTH

    def text(content: str, x: float, y: float, anchor: str, turn: int = 0) -> str:
        place = f"translate({x} {y}) rotate({turn})"
        return f'<text transform="{place}" text-anchor="{anchor}">{escape(content)}</text>'

    return (
        f'<svg width="{right + 8}" height="{bottom + 42}" font-size="12" fill="currentColor" role="img">'
        f'<path d="M{_LEFT} {_TOP}V{bottom}H{right}" fill="none" stroke="#98a2b3"/>'
        f'<g fill="#2563eb">{"".join(dots.values())}</g>'
        f'<circle cx="{pixels[0, 0]}" cy="{pixels[0, 1]}" r="7" fill="none" stroke="currentColor"/>'
        + text(across[0], _LEFT + 8, bottom + 16, "start")
        + text(across[1], right - 8, bottom + 16, "end")
        + text(up[0], _LEFT - 6, bottom - 6, "end")
        + text(up[1], _LEFT - 6, _TOP + 14, "end")
        + text(labels[0], _LEFT + _WIDTH / 2, bottom + 34, "middle")
        + text(labels[1], 14, _TOP + _HEIGHT / 2, "middle", -90)
        + "</svg>"
    )
