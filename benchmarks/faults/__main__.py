"""Runs seeded ordeals until they add up to a number of faults, and prints the totals.

Each ordeal's verdict is kept in a folder, so a measurement can be stopped and continued, or be shared by
several processes that are given different seeds.
"""

import argparse
import dataclasses
import itertools
import json
import os
import shutil
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.faults.ordeal import HARMS, ordeal
from benchmarks.faults.slurm import SlurmSite
from benchmarks.faults.staged import StagedSite
from benchmarks.faults.standing import StandingSite

FAULTS = {"staged": 300, "plain": 1000}

parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
parser.add_argument("--study", choices=FAULTS, help="run only this one")
parser.add_argument("--faults", type=int, help=f"how many faults each study gets; by default {FAULTS}")
parser.add_argument("--each", type=int, default=100, help="how many faults one ordeal has")
parser.add_argument("--seeds", type=int, nargs="+", help="even ones run the plain study on Slurm")
parser.add_argument("--verdicts", type=Path, default=Path("runs/faults"), help="remove it to measure anew")
options = parser.parse_args()
if os.geteuid() != 0:
    sys.exit("The fault benchmark makes mounts and network namespaces, so run it as root.")
# An ordeal must unmount its disks and end its daemons, also when it is told to stop.
signal.signal(signal.SIGTERM, signal.default_int_handler)


def verdicts(study: str) -> dict[int, dict]:
    return {int(path.stem): json.loads(path.read_text()) for path in options.verdicts.glob(f"{study}/*.json")}


def run_ordeal(study: str, seed: int) -> None:
    folder = Path(tempfile.mkdtemp(prefix=f"mpp-faults-{seed}-"))
    site = (StagedSite if study == "staged" else StandingSite if seed % 2 else SlurmSite)(folder)
    verdict = ordeal(
        site, faults=options.each, seed=seed, say=lambda text: print(f"seed {seed}: {text}", flush=True)
    )
    (options.verdicts / study / f"{seed}.json").write_text(json.dumps(dataclasses.asdict(verdict)))
    if verdict.passed:
        shutil.rmtree(folder)
    else:
        print(f"seed {seed} failed: {verdict}\nIts logs are in {folder}", flush=True)


def measure(study: str) -> bool:
    """Run a study's ordeals, and print their totals. Return whether the faults did any harm."""
    (options.verdicts / study).mkdir(parents=True, exist_ok=True)
    wanted = FAULTS[study] if options.faults is None else options.faults
    for seed in options.seeds or itertools.count(1):
        if sum(sum(each["faults"].values()) for each in verdicts(study).values()) >= wanted:
            break
        if seed not in verdicts(study):
            run_ordeal(study, seed)

    faults, totals = Counter[str](), Counter[str]()
    for verdict in verdicts(study).values():
        faults.update(verdict.pop("faults"))
        totals.update(verdict)
    seeds = ", ".join(map(str, sorted(verdicts(study))))
    print(f"\nThe {study} study: {faults.total():,} faults, with the seeds {seeds}")
    for name, count in faults.most_common():
        print(f"  {name}: {count:,}")
    for name, count in totals.items():
        print(f"{name.replace('_', ' ')}: {count:,}")
    return any(totals[name] for name in HARMS)


harmed = [measure(study) for study in ([options.study] if options.study else FAULTS)]
sys.exit(any(harmed))
