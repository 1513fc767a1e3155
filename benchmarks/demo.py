"""Optimises the ten-bar truss with MPP and with the default search, and prints what each took and found."""

import subprocess
import sys
import time
from pathlib import Path

import moocore
import numpy as np

import mpp_dist as mpp

STUDY = Path(__file__).parents[1] / "workers" / "truss" / "study.toml"
RUNS = {"paper": ("MPP, as published", 1000), "guided": ("guided, the default", 100)}


def main(folder: Path) -> None:
    seconds, fronts = {}, {}
    for method, (_, budget) in RUNS.items():
        command = ["run", STUDY, "--method", method, "--budget", str(budget), "--dir", folder / method]
        began = time.monotonic()
        subprocess.run([sys.executable, "-m", "mpp_dist", *command], check=True)
        seconds[method], result = time.monotonic() - began, mpp.load(folder / method)
        fronts[method] = result.problem.costs(result.front)
        print()
    joint = moocore.filter_dominated(np.vstack(list(fronts.values())))
    reference = joint.max(axis=0) + 0.1 * np.ptp(joint, axis=0)
    print(f"{'search':<21}simulations  seconds  designs  lightest, lb  stiffest, in  hypervolume")
    for method, (title, budget) in RUNS.items():
        weight, displacement = fronts[method].min(axis=0)
        share = moocore.hypervolume(fronts[method], ref=reference) / moocore.hypervolume(joint, ref=reference)
        took = f"{budget:>11,}{seconds[method]:>9.0f}"
        print(f"{title:<21}{took}{len(fronts[method]):>9}{weight:>14,.0f}{displacement:>14.3f}{share:>13.0%}")
    print(
        "\nThe designs are those on each front, and the hypervolume is a share of the two fronts' together."
    )
    print(f"For a picture, run: .venv/bin/mpp report {folder / 'guided'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
