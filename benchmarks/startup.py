"""The wall time of a run of two trials, in the working tree and at a commit.

Both run the truss with its default settings, in turns, under this interpreter and with compiled bytecode.
"""

import argparse
import compileall
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent


def check_out(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "mpp_dist", "workers/truss"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def measure(tree: Path, directory: Path) -> tuple[float, float]:
    """Return the wall and CPU seconds of one run of the package in `tree`."""

    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command = [
        sys.executable,
        "-m",
        "mpp_dist",
        "run",
        "workers/truss",
        "--budget",
        "2",
        "--dir",
        str(directory),
    ]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    began, used = time.perf_counter(), cpu_seconds()
    subprocess.run(command, cwd=tree, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began, cpu_seconds() - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--pairs", type=int, default=10)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trees = {given.commit: check_out(given.commit, Path(folder, "commit")), "working tree": ROOT}
        times: dict[str, list[tuple[float, float]]] = {name: [] for name in trees}
        for tree in trees.values():
            compileall.compile_dir(tree / "mpp_dist", quiet=1)
        for pair in range(given.pairs + 1):
            for name in sorted(trees, reverse=pair % 2 == 1):
                measured = measure(trees[name], Path(tempfile.mkdtemp(dir=folder)))
                if pair:  # The first pair only fills the disk's cache.
                    times[name].append(measured)
    for name, measured_times in times.items():
        wall, cpu = map(statistics.median, zip(*measured_times, strict=True))
        print(f"{name}: {wall:.2f} s wall, {cpu:.2f} s CPU")
    ratios = sorted(new[0] / old[0] for old, new in zip(*times.values(), strict=True))
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f} in {len(ratios)} pairs"
    print(f"ratio of wall times: {statistics.median(ratios):.2f} ({spread})")


if __name__ == "__main__":
    main()
