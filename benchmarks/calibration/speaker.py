"""The ready study `workers/ngspice`: its own netlist, bounds and measurements, with the real solver."""

import subprocess
import tempfile
from pathlib import Path

import jinja2
import numpy as np

from mpp_dist.study.file import load_study

STUDY = Path(__file__).parents[2] / "workers/ngspice"
PROBLEM = load_study(STUDY / "study.toml").problem
LOWS, HIGHS = np.log([(variable.min, variable.max) for variable in PROBLEM.variables.values()]).T
TRUTH = np.log([5.6, 0.62, 18, 38, 32, 410])
_NETLIST = jinja2.Template((STUDY / "case/speaker.cir.j2").read_text())


def residuals(logs: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        design = dict(zip(PROBLEM.variables, np.exp(logs).tolist(), strict=True))
        Path(folder, "speaker.cir").write_text(_NETLIST.render(design))
        subprocess.run(["ngspice", "-b", "speaker.cir"], cwd=folder, check=True, capture_output=True)
        frequency, impedance = np.loadtxt(Path(folder, "sweep.txt"), skiprows=1).T.tolist()
    return PROBLEM.curves["misfit"].residuals({"frequency": frequency, "impedance": impedance})
