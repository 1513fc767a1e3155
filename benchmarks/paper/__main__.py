"""Run what is not cached yet, then rewrite the tables and pictures of docs/background/paper.md."""

import re
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper import figures, speed
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.runs import result
from benchmarks.paper.tables import tables

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".paper_cache"
PAGE = ROOT / "docs" / "background" / "paper.md"


def main():
    # First, while the heap is small: the garbage collector's time grows with it.
    print("timing", file=sys.stderr)
    times = speed.measure()
    results = {}
    for number, experiment in enumerate(EXPERIMENTS, 1):
        print(f"{number}/{len(EXPERIMENTS)} {experiment.name}, {experiment.variant}", file=sys.stderr)
        seeds = range(1, experiment.seeds + 1)
        results[experiment.name, experiment.variant] = [result(experiment, seed, CACHE) for seed in seeds]
    figures.draw(results, ROOT / "docs" / "images" / "paper")
    written = tables(results, times)
    page = re.sub(
        r"<!-- make paper: (.+?) -->.*?<!-- end -->",
        lambda place: f"<!-- make paper: {place[1]} -->\n{written[place[1]]}\n<!-- end -->",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    PAGE.write_text(page, encoding="utf-8")
    print(PAGE)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
