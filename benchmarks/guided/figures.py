"""Draws the curves of docs/background/benchmarks.md."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np

from benchmarks.guided.runs import MARKS, Contender
from benchmarks.guided.task import Task

COLOURS = {
    "guided": "#0b5fa5",
    "paper": "#56b4e9",
    "nsga2-20": "#d55e00",
    "nsga2-100": "#e69f00",
    "optuna-tpe": "#009e73",
    "optuna-gp": "#cc79a7",
}


def draw_curves(tasks: Sequence[Task], contenders: Sequence[Contender], path: Path) -> None:
    """Draw each median in a band from the worst seed to the best, on a scale that stretches near 1."""
    matplotlib.use("agg")
    from matplotlib import pyplot

    rows = -(-len(tasks) // 3)
    figure, panels = pyplot.subplots(
        rows, 3, figsize=(11, 2.6 * rows + 0.6), sharey=True, layout="constrained"
    )
    for panel, task in zip(panels.flat, tasks, strict=True):
        for contender in contenders:
            scores = contender.column(task, "scores").clip(max=0.999)
            marks, colour = MARKS[: scores.shape[1]], COLOURS[contender.name]
            width = 2.4 if contender.title == "guided" else 1.3
            panel.plot(marks, np.median(scores, axis=0), color=colour, linewidth=width, label=contender.title)
            panel.fill_between(marks, scores.min(axis=0), scores.max(axis=0), color=colour, alpha=0.12, lw=0)
        panel.set_title(task.title, fontsize=10)
        panel.set_xscale("log")
        panel.set_yscale("function", functions=(lambda s: -np.log(1.01 - s), lambda y: 1.01 - np.exp(-y)))
        panel.set_ylim(0, 1)
        panel.set_yticks([0, 0.5, 0.8, 0.9, 0.95, 0.99, 1], ["0", ".5", ".8", ".9", ".95", ".99", "1"])
        panel.set_xticks([30, 100, 300, 1000, 3000, 10_000], ["30", "100", "300", "1k", "3k", "10k"])
        panel.grid(alpha=0.25)
    figure.supxlabel("simulations", fontsize=10)
    figure.supylabel("share of the true front's hypervolume", fontsize=10)
    handles, labels = panels.flat[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)
