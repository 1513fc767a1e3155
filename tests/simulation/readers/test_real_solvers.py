"""Every table that five solvers print, read with the entries that a new user would write.

`samples/README.md` says how the files were made. A true value comes from theory where there is one,
from numpy for a long table, and otherwise from the file's text.
"""

import math
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader

pytestmark = pytest.mark.slow

SAMPLES = Path(__file__).parents[1] / "samples"

CLEAN = "the true value, with no warning"
WARNS = "the true value, with a warning"
UNCLEAR = "the true value, a warning or a refusal, since the entry has more than one reading"
REFUSED = "a refusal, since there is no such number"


def case(file, value, expect=CLEAN, rel=1e-5, **entry):
    name = " ".join([file, *(f"{key}={value}" for key, value in entry.items())])
    return pytest.param(file, entry, pytest.approx(value, rel=rel, abs=1e-12), expect, id=name)


def ngspice():
    def gain(frequency):
        return 0.75 / (1 + 2j * math.pi * frequency * 750 * 100e-9)

    lines = (SAMPLES / "ngspice/filter.log").read_text().splitlines()
    _, time, _, out, current = np.loadtxt([line for line in lines if line.count("\t") == 5]).T
    drop = np.loadtxt([line for line in lines if line.count("\t") == 3])[:, 2]
    log = "ngspice/filter.log"
    # One table has two pages, and its last column follows as a table of its own.
    yield case(log, out.max(), UNCLEAR, column="v(out)", row="max")
    yield case(log, out.max(), UNCLEAR, after="Index", column="v(out)", row="max")
    yield case(log, out[-1], UNCLEAR, column="v(out)")
    yield case(log, out.max(), after="v1#branch   ", block="all", column="v(out)", row="max")
    yield case(log, current.min(), after="v(in)    ", block="all", column=5, row="min")
    yield case(log, drop.min(), after="v(in)-v(out)", block="all", column="v(in)-v(out)", row="min")
    yield case(log, drop.min(), UNCLEAR, column="v(in)-v(out)", row="min")
    mean = np.sum((out[1:] + out[:-1]) / 2 * np.diff(time)) / 2e-3
    yield case(log, mean, after="v(in)    ", block="all", column="v(out)", row="mean", over="time")
    yield case(log, out.mean(), WARNS, after="v(in)    ", block="all", column="v(out)", row="mean")
    yield case(log, 1.401679, regex=r"vpeak\s*=\s*(\S+)")
    yield case(log, 1.091927e-4, regex=r"trise.*?=\s*([\d.e+-]+)")

    log = "ngspice/divider.log"
    yield case(log, 1.5, column="v(out)")
    yield case(log, -2 / 4000, after="Index", column="v1#branch", row="min")
    yield case(log, 0.75, after="Index", column="v(out)", where={"v-sweep": 1.0})
    yield case(log, 0.375, after="DC transfer characteristic", column=3, row=2)
    yield case(log, 1.5, column="Voltage", where={"Node": "out"})
    yield case(log, 1.5, after="Node", column=2, row="first")
    yield case(log, -2 / 4000, after="Source", column="Current", row="first")
    yield case(log, 0.0005**2 * 3000, after="Resistor: Simple", column="r2", where={"device": "p"})
    yield case(log, 1000, UNCLEAR, column="r1", where={"device": "resistance"})
    yield case(log, 1e-5, after="Resistor models", column=2, where={"1": "defw"})
    yield case(log, -0.001, UNCLEAR, after="Vsource:", column="v1", where={"device": "p"})

    log = "ngspice/analyses.log"
    yield case(log, 750, regex=r"output_impedance_at_v\(out\) = (\S+)")
    yield case(log, 1e4, after="Index", column="frequency")
    yield case(log, gain(1e3).real, after="Index", column=3, where={"2": 1000.0})
    yield case(log, gain(1e4).imag, after="Index", column=4)
    yield case(log, gain(1e4).real, UNCLEAR, after="Index", column="v(out)")
    yield case(log, 0.375, after="Initial Transient Solution", column="Voltage", where={"Node": "out"})
    yield case(log, 2 * abs(gain(1e3)), rel=1e-3, column="Magnitude", where={"Harmonic": 1.0})
    yield case(log, 2 * abs(gain(1e3)), rel=1e-3, after="Harmonic Frequency", column=3, row="max")
    yield case(log, -25.239, after="Fourier analysis", column="Phase", where={"Frequency": 1000.0})
    yield case(log, 5.10019e-07, column="Norm. Mag", row=3)
    yield case(log, 0.000144255, regex=r"THD: ([\d.e+-]+)")
    yield case("ngspice/response.txt", abs(gain(100)), column=2, row="max")
    yield case("ngspice/named.txt", np.angle(gain(1e3)), column="vp(out)", where={"frequency": 1000.0})


