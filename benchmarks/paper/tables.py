"""The tables of docs/background/paper.md. `results` maps a problem and a variant to each seed's run."""

import platform
import re
from pathlib import Path

import numpy as np
import pymoo
from scipy.stats import mannwhitneyu

from benchmarks.paper import speed
from benchmarks.paper.experiments import (
    CONSTRAINED,
    FEATURE_PROBLEMS,
    PUBLISHED_MPP,
    PUBLISHED_NSGA2,
    SECTIONED,
    THREE_OBJECTIVES,
    TITLES,
    TWO_OBJECTIVES,
    Experiment,
)
from benchmarks.paper.runs import TRUE_POINTS
from mpp_dist.benchmarks import delta, gamma, hypervolume_share, igd_plus

_COLUMNS = {
    "clip": "ours, clipping",
    "reflect": "ours, reflecting",
    "async": "ours, `async`",
    "nsga2": "pymoo NSGA-II",
}
_SIGNIFICANCE = 0.05


def tables(results, times):
    return {
        "gamma": _table_3(results, gamma, column=0, digits=4),
        "delta": _table_3(results, delta, column=1, digits=2),
        "shifted": _shifted(results),
        "three objectives": _three_objectives(results),
        "constrained": _constrained(results),
        "sections": _effects(results, [(name, "sections") for name in SECTIONED]),
        **{
            variant: _effects(results, [(name, variant) for name in FEATURE_PROBLEMS])
            for variant in ("killing", "relocation", "normalize")
        },
        "speed": _speed(times),
    }


def _markdown(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def _quartiles(values, digits):
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{median:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def _archives(results, name, variant, indicator, points=500):
    front = Experiment(name, variant).benchmark.front(points)
    return [indicator(run["archive"], front) for run in results[name, variant]]


def _of(results, name, variant, key):
    return [run[key] for run in results[name, variant]]


def _table_3(results, indicator, column, digits):
    rows, wins = [], dict.fromkeys(_COLUMNS, 0)
    for name in TWO_OBJECTIVES:
        published = PUBLISHED_MPP[name][column]
        quoted = f"{PUBLISHED_NSGA2[name][column]:.{digits}f}" if name in PUBLISHED_NSGA2 else ""
        row = [TITLES[name], f"{published:.{digits}f}", quoted]
        for variant in _COLUMNS:
            scores = _archives(results, name, variant, indicator)
            level = np.median(scores) <= published
            wins[variant] += level
            row.append(_quartiles(scores, digits) + ("" if level else " ✗"))
        rows.append(row)
    rows.append(
        ["at or below the paper's MPP", "", "", *(f"{count} of {len(rows)}" for count in wins.values())]
    )
    return _markdown(["problem", "paper's MPP", "paper's NSGA-II", *_COLUMNS.values()], rows)


def _shifted(results):
    variants = ("clip", "reflect", "nsga2")
    rows = [
        [TITLES[name], *(_quartiles(_archives(results, name, variant, gamma), 4) for variant in variants)]
        for name in ("zdt1", "shifted_zdt1")
    ]
    return _markdown(["γ", *(_COLUMNS[variant] for variant in variants)], rows)


def _three_objectives(results):
    rows = [
        [
            TITLES[name],
            label,
            _quartiles(_archives(results, name, variant, gamma, TRUE_POINTS), 4),
            _quartiles(_archives(results, name, variant, igd_plus, TRUE_POINTS), 4),
            _quartiles(_of(results, name, variant, "share"), 3),
        ]
        for name in THREE_OBJECTIVES
        for variant, label in (
            ("clip", "ours"),
            ("sections", "ours, 3 sections"),
            ("nsga2", _COLUMNS["nsga2"]),
        )
    ]
    return _markdown(["problem", "algorithm", "γ", "IGD+", "front's share"], rows)


def _constrained(results):
    rows = [
        [
            TITLES[name],
            _quartiles(shares := _of(results, name, "clip", "share"), 3),
            f"{min(shares):.3f}",
            f"{np.median(_archives(results, name, 'clip', hypervolume_share, TRUE_POINTS)):.3f}",
            str(sum(sum(_of(results, name, variant, "infeasible")) for variant in ("clip", "sections"))),
            _quartiles(peer := _of(results, name, "nsga2", "share"), 3),
            f"{min(peer):.3f}",
        ]
        for name in CONSTRAINED
    ]
    header = ["problem", "front's share", "worst seed", "archive's share", "infeasible points"]
    return _markdown([*header, _COLUMNS["nsga2"], "worst seed"], rows)


def _change(before, after, digits, *, higher_is_better):
    """Return both medians, marked where a Mann-Whitney test tells the seeds' values apart."""
    text = f"{np.median(before):.{digits}f} → {np.median(after):.{digits}f}"
    test = mannwhitneyu(after, before)
    if not test.pvalue < _SIGNIFICANCE:
        return text
    rose = test.statistic > len(before) * len(after) / 2
    return f"{text} {'**better**' if rose == higher_is_better else '**worse**'}"


def _effects(results, experiments):
    rows = []
    for name, variant in experiments:
        sections = Experiment(name, variant).settings["sections"]
        row = [TITLES[name] + (f", {sections} sections" if sections else "")]
        for key in ("early_share", "share"):
            row.append(
                _change(*(_of(results, name, v, key) for v in ("clip", variant)), 3, higher_is_better=True)
            )
        scores = (_archives(results, name, v, igd_plus, TRUE_POINTS) for v in ("clip", variant))
        rows.append([*row, _change(*scores, 4, higher_is_better=False)])
    return _markdown(
        ["problem", "share at a fifth of the budget", "share at the end", "archive's IGD+"], rows
    )


def _speed(times):
    short, long = times["short"], times["long"]
    rows = [[_COLUMNS["nsga2"], f"{short['nsga2']:.1f} s", "1", "", ""]]
    for name in speed.SCHEDULES:
        ratio, growth = short[name] / short["nsga2"], long[name] / short[name]
        rows.append(
            [
                f"ours, `{name}`",
                f"{short[name]:.1f} s",
                f"{ratio:.1f}",
                f"{long[name]:.0f} s",
                f"{growth:.1f}",
            ]
        )
    header = [
        "",
        f"{speed.BUDGET:,} evaluations",
        "× NSGA-II",
        f"{10 * speed.BUDGET:,}",
        f"× {speed.BUDGET:,}",
    ]
    return (
        f"{_markdown(header, rows)}\n\n"
        f"Measured on {_processor()}, with Python {platform.python_version()}, numpy {np.__version__} "
        f"and pymoo {pymoo.__version__}."
    )


def _processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*:\s*(.+)", info.read_text()) if info.exists() else None
    return f"one core of {named[1] if named else platform.machine()}"
