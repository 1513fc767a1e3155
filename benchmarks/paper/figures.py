"""Draws the pictures of docs/background/paper.md, and the lattice of algorithm.md."""

import io

import moocore
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from benchmarks.paper.experiments import CONSTRAINED, THREE_OBJECTIVES, TITLES, TWO_OBJECTIVES, Experiment
from mpp_dist.benchmarks import BENCHMARKS

_UNITED_RUNS = 5
_TRUE = {"color": "0.65", "s": 3, "linewidths": 0, "label": "true front"}
_BLUE, _ORANGE = "#0b62a4", "#d9660b"


def draw(results, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in {
        "two-objectives": _two_objectives(results),
        "three-objectives": _three_objectives(results),
        "constrained": _constrained(results),
        "progress": _progress(results),
        "lattice": _lattice(),
    }.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, dpi=90)
        # A palette makes the file a third of the size.
        Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
            folder / f"{name}.png", optimize=True
        )


def _union(runs):
    """What the paper plots: the non-dominated points of the first five runs' archives."""
    return moocore.filter_dominated(np.vstack([run["archive"] for run in runs[:_UNITED_RUNS]]))


def _title(name, variant):
    sections = Experiment(name, variant).settings["sections"]
    return TITLES[name] + (f", {sections} sections" if sections else "")


def _plane(axes, name, title):
    axes.scatter(*BENCHMARKS[name].front(2000).T, **_TRUE | {"s": 30 if name == "zdt5" else 3})
    axes.set(title=title, xlabel="$f_1$", ylabel="$f_2$")


def _fronts(results, panels, rows, width):
    figure = Figure((width, 2.9 * rows), layout="constrained")
    for axes, (name, variant) in zip(figure.subplots(rows, len(panels) // rows).flat, panels, strict=True):
        _plane(axes, name, _title(name, variant))
        color = _ORANGE if variant == "sections" else _BLUE
        axes.scatter(*_union(results[name, variant]).T, s=7, color=color, linewidths=0, label="MPP")
    figure.axes[0].legend(markerscale=2)
    return figure


def _two_objectives(results):
    return _fronts(results, [(name, "clip") for name in TWO_OBJECTIVES], rows=2, width=12)


def _constrained(results):
    panels = [(name, variant) for variant in ("clip", "sections") for name in CONSTRAINED]
    return _fronts(results, panels, rows=2, width=14)


def _three_objectives(results):
    figure = Figure((13, 6.2))
    figure.subplots_adjust(left=0.03, right=0.97, bottom=0.02, top=0.95, wspace=0.12, hspace=0)
    grid = figure.subplots(
        2, 4, subplot_kw={"projection": "3d", "proj_type": "ortho", "computed_zorder": False}
    )
    panels = [(name, variant) for name in THREE_OBJECTIVES for variant in ("clip", "sections")]
    for column, (name, variant) in enumerate(panels):
        # Face on, to show the spread, and edge on, to show the distance.
        for axes, view in zip(grid[:, column], ((25, 45), (0, -45)), strict=True):
            color = _ORANGE if variant == "sections" else _BLUE
            axes.scatter(*BENCHMARKS[name].front(1500).T, depthshade=False, **_TRUE)
            axes.scatter(*_union(results[name, variant]).T, s=9, color=color, linewidths=0, depthshade=False)
            axes.view_init(*view)
            limits = (0, 1.1 * BENCHMARKS[name].front().max())
            axes.set(xlabel="$f_1$", ylabel="$f_2$", zlabel="$f_3$", xlim=limits, ylim=limits, zlim=limits)
            axes.set_box_aspect(None, zoom=0.92)
            axes.locator_params(nbins=3)
        grid[1, column].set(xlabel="", ylabel="", zlabel="", xticks=[], yticks=[])
        grid[0, column].set_title(_title(name, variant))
    return figure


def _progress(results):
    figure = Figure((14, 4.4), layout="constrained")
    panels = (("zdt3", "sections"), ("zdt3", "clip"), ("osyczka", "clip"))
    for axes, (name, variant) in zip(figure.subplots(1, 3), panels, strict=True):
        _plane(axes, name, _title(name, variant))
        marks = results[name, variant][0]["prey"]
        colors = colormaps["viridis_r"](np.linspace(0.08, 1, len(marks)))
        for stage, ((spent, prey), color) in enumerate(zip(marks.items(), colors, strict=True)):
            costs, feasible = np.array(prey["costs"]), np.array(prey["feasible"])
            label = f"iterp {stage}" if variant == "sections" else f"{int(spent):,} evaluations"
            if not feasible.all():
                label += f", {(~feasible).sum()} infeasible (×)"
                axes.scatter(*costs[~feasible].T, s=14, color=color, marker="x", linewidths=0.8)
            axes.scatter(*costs[feasible].T, s=14, color=color, linewidths=0, label=label)
        axes.locator_params(nbins=6)
        axes.legend(fontsize="small")
    return figure


def _lattice():
    rows, columns = 4, 5
    figure = Figure((7.6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(aspect="equal", xlim=(-0.7, 9.2), ylim=(rows - 0.3, -0.7))
    axes.axis("off")
    axes.hlines(range(rows), -0.5, columns - 0.5, color="0.8", zorder=0)
    axes.vlines(range(columns), -0.5, rows - 0.5, color="0.8", zorder=0)
    for x, y, width in ((1, 0, 1), (4, 2, 0.5), (-0.5, 2, 0.5)):
        axes.add_patch(Rectangle((x, y), width, 1, color="#fde9d7", zorder=-1))
    parents, victims = [(1, 0), (2, 1), (4, 2), (0, 2)], [(2, 0), (0, 3)]
    others = [(x, y) for x in range(columns) for y in range(rows) if (x, y) not in parents + victims]
    axes.scatter(*zip(*others, strict=True), s=70, color="0.55", label="prey: an evaluated design")
    axes.scatter([1.5, 4.42], [0.5, 2.5], s=200, color=_ORANGE, marker="*", label="predator, in its locality")
    axes.scatter(*zip(*parents, strict=True), s=110, color=_BLUE, label="the two strongest: parents")
    axes.scatter(*zip(*victims, strict=True), s=130, color="black", marker="X", label="the weakest: victim")
    axes.legend(loc="center right", frameon=False, labelspacing=1.3, title="Opposite edges are joined.")
    return figure