def lammps():
    log = "lammps/melt.log"
    # A minimisation and two runs print a table each, and the last has other columns.
    free = [1.0256515, 1.1560869, 1.0434997, 1.0146806, 1.1191958, 1.185391]
    yield case(log, -3.7327788, UNCLEAR, column="TotEng")
    yield case(log, -5.4553002, column="PotEng")
    yield case(log, -5.2306827, UNCLEAR, column="E_pair")
    yield case(log, fmean(free), WARNS, after="Step", column="Temp", row="mean")
    yield case(log, fmean(free), after="Step", block="last", column="Temp", row="mean")
    yield case(log, fmean(free[-3:]), after="Step", block="last", column=2, row="mean", last=3)
    over_steps = (sum(free) - (free[0] + free[-1]) / 2) / 5
    yield case(log, over_steps, after="Step", block=3, column="Temp", row="mean", over="Step")
    yield case(log, -6.5438202, after="Step", block="first", column="E_pair")
    yield case(log, 1.9035083, after="Step", block=2, column="Press", where={"Step": 40.0})
    yield case(log, 1.2, after="Step", block="all", column="Temp", row="max")
    yield case(log, 1.2, UNCLEAR, column="Temp", row="max")
    yield case(log, 3.0474917, after="Per MPI rank", block="last", column=-1)
    yield case(log, 3.0474917, UNCLEAR, column=6)
    timing = {"after": "MPI task timing breakdown", "block": "last"}
    yield case(log, 40.47, **timing, column="%total", where={"Section": "Pair"})
    yield case(log, 3.386e-05, **timing, column="avg time", row="min")
    yield case(log, math.nan, REFUSED, **timing, column="max time", where={"Section": "Other"})
    yield case(log, -6.54382017798731, regex=r"next-to-last, final =\s+\S+\s+\S+\s+(\S+)")
    yield case(log, 65825.678, regex=r"([\d.]+) timesteps/s")
    yield case("lammps/means.txt", 2.44307, column="c_thermo_press")
    yield case("lammps/means.txt", fmean([1.04466, 1.13448, 1.05436, 1.12168, 1.26734]), column=2, row="mean")
    # Each block starts with a short row: the time step, and the number of rows.
    yield case("lammps/rdf.txt", 28.4875, UNCLEAR, column="c_pairs[3]")
    yield case("lammps/rdf.txt", 2.03557, UNCLEAR, column="c_pairs[2]", row="max")
    yield case("lammps/rdf.txt", 1.83333, UNCLEAR, column=2, row="max")
    yield case("lammps/rdf.txt", 2.03557, after="200 6", column=3, row="max")
    dump = "lammps/atoms.dump"
    lines = (SAMPLES / dump).read_text().splitlines()
    early, late = np.loadtxt(lines[9:41]), np.loadtxt(lines[50:])
    yield case(dump, late[:, 5].max(), WARNS, after="ITEM: ATOMS", column=6, row="max")
    yield case(dump, late[:, 2].max(), after="ITEM: ATOMS", block="last", column="x", row="max")
    yield case(dump, early[0, 5], after="ITEM: ATOMS", block="first", column="vx", where={"id": 8.0})
    yield case(dump, 2 * (4 / 0.9) ** (1 / 3), after="BOX BOUNDS", block="last", column=2, row="first")
    yield case(dump, 200, after="ITEM: TIMESTEP", block="last", column=1)


