import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import pytest

from mpp_dist.simulation.readers import error_messages
from mpp_dist.simulation.readers.error_messages import complaint_in
from mpp_dist.simulation.slot.log import SimulationLog

SAMPLES = Path(__file__).parent / "samples"
ROWS = "  12   1.5e-03   0.25\n" * 300

ENDINGS = {
    "calculix/bad_card": "*ERROR reading *ELASTIC. Card image: 21X0000,0.3",
    "calculix/diverged": "*ERROR: increment size smaller than minimum",
    "calculix/healthy": None,
    "calculix/inverted": "*ERROR in e_c3d: nonpositive jacobian determinant in element 1",
    "calculix/no_deck": "*ERROR in readinput: cannot open file none.inp",
    "code_aster/bad_group": "le GROUP_NO top ne fait pas partie du maillage",
    "code_aster/singular": "Problème : la matrice est singulière",
    "getdp/gmsh_open_loop": "Error : The 1D mesh seems not to be forming a closed loop",
    "getdp/no_mesh": "Error : Unable to open file 'none.msh'",
    "getdp/unknown_constant": "Error : 'a.pro', line 3 : Unknown Constant: three",
    "lammps/bad_style": "ERROR: Unrecognized pair style 'lj/cot'",
    "lammps/lost_atoms": "ERROR: Lost atoms: original 32 current 0",
    "lammps/mpi": "ERROR on proc 0: Cannot open input script none.in",
    "ngspice/failed_meas": "Error: measure trise trig(TARG) : out of interval",
    "ngspice/no_model": "Error on line 5 or its substitute: d1 out 0 nomodel could not find a valid model",
    "ngspice/singular": "Error: Transient op failed, timestep too small",
    "openfoam/diverged": None,  # It prints only a backtrace, and the exit code names the signal.
    "openfoam/healthy": None,
    "openfoam/missing_entry": "Entry 'div(phi,U)' not found in dictionary",
    "openfoam/no_mesh": 'Cannot find file "points" in directory "polyMesh"',
    "openfoam/parallel": "Entry 'div(phi,U)' not found in dictionary",
    "su2/bad_option": "Line 3 MACH_NUMBR: invalid option name.",
    "su2/diverged": "SU2 has diverged (Residual > 10^20 detected).",
    "su2/unconverged": None,
    "xfoil/end_of_input": "Fortran runtime error: End of file",
    "xfoil/healthy": None,
    "xfoil/trap": "Program received signal SIGFPE",
    "xfoil/unconverged": "VISCAL: Convergence failed",
}


def complaint(text, size=1 << 16):
    log, data = SimulationLog(), text if isinstance(text, bytes) else text.encode()
    for start in range(0, len(data), size):
        log.write(data[start : start + size])
    return log.complaint()


@pytest.mark.parametrize(("name", "cause"), ENDINGS.items())
def test_a_real_solver_gives_its_own_cause(name, cause):
    path = SAMPLES / f"{name.replace('/', '/endings/')}.log"
    found = complaint_in(path)
    assert found is None if cause is None else found.startswith(cause), found
    assert complaint(path.read_bytes(), size=7) == found
    assert complaint(path.read_bytes().replace(b"\n", b"\x1b[0m\r\n"), size=13) == found


@pytest.mark.parametrize(
    "name",
    ["code_aster/beam", "getdp/plate", "lammps/melt", "ngspice/analyses", "ngspice/filter", "su2/ramp"],
)
def test_a_healthy_log_has_no_cause(name):
    assert complaint_in(SAMPLES / f"{name}.log") is None


@pytest.mark.parametrize(
    "line",
    [
        "time step continuity errors : sum local = 1e-9, global = 2e-12",
        "trapFpe: Floating point exception trapping enabled (FOAM_SIGFPE).",
        "0 errors, 2 warnings",
        "Finished with no errors",
        "Errors: 0",
        "Fatal errors: 0",
        "NO FATAL ERRORS FOUND",
        "NUMBER OF ERROR   MESSAGES ENCOUNTERED=          0",
        "error estimate = 1e-3",
        "Error in energy = 3",
        "L2 error: 1.5e-03 (order 2.01)",
        "Error: 0.002",
        "MAX ERROR: 1.2E-03 at node 7",
        "Relative error:\n  1.5e-3",
        "Error\n0.5\n0.25",
        "Iter   Error   Time",
        "ITER   ERROR   TIME",
        "ERROR  ITER",
        "| step | error | time |",
        "Computing the error estimate",
        "Stop on error: yes",
        "Warning: cannot find a font",
        "12 passed, 0 failed",
        "failed steps: 0",
        'if bad: print("Error: no mesh")',
        "ERROR: ld.so: object 'a.so' from LD_PRELOAD cannot be preloaded: ignored.",
    ],
)
def test_a_harmless_line_is_no_cause(line):
    assert complaint(f"{line}\n") is None
    assert complaint(f"Error: no mesh\n{ROWS}{line}\n") == "Error: no mesh"


