"""Simulates whatever results/ lacks, and writes the fronts into docs/background/su2.md."""

import argparse
from pathlib import Path

import moocore
import numpy as np

from benchmarks.su2 import runs
from benchmarks.su2.figure import COUNTS, draw_fronts, front

DOCS = Path(__file__).parents[2] / "docs"
PAGE = Path("background", "su2.md")
HEADING = "\n## The fronts\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.su2", description=__doc__)
    parser.add_argument("--budget", type=int, default=150, help="simulations for both searches")
    parser.add_argument("--peer-budget", type=int, default=1000, help="simulations for NSGA-II's long run")
    parser.add_argument("--peer-only", action="store_true", help="run NSGA-II, and draw nothing")
    parser.add_argument("--docs", type=Path, default=DOCS, help="write the page and the picture there")
    options = parser.parse_args()
    if not 0 < options.budget < options.peer_budget:
        parser.error("--budget must be above zero and below --peer-budget")

    peer = runs.nsga2(options.peer_budget)
    if options.peer_only:
        return
    histories = {
        f"mpp-dist after {options.budget:,}": runs.guided(options.budget),
        f"NSGA-II after {options.budget:,}": peer[: options.budget],
        f"NSGA-II after {options.peer_budget:,}": peer,
    }
    fronts = {label: front(history) for label, history in histories.items()}
    for folder in ("images", "background"):
        (options.docs / folder).mkdir(parents=True, exist_ok=True)
    draw_fronts(fronts, options.docs / "images" / "su2.png")
    text = (DOCS / PAGE).read_text(encoding="utf-8").partition(HEADING)[0]
    text += f"{HEADING}\n![The three fronts](../images/su2.png)\n\n{table(histories, fronts)}"
    (options.docs / PAGE).write_text(text, encoding="utf-8")
    print(f"Wrote {options.docs / PAGE}")


def table(histories: dict[str, runs.History], fronts: dict[str, np.ndarray]) -> str:
    joint = moocore.filter_dominated(np.vstack(list(fronts.values())))
    reference = joint.max(axis=0) + 0.1 * np.ptp(joint, axis=0)
    whole = moocore.hypervolume(joint, ref=reference)
    lines = [
        "| search | failed | on the front | least drag (counts) | most area | share of joint hypervolume |",
        "|---|---|---|---|---|---|",
    ]
    for label, costs in fronts.items():
        cells = ["none", "none", "0"]
        if len(costs):
            share = moocore.hypervolume(costs, ref=reference) / whole if whole else np.nan
            cells = [f"{COUNTS * costs[0, 0]:.1f}", f"{-costs[-1, 1]:.4f}", f"{share:.2f}"]
        lines.append(f"| {label} | {histories[label].count(None)} | {len(costs)} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    main()