def getdp():
    # The potential is 5 x (1 + t), the current density -15 (1 + t), and the loss 150 (1 + t)².
    yield case("getdp/loss.txt", 600, column=2)
    yield case("getdp/loss.txt", 337.5, column=2, where={"1": 0.5})
    yield case("getdp/loss.txt", (150 + 2 * 337.5 + 600) / 4, column=2, row="mean", over=1)
    yield case("getdp/line.txt", 10, column=-1, row="max")
    yield case("getdp/line.txt", 7.5, column=9, where={"3": 1.5})
    yield case("getdp/probe.txt", 30, column=6, row="max", absolute=True)
    yield case("getdp/grid.txt", 10, column=4, row="mean")
    yield case("getdp/grid.txt", 0, column=4, row="min")
    # The first line holds the number of nodes.
    yield case("getdp/nodes.txt", 7.5, column=2)
    yield case("getdp/nodes.txt", 10, UNCLEAR, column=2, row="max")
    yield case("getdp/nodes.txt", 10, UNCLEAR, column=-1, row="max")
    yield case("getdp/plate.log", 600, after="PostOperation 6/6", column=2)
    yield case("getdp/plate.log", 150, UNCLEAR, column=2, row="min")
    yield case("getdp/plate.log", 5.287459738006e-14, regex=r"Residual norm (\S+)")
    yield case("getdp/plate.log", 0.577553, regex=r"Wall = ([\d.]+)s")
    yield case("getdp/plate.log", 51.8242, regex=r"Mem = ([\d.]+)Mb")


def su2():
    history = np.loadtxt(SAMPLES / "su2/history.csv", delimiter=",", skiprows=1)
    residual, drag, lift = history[:, 3], history[:, 8], history[:, 9]
    yield case("su2/history.csv", drag[-1], column="CD")
    yield case("su2/history.csv", residual.min(), column="rms[Rho]", row="min")
    yield case("su2/history.csv", lift[-50:].mean(), column="CL", row="mean", last=50)
    yield case("su2/history.csv", lift[3], column=10, where={"Inner_Iter": 3.0})
    yield case("su2/surface.csv", 1.662337659075222, column="Density", row="max")
    yield case("su2/surface.csv", 0.5 * math.tan(math.radians(10)), column="y", where={"x": 1.0})
    # The screen shows the same history to six decimals, with a list of written files after every 15 rows.
    log = "su2/ramp.log"
    yield case(log, drag[-1], rel=1e-4, column="CD")
    yield case(log, lift.max(), column="CL", row="max")
    yield case(log, lift[-50:].mean(), column="CL", row="mean", last=50)
    yield case(log, residual[-1], column="rms[Rho]")
    yield case(log, lift[3], column="CL", where={"Inner_Iter": 3.0})
    yield case(log, lift.max(), UNCLEAR, after="Inner_Iter", column="CL", row="max")
    yield case(log, lift[-1], UNCLEAR, after="Begin Solver", column="CL")
    yield case(log, lift.mean(), after="Inner_Iter", block="all", column=4, row="mean")
    yield case(log, residual[-1], after="Convergence Field", column="Value")
    yield case(log, 15, column="Frequency", where={"File": "SURFACE_CSV"})
    yield case(log, 80.3579, column="Minimum", where={"Mesh Quality Metric": "Orthogonality Angle (deg.)"})
    yield case(log, 2.66667, after="Mesh Quality Metric", column=3, row=2)
    yield case(log, 1.4, after="Fluid properties", column="Non-dim. value")
    free_stream = {"after": "free-stream conditions"}
    yield case(log, 1e5 / 287.058 / 300, **free_stream, column="Dim. value", where={"Name": "Density"})
    yield case(log, 2, **free_stream, column="Non-dim. value", where={"Name": "Mach Number"})
    yield case(log, math.nan, REFUSED, **free_stream, column="Dim. value", where={"Name": "Mach Number"})
    yield case(log, 1.5 - 0.5 * math.tan(math.radians(10)), regex=r"computational grid: (\S+)")
    yield case(log, 1.5897, regex=r"Mean K: ([\d.]+)")
    yield case(log, 2, regex=r"Mach number: (\S+)")
    yield case("su2/forces_breakdown.dat", lift[-1], regex=r"Total CL:\s+([\d.]+)")
    yield case("su2/forces_breakdown.dat", drag[-1], rel=1e-4, regex=r"Total CD:.*?Pressure.*?:\s+(\S+)")