@pytest.mark.parametrize(
    "line",
    [
        "Error: 3 elements are inverted",
        "ERROR: 1.5 is out of range",
        "ERROR at time 0.5: negative density",
        "ERROR:: LoadMesh: no such mesh",
        "***ERROR: TOO MANY ATTEMPTS MADE FOR THIS INCREMENT",
        "*** USER FATAL MESSAGE 9050 (SEKRRS)",
        "2030-01-02T10:00:00Z ERROR licence checkout failed",
        "10:00:00 [ERROR] mesh is open",
        "Error 96 - licence server is down",
        "model.c:3:1: error: expected ';'",
        "forrtl: severe (24): end-of-file during read, unit 5",
        "ERROR STOP negative volume",
        "sh: 1: solver: not found",
        "run.sh: line 2: solver: command not found",
        "what(): vector is empty",
        "solver: a.c:9: main: Assertion `n > 0' failed.",
        "java.io.IOException: disk is full",
        "slurmstepd: error: Detected 1 oom-kill event(s) in StepId=7.0.",
        "srun: error: Unable to allocate resources: Invalid account",
    ],
)
def test_a_marked_message_is_found_however_much_follows(line):
    assert complaint(f"{ROWS}{line}\n{ROWS * 40}") == line


@pytest.mark.parametrize(
    "notice",
    [
        "application called MPI_Abort(MPI_COMM_WORLD, 1) - process 0",
        "Fatal error in PMPI_Bcast: Other MPI error, error stack:",
        "=   BAD TERMINATION OF ONE OF YOUR APPLICATION PROCESSES",
        "[proxy:0:0@node] HYD_pmcd_pmip_control_cmd_cb (pmip_cb.c:878): assert (!closed) failed",
        "a non-zero exit code. Per user-direction, the job has been aborted.",
        "srun: error: node: tasks 0-3: Exited with exit code 1",
        "slurmstepd: error: *** STEP 7.0 ON node CANCELLED AT 2030-01-02T10:00:00 ***",
        "forrtl: error (78): process killed (SIGTERM)",
        "Error termination. Backtrace:\n#0  0x7f00 in ???\n#1  Foam::error::abort() at ??:?",
        "run.sh: line 3: 4711 Aborted                 (core dumped) solver",
        "Aborted (core dumped)",
        "make: *** [Makefile:2: all] Error 1",
    ],
)
@pytest.mark.parametrize("cause", ["Error: no mesh", "cannot open the mesh"])
def test_a_notice_that_follows_any_failure_does_not_hide_the_cause(cause, notice):
    assert complaint(f"{cause}\n{' ' * 2000}\n{notice}\n") == cause


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("--> FOAM FATAL ERROR: (openfoam-2412)\nbad patch\n\n    From void f()\n", "bad patch"),
        (" *** ERROR ***     CP =  0.5   TIME= 10:00:00\n Element 7 is flat.\n", "Element 7 is flat."),
        (
            "[0]PETSC ERROR: ------ Error Message ------\n[0]PETSC ERROR: Zero pivot\n",
            "PETSC ERROR: Zero pivot",
        ),
        ("Error: no mesh\nError: nothing to solve\n", "Error: no mesh"),
        ("Error: no plug-in\nFATAL: no mesh\n", "FATAL: no mesh"),
        (f"Error: no plug-in\n{ROWS}Error: no mesh", "Error: no mesh"),
        (f"cannot open the cache\n{ROWS}", None),
        ("10%\r20%\rError: no mesh\r", "Error: no mesh"),
        ("There are not enough slots available\n", "There are not enough slots available"),
        ("Error: " + "x" * 100_000, "Error: " + "x" * 293),
    ],
    ids=lambda value: str(value)[:30],
)
def test_which_lines_make_the_cause(text, cause):
    assert complaint(text) == cause


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("class Diverged(Exception): pass\nraise Diverged('at step 3')", "Diverged: at step 3"),
        ("try: 1 / 0\nexcept Exception: raise KeyError('Error: x')", "KeyError: 'Error: x'"),
        ("print('Error: no plug-in', flush=True)\nint('x')", "ValueError: invalid literal"),
        ("class A:\n  def __del__(self): 1 / 0\na = A()\nint('x')", "ValueError: invalid literal"),
        ("import subprocess\nsubprocess.check_call('echo Error: no mesh; exit 1', shell=True)", "Error: no"),
        ("print('Error: no mesh', flush=True)\nopen('results.txt')", "Error: no mesh"),
    ],
)
def test_a_python_traceback_gives_its_last_line_unless_a_solver_failed_first(tmp_path, script, cause):
    (tmp_path / "model.py").write_text(script)
    command = [sys.executable, "-S", "model.py"]
    printed = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT).stdout
    assert complaint(printed).startswith(cause)


def test_a_message_is_whole_wherever_a_batch_ends():
    message = 'Error in "f()":\n-------\nbad mesh\n\nError: nothing to solve\n'
    with mock.patch.multiple(error_messages, _BATCH_BYTES=400, _MESSAGE_BYTES=100):
        for before in range(200):
            assert complaint("1\n" * before + message + "2\n" * 300, size=9) == "bad mesh"


def test_memory_does_not_grow_with_the_stream():
    log = SimulationLog()
    log.write(b"Error: no mesh\n")
    tracemalloc.start()
    try:
        for _ in range(300):
            log.write(b"x" * 65536)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
    assert log.complaint().startswith("Error: no mesh")


@pytest.mark.slow
@pytest.mark.parametrize("at", [0, 50_000_000_000])
def test_both_ends_of_a_huge_file_are_searched(tmp_path, at):
    with (tmp_path / "log").open("wb") as file:
        file.truncate(50_000_001_000)
        file.seek(at)
        file.write(b"\nError: no mesh\n")
    assert complaint_in(tmp_path / "log") == "Error: no mesh"


def test_what_is_no_file_has_no_cause(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert [complaint_in(tmp_path / name) for name in ("pipe", "missing", ".")] == [None] * 3
