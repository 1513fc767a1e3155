"""A study whose simulation keeps its own log, as a witness that doesn't depend on the journal."""

import subprocess
from collections import Counter

from tests.support import MPP, marked

MODEL = """\
import os, pathlib, random, time

HERE = pathlib.Path(os.environ["MPP_STUDY_DIR"])

def note(event):
    with open(HERE / "witness.log", "a") as log:
        log.write(f"{event} {os.environ['MPP_TRIAL_ID']}\\n")

def hold_while(name):
    while (HERE / name).exists():
        time.sleep(0.02)

def simulate(design):
    note("start")
    BODY
    note("end")
    if 0.30 < design["y"] < 0.36:
        raise ValueError("the mesh has negative volumes")
    x, y, n = design["x"], design["y"], design["n"]
    return {"f": x, "g": (1 + y + n) * (1 - x**0.5), "load": x + y}
"""

STUDY = """\
name = "logged"
budget = {budget}
seed = 3
[variables]
x = {{ min = 0, max = 1 }}
y = {{ min = 0, max = 1 }}
n = {{ min = 0, max = 2, type = "integer" }}
[objectives]
f = "minimize"
g = "minimize"
[constraints]
load = {{ max = 1.5 }}
[simulation]
function = "model.py:simulate"
[search]
{search}
[cluster]
{cluster}
"""


ASYNC = 'method = "paper"\nschedule = "async"'


def logged_study(folder, *, budget, body="pass", search=ASYNC, cluster="slots = 2"):
    """Write the study, and return its file and its default run directory."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(MODEL.replace("BODY", body))
    (folder / "study.toml").write_text(STUDY.format(budget=budget, search=search, cluster=cluster))
    return folder / "study.toml", folder / "runs/logged"


def witnessed(folder, event):
    """Return how often the simulation logged `event` for each trial id."""
    log = folder / "witness.log"
    lines = log.read_text().split("\n")[:-1] if log.exists() else []
    return Counter(int(line.split()[1]) for line in lines if line.startswith(event))


def start(folder, *arguments, **options):
    """Start `mpp` in the background, with its processes marked by `folder`."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*MPP, *map(str, arguments)], env=marked(folder), **pipes | options)
