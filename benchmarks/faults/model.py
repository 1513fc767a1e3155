"""A simulation that bears witness: as it starts, it looks whether its outcome was already safe anywhere."""

import contextlib
import os
import random
import time
from pathlib import Path


def simulate(design):
    site, trial = Path(os.environ["FAULT_SITE"]), os.environ["MPP_TRIAL_ID"]
    # Disks first: an outcome leaves them only after it has entered the journal.
    stored = any(
        any(site.glob(f"{disk}/store/outcomes/{trial}.json")) for disk in ("disks/*/*", "volume/run")
    )
    journalled = False
    with contextlib.suppress(FileNotFoundError):  # A fault may have deleted it.
        journal = (site / "volume/run/journal.jsonl").read_bytes()
        journalled = f'"type":"outcome","id":{trial},'.encode() in journal
    with (site / "witness.log").open("a") as log:
        log.write(f"{'repeat' if stored or journalled else 'start'} {trial}\n")
    time.sleep(random.uniform(0.05, 1.5))
    return outputs_of(design)


def outputs_of(design):
    return {"f": design["x"], "g": (1 + design["y"]) * (1 - design["x"] ** 0.5)}
