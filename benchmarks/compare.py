"""Compares the working tree's guided search with a commit's, on fixed problems with paired seeds.

The gap is 1 - score + 0.003, as a geometric mean at three quarters of the budget and at its end. Unlike the
score, it shows changes on a problem that is nearly solved. A ratio below 1 means that the new code is better.
Every range is a 95% interval from the differences between pairs of runs with the same seed.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".compare_cache"
LEAST_GAP = 0.003
"""Added to each gap, since a hundred points can't cover a front more closely than about this."""


@dataclass(frozen=True)
class Case:
    size: str
    problem: str
    budget: int
    slots: int
    seeds: int

    def __str__(self) -> str:
        return f"{self.problem}, {self.budget}" + (f" on {self.slots} slots" if self.slots > 1 else "")


CASES = [
    *(Case("large", name, 160, 1, 4) for name in ("cs1", "ct2", "tower", "network", "reactor")),
    *(Case("large", name, 200, 32, 4) for name in ("ct1", "reactor")),
    *(Case("small", name, 80, 1, 6) for name in ("zdt3", "dtlz2", "osyczka", "truss", "boom", "cliff")),
    *(Case("small", name, 80, 1, 6) for name in ("laminate", "tank")),
    *(Case("small", name, 160, 32, 6) for name in ("welded", "zdt1")),
]


class Code:
    """A frozen copy of the package, so that editing can go on. Its runs are cached by its contents."""

    def __init__(self, folder: Path, commit: str | None) -> None:
        self._folder = folder
        if commit is None:
            shutil.copytree(ROOT / "mpp_dist", folder / "mpp_dist", ignore=shutil.ignore_patterns("*.pyc"))
        else:
            archive = folder.with_suffix(".zip")
            subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, commit, "mpp_dist"], check=True)
            shutil.unpack_archive(archive, folder)
        sources = b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))
        self._cache = CACHE / hashlib.sha256(sources).hexdigest()[:12]
        self._cache.mkdir(parents=True, exist_ok=True)

    def runs(self, case: Case, seeds: Sequence[int]) -> list[dict]:
        paths = {seed: self._cache / f"{case.problem}-{case.budget}-{case.slots}-{seed}" for seed in seeds}
        if missing := [seed for seed, path in paths.items() if not path.exists()]:
            job = json.dumps([case.problem, case.budget, case.slots, missing])
            script = f"from benchmarks.compare import print_runs; print_runs(*{job})"
            environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(self._folder), str(ROOT)])}
            environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            lines = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment, text=True)
            for seed, line in zip(missing, lines.splitlines(), strict=True):
                paths[seed].write_text(line)
        return [json.loads(path.read_text()) for path in paths.values()]


def print_runs(problem: str, budget: int, slots: int, seeds: list[int]) -> None:
    """Print a line of JSON for each seed. This runs in a process that imports one `Code`."""
    from benchmarks.guided import actuators, awkward, large, problems
    from benchmarks.guided.scoring import reference_front

    tasks = problems.MAIN + awkward.AWKWARD + large.LARGE + actuators.ACTUATORS
    (task,) = (each for each in tasks if each.name == problem)
    for seed in seeds:
        began = time.process_time()
        history = task.optimize(budget, seed, slots)
        costs, front = task.feasible_costs(history), reference_front(task)
        record = {
            "scores": [front.score(costs[:count]) for count in (3 * budget // 4, budget)],
            "seconds": time.process_time() - began,
            "digest": hashlib.sha256(repr(history).encode()).hexdigest(),
        }
        print(json.dumps(record))


def paired_runs(old: Code, new: Code, case: Case, first_seed: int) -> list[tuple[dict, dict]]:
    """Return the old and the new run of each seed, or nothing if the first seed's proposals are identical."""
    seeds = range(first_seed, first_seed + case.seeds)
    if old.runs(case, seeds[:1])[0]["digest"] == new.runs(case, seeds[:1])[0]["digest"]:
        return []
    return list(zip(old.runs(case, seeds), new.runs(case, seeds), strict=True))


def mean_and_margin(differences: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Return the mean of the problems' mean differences, and half the width of its 95% interval.

    The problems are fixed, so only the seeds vary. The degrees of freedom are Welch and Satterthwaite's.
    """
    from scipy.stats import t

    counts = np.array([len(each) for each in differences])
    variances = np.array([np.var(each, ddof=1) for each in differences]) / counts + 1e-30
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    margin = t.ppf(0.975, freedom) * np.sqrt(variances.sum()) / len(counts)
    return float(np.mean([np.mean(each) for each in differences])), float(margin)


def row(title: str, problems: Sequence[Sequence[tuple[dict, dict]]]) -> str:
    if not problems:
        return f"{title:<28}identical proposals"

    def change(figure):
        return mean_and_margin([[figure(new) - figure(old) for old, new in pairs] for pairs in problems])

    before = np.mean([np.mean([old["scores"][-1] for old, _ in pairs]) for pairs in problems])
    score, score_margin = change(lambda run: run["scores"][-1])
    gap, margin = change(lambda run: np.log(np.maximum(1 - np.array(run["scores"]), 0) + LEAST_GAP).mean())
    ratio, low, high = np.exp([gap, gap - margin, gap + margin])
    cpu = np.exp(change(lambda run: np.log(run["seconds"]))[0])
    verdict = "worse" if low > 1 else "better" if high < 1 else ""
    return (
        f"{title:<28}{before:.3f}   {score:+.3f} ± {score_margin:.3f}   "
        f"{ratio:.2f} ({low:.2f} to {high:.2f})   {cpu:.2f}  {verdict}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("commit", help="the commit to compare with")
    parser.add_argument("--new", metavar="COMMIT", help="measure this commit in place of the working tree")
    parser.add_argument("--only", choices=["small", "large"], help="measure problems of this size only")
    parser.add_argument("--first-seed", type=int, default=31, help="choose another for fresh seeds")
    parser.add_argument(
        "--seeds", type=int, choices=range(2, 101), metavar="N", help="seeds for each problem"
    )
    options = parser.parse_args()
    cases = [replace(c, seeds=options.seeds or c.seeds) for c in CASES if options.only in (None, c.size)]
    print(f"{'problem, simulations':<28}score   change           gap ratio             CPU ratio")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        old, new = Code(Path(folder, "old"), options.commit), Code(Path(folder, "new"), options.new)
        by_size: dict[str, list] = {}
        results = pool.map(lambda case: paired_runs(old, new, case, options.first_seed), cases)
        for case, pairs in zip(cases, results, strict=True):
            changed = [pairs] if pairs else []
            by_size.setdefault(case.size, []).extend(changed)
            print(row(str(case), changed), flush=True)
    for size, problems in by_size.items():
        print(row(f"all {size} problems", problems))


if __name__ == "__main__":
    main()