def code_aster():
    stiffness = 210000 * 20 * 30**3 / 12

    def sag(x):
        return -200 * x**2 * (3000 - x) / (6 * stiffness)

    slope = 200 * 1000**2 / (2 * stiffness)
    for table in ("code_aster/sag.txt", "code_aster/sag.csv"):
        yield case(table, -sag(1000), column="DZ", row="max", absolute=True)
        yield case(table, sag(1000) / 2, column="DZ")
        yield case(table, sag(500), column="DZ", where={"INTITULE": "whole beam", "COOR_X": 500.0})
        yield case(table, sag(1000), column=11, row="min")
        yield case(table, slope, column="DRY", where={"INTITULE": "whole beam"})
        yield case(table, slope, UNCLEAR, column="DRY", row="max")
        yield case(table, math.nan, REFUSED, column="DRY", where={"INTITULE": "tip"})
    yield case("code_aster/mass.txt", 7.85e-9 * 1000 * 20 * 30, column="MASSE")
    yield case("code_aster/mass.txt", 500, column=4)
    resu = "code_aster/beam.resu"
    yield case(resu, sag(1000), UNCLEAR, column="DZ", row="min")
    yield case(resu, sag(1000), WARNS, after="NOEUD ", column="DZ", row="min")
    yield case(resu, sag(1000) / 2, after="CHAMP AUX NOEUDS", block="first", column="DZ", row="min")
    yield case(resu, sag(750), after="NUMERO D'ORDRE: 2", column=4, where={"1": 4.0})
    yield case(resu, slope, after="DEPL", block="all", column="DRY", row="max")
    log = "code_aster/beam.log"
    lowest = 1.875104**2 / (2 * math.pi * 1000**2) * math.sqrt(210000 * 20**2 / 12 / 7.85e-9)
    yield case(log, lowest, rel=1e-3, after="norme d'erreur", column=2, row="first")
    yield case(log, 1.5 * lowest, rel=1e-3, column="fréquence (HZ)", where={"numéro": 2.0})
    yield case(log, 1.09466, after="Calcul modal", column="norme d'erreur", row="max", factor=1e12)
    yield case(log, 1.74623, after="ITERATION ", block="last", column="RESI_GLOB_MAXI", factor=1e10)
    yield case(log, 7.567, after="RESI_GLOB_RELA |", block="first", column=2, factor=1e15)
    yield case(log, 4, column="Nombre", after="Élément fini")
    yield case(log, 0.24, UNCLEAR, column="ELAPSED", where={"COMMAND": "STAT_NON_LINE"})
    yield case(log, 3.93, UNCLEAR, after="Execution summary", column="elapsed", row=2)
    yield case(log, 1.37, regex=r"TOTAL_JOB.*:\s+(\S+)")


@pytest.mark.parametrize(
    ("file", "entry", "value", "expect"), [*ngspice(), *lammps(), *getdp(), *su2(), *code_aster()]
)
def test_a_real_solver_is_read_rightly(file, entry, value, expect):
    reader = Reader(file=file, **entry)
    if expect == REFUSED:
        with pytest.raises(SimulationError, match=r"^bad number|^missing"):
            read_output("f", reader, SAMPLES)
        return
    try:
        reading = read_output("f", reader, SAMPLES)
    except SimulationError:
        if expect == UNCLEAR:
            return
        raise
    if expect == UNCLEAR:
        assert reading.warnings or reading.value == value
    else:
        assert (reading.value, bool(reading.warnings)) == (value, expect == WARNS), reading
