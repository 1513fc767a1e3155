"""A mesher, a solver and a last stage that gathers. Each passes its numbers on in files, and bears witness.

A task returns a label that says what it computed, whatever id the run gave it. As it starts, it looks
whether an outcome with that label was already safe anywhere.
"""

import contextlib
import os
import random
import time
from pathlib import Path

LOADS = {"takeoff": 3, "cruise": 1, "landing": 2}
HEAVIEST = 7


def mesh(design):
    label = _begin(f"mesh/{design['cells']}")
    Path("mesh.txt").write_text(str(design["cells"]))
    return _end(label) | {"mass": mass_of(design["cells"])}


def solve(design):
    label = _begin(f"solve/{os.environ['MPP_TRIAL_ID']}/{design['load']}")
    stress = stress_of(design, int(Path("mesh.txt").read_text()), design["mass"], design["load"])
    with Path("stress.txt").open("a") as file:  # An earlier attempt's file would show as a second number.
        file.write(f"{stress!r} ")
    return _end(label) | {"stress": stress}


def gather(design):
    label = _begin(f"gather/{os.environ['MPP_TRIAL_ID']}")
    stresses = [float(Path(point, "stress.txt").read_text()) for point in LOADS]
    return _end(label) | {"f": design["x"], "g": max(stresses), "read": stresses, "given": design["stress"]}


def mass_of(cells):
    """Return a mass that jumps about, so that the search never learns to avoid the screen."""
    return cells * 7 % 10


def stress_of(design, cells, mass, load):
    return load * (1 + design["y"]) * (2 - design["x"] ** 0.5) + (cells % 13 + mass) / 1000


def expected(trial_id, design):
    """Return the status of an undisturbed evaluation, and the outputs that it must have."""
    cells = design["cells"]
    outputs = {"mass": (mass := mass_of(cells)), "mesh_label": f"mesh/{cells}"}
    if mass > HEAVIEST:
        return "screened", outputs
    stresses = [stress_of(design, cells, mass, load) for load in LOADS.values()]
    labels = [f"solve/{trial_id}/{load}" for load in LOADS.values()]
    for name, values in (("stress", stresses), ("solve_label", labels)):
        outputs |= {name: values} | {f"{name}_{point}": v for point, v in zip(LOADS, values, strict=True)}
    gathered = {"f": design["x"], "g": max(stresses), "read": stresses, "given": stresses}
    return "ok", outputs | gathered | {"gather_label": f"gather/{trial_id}"}


def _begin(label):
    run = Path(os.environ["FAULT_SITE"], "volume/run")
    is_safe = False
    # The store comes first: an outcome leaves it only after it has entered the journal.
    for path in (*run.glob("store/outcomes/*.json"), run / "journal.jsonl"):
        with contextlib.suppress(FileNotFoundError):
            is_safe |= f'"{label}"'.encode() in path.read_bytes()
    _witness("repeat" if is_safe else "start", label)
    return label


def _end(label):
    time.sleep(random.uniform(0.05, 0.8))
    _witness("end", label)
    return {f"{label.partition('/')[0]}_label": label}


def _witness(event, label):
    with Path(os.environ["FAULT_SITE"], "witness.log").open("a") as log:
        log.write(f"{event} {label} {os.getpid()}\n")
