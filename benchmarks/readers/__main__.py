"""The table reader on generated tables, beside the first release, and on large files.

    python -m benchmarks.readers [--tables N] [--first-seed N] [--only truth|speed]

The exit code is 1 if a number is wrong, one that the release read is lost, or 2% of clear tables are refused.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.readers import speed
from benchmarks.readers.generator import Sample
from benchmarks.readers.release import is_for_release, read_with, unpack_release
from benchmarks.readers.trial import is_clear, read_samples, verdict

BATCH = 5000
"""Files that are on disk at once."""


def check_truth(seeds: range, release: Path, folder: Path) -> bool:
    """Print how the generated tables were read, and return whether the reader kept its promises."""
    counts: Counter[str] = Counter()
    faults: dict[str, list[int]] = {"wrong": [], "read rightly by the release only": []}
    for start in range(0, len(seeds), BATCH):
        shared: list[tuple[int, Sample, str, Path]] = []
        for seed, case, outcome in read_samples(seeds[start : start + BATCH]):
            result = verdict(case.value, outcome.value)
            counts.update([result, *["right, with a warning"] * (result == "right" and bool(outcome.notes))])
            counts.update(["clear", *["clear, but refused"] * (result == "refused")] * is_clear(case))
            faults["wrong"] += [seed] * (result == "wrong")
            if is_for_release(case.entry):
                (path := folder / str(len(shared))).write_bytes(case.content)
                shared.append((seed, case, result, path))
        earlier = read_with(release, [(path, case.entry) for _, case, _, path in shared])
        for (seed, case, result, _), old in zip(shared, earlier, strict=True):
            old_result = verdict(case.value, old.value)
            counts[f"the release, on entries that it accepts: {old_result}"] += 1
            if old_result == "right" != result:
                # The release can miss a cut line by dropping rows, and still hit the value.
                if result == "refused" and case.is_ambiguous:
                    counts["cut files that the release read, and that are refused"] += 1
                else:
                    faults["read rightly by the release only"].append(seed)
    for name, count in sorted(counts.items()):
        print(f"{name}: {count:,}")
    for name, found in faults.items():
        print(f"seeds {name}: {found[:30] or 'none'}")
    share = counts["clear, but refused"] / counts["clear"]
    print(f"clear tables refused: {share:.3%}")
    return share < 0.02 and not any(faults.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", choices=["truth", "speed"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = unpack_release(folder / "release")
        seeds = range(options.first_seed, options.first_seed + options.tables)
        is_sound = options.only == "speed" or check_truth(seeds, release, folder)
        if options.only != "truth":
            header = [f"{speed.ROWS:,} rows", "CPU s", "release", "ratio", "peak kB"]
            for title, *figures in [header, *speed.measure(release, folder)]:
                print(title.ljust(32) + "".join(figure.rjust(9) for figure in figures))
    sys.exit(0 if is_sound else 1)


if __name__ == "__main__":
    main()
