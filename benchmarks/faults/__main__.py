import argparse
import dataclasses
import functools
import os
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.faults.ordeal import ordeal

parser = argparse.ArgumentParser(prog="python -m benchmarks.faults")
parser.add_argument("--faults", type=int, default=102)
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
if os.geteuid() != 0:
    sys.exit("The fault benchmark mounts a small tmpfs to fill, so run it as root.")

folder = Path(tempfile.mkdtemp(prefix="mpp-faults-"))
verdict = ordeal(folder, faults=options.faults, seed=options.seed, say=functools.partial(print, flush=True))
for name, value in dataclasses.asdict(verdict).items():
    print(f"{name.replace('_', ' ')}: {value}")
if not verdict.passed:
    sys.exit(f"failed; the logs are in {folder}")
shutil.rmtree(folder)
