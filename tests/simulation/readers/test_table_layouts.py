"""Tables in the layouts of programs that we can't run here, written from their manuals and from memory."""

from random import Random

import pytest

from mpp_dist.simulation.readers.pick import ReadError
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table import read_table
from tests.simulation.readers import listings

ABAQUS = """
                                       N O D E   O U T P U T

   THE FOLLOWING TABLE IS PRINTED FOR NODES BELONGING TO NODE SET TIP

       NODE FOOT-   U1             U2             U3
            NOTE

         11      1.2000E-03    -4.5000E-02     0.000
         12      1.3000E-03    -4.7000E-02     0.000

 MAXIMUM         1.3000E-03    -4.5000E-02     0.000
 AT NODE               12             11           11

 MINIMUM         1.2000E-03    -4.7000E-02     0.000
 AT NODE               11             12           11

          THE ANALYSIS HAS BEEN COMPLETED
"""
FLUENT = """
  iter  continuity  x-velocity          cd     time/iter
     1  1.0000e+00  2.0000e-03  5.0000e-01  0:00:10   99
     2  5.0000e-01  1.0000e-03  4.0000e-01  0:00:09   98
 turbulent viscosity limited to viscosity ratio of 1.000000e+05 in 7 cells
     3  2.0000e-01  9.0000e-04  7.0000e-01  0:00:08   97

  iter  continuity  x-velocity          cd     time/iter
!    4 solution is converged
     4  1.0000e-01  8.0000e-04  3.0000e-01  0:00:07   96
"""
NASTRAN = """\
1    WING                                    MARCH   3, 2026  MSC NASTRAN  1/ 1/25   PAGE    7
0                                                                              SUBCASE 1
                      D I S P L A C E M E N T   V E C T O R
      POINT ID.   TYPE          T1             T2             T3
             1      G      0.0            0.0           -1.000000E+00
             2      G      0.0            0.0           -2.000000E+00
1    WING                                    MARCH   3, 2026  MSC NASTRAN  1/ 1/25   PAGE    8
0                                                                              SUBCASE 1
                      D I S P L A C E M E N T   V E C T O R
      POINT ID.   TYPE          T1             T2             T3
             3      G      0.0            0.0           -1.500000E+00
1    WING                                    MARCH   3, 2026  MSC NASTRAN  1/ 1/25   PAGE    9
0                                                                              SUBCASE 1
             F O R C E S   O F   S I N G L E - P O I N T   C O N S T R A I N T
      POINT ID.   TYPE          T1             T2             T3
             9      G      0.0            0.0            5.000000E+02
"""
ANSYS = """
 PRINT U    NODAL SOLUTION PER NODE

    NODE       UX           UY           USUM
       1   0.0000       0.0000       0.0000
       2  0.12000E-003-0.45000E-001 0.45000E-001

 ***** POST1 NODAL DEGREE OF FREEDOM LISTING *****

    NODE       UX           UY           USUM
       3  0.13000E-003-0.25000E-001 0.25000E-001

 MAXIMUM ABSOLUTE VALUES
 NODE          3            2            2
 VALUE    0.13000E-003-0.45000E-001 0.45000E-001
"""
ARRAY = f" HEAD\n\n      1     2     3\n {'.' * 20}\n 1  9.9   9.5   9.0\n 2  9.8   9.4   8.9\n"
STORAGE = """\
           Average     Avg     Maximum    Time of Max
  Unit    1000 ft3    Pcnt    1000 ft3    days hr:min
  ---------------------------------------------------
  T5         0.123       8       0.600       0  06:00
"""
PROBES = "# Probe 0 (0 0 0)\n# Probe 1 (1 0 0)\n#  Probe  0  1\n#  Time\n0.1  (1 2 3)  (4 5 6)\n"
SOLVER_INFO = "# Time\tU_solver\tUx_final\tU_converged\tp_final\n1\tsmoothSolver\t0.1\tfalse\t0.3\n"
PANDAS = """\
           mass  max stress
root        1.5       120.0
free end    2.5         NaN
tip         0.5        90.0
"""
TWO_SETS = " displacements for set A\n\n 1 0.1\n 2 0.2\n\n displacements for set B\n\n 3 0.9\n 4 0.8\n"
RESTART = "t f\n1 5.0\n2 6.0\n3 7.0\nt f\n2 1.0\n3 2.0\n"
TOTALS = "part mass\nwing 2.0\ntail 1.0\nTotal 3.0\n"
VECTOR = {"after": "D I S P L A C E M E N T", "column": "T3"}


@pytest.fixture
def read(tmp_path):
    def read(text, entry):
        (tmp_path / "out").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "out", "out", Reader(**entry))

    return read


CLEAN = [
    (ABAQUS, {"column": "U2", "row": "min"}, -0.047),
    (ABAQUS, {"after": "NODE SET TIP", "column": 3, "where": {"1": 11.0}}, -0.045),
    (ABAQUS, {"column": "U1", "where": {"NODE": "MAXIMUM"}}, 0.0013),
    (FLUENT, {"column": "cd"}, 0.3),
    (FLUENT, {"column": "cd", "row": "max"}, 0.7),
    (FLUENT, {"after": "continuity", "block": "all", "column": 4, "row": "mean"}, 0.475),
    (NASTRAN, {**VECTOR, "block": "all", "row": "max", "absolute": True}, 2),
    (NASTRAN, {"after": "F O R C E S", "column": 5}, 500),
    (ANSYS, {"column": "UY", "where": {"NODE": 2.0}}, -0.045),
    ("n a b\n1 0.1000E+010.2500E+02\n2 0.3000E+01-12345.\n", {"column": "b", "row": "all"}, [25, -12345]),
    ("  n  m\n  1  2.5\n  2  3.5\n0\n *** USER MESSAGE 5010\n", {"column": "m"}, 3.5),
    (ARRAY, {"after": "HEAD", "column": 3}, 9.4),
    (STORAGE, {"column": "Avg"}, 8),
    (STORAGE, {"column": 4}, 0.6),
    (PROBES, {"column": "1_y"}, 5),
    (PROBES, {"column": "0_z", "where": {"Time": 0.1}}, 3),
    (SOLVER_INFO, {"column": "p_final"}, 0.3),
    (SOLVER_INFO, {"column": "Ux_final", "where": {"U_converged": "false"}}, 0.1),
    (PANDAS, {"column": "mass", "row": "max"}, 2.5),
    (PANDAS, {"column": "max stress"}, 90),
    (PANDAS, {"column": 2, "where": {"1": "free end"}}, 2.5),
    ("   a    b\n0  1  2.5\n1  3  4.5\n", {"column": "b"}, 4.5),
    (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", {"column": "0", "row": "first"}, 1.5),
    ("freq,0.5,1.0\n10,3,4\n20,5,6\n", {"column": "1.0"}, 6),
    ('"x" "y"\n"1" 0.5 2.5\n"2" 0.7 3.5\n', {"column": "x"}, 0.7),
    ('"","x","y"\n"1",0.5,NA\n"2",0.7,3.5\n', {"column": "y"}, 3.5),
    (
        "    Mass    Stress\n    ____    ______\n\n    1.5      120 \n    2.5      90 \n",
        {"column": "Stress"},
        90,
    ),
    ("% Model: a.mph\n% x    T (K)    ht.Q (W/m^3)\n0.1    300.5    12\n", {"column": "T (K)"}, 300.5),
    (
        'TITLE = "a"\nVARIABLES = "X"\n"Cp"\nZONE I=2, F=POINT\n0 1.0\n1 -0.5\n',
        {"column": "Cp", "row": "min"},
        -0.5,
    ),
    ('@ xaxis  label "Time"\n@ s0 legend "Potential"\n0.0 -5.5\n1.0 -6.5\n', {"column": "Potential"}, -6.5),
    ("mode  value  gain\n1  (1.0,2.0)  3.0\n", {"column": "gain"}, 3),
    ("mode  value  gain\n1  ( 1.0, -2.0)  3.0\n", {"column": "value_im"}, -2),
    ("f z g\n1 1.0+2.0i 3.5\n", {"column": "g"}, 3.5),
    ("date time load\n2026-03-01 12:00:00 5.5\n2026-03-01 13:00:00 6.5\n", {"column": "load"}, 6.5),
    (
        "| case | sag |\n|:-----|----:|\n| dead load | 1.5 |\n| wind | 2.5 |\n",
        {"column": "sag", "row": "min"},
        1.5,
    ),
    ("case sag\ndead 1.0\ntop of mast 3.0\nsnow 2.0\n", {"column": "sag", "row": "max"}, 3),
    ("case sag stress\nwind gust 3.0 390.0\ndead 1.0 120.0\n", {"column": "stress", "row": "max"}, 390),
    ("case sag stress\ndead 1.0 120.0\nLC 2 3.0 390.0\n", {"column": "stress", "row": "max"}, 390),
    ("dead 1.0 120.0\nwind gust 3.0 390.0\nsnow 2.0 150.0\n", {"column": 3, "row": "max"}, 390),
    ("n where f\n1 left main gear 2.5\n2 nose 1.5\n", {"column": "f", "row": "max"}, 2.5),
    ("i cd cl\n1 0.5 0.1\n2 0.4 0.2\nMonitor cl converged\n3 0.3 0.9\n", {"column": "cl"}, 0.9),
    ("case,f\nR &amp; D,1.5\nwind,2.5\n", {"column": "f", "row": "mean"}, 2),
    ("case,f\ndead\tload,1.5\nwind,2.5\n", {"column": "f", "row": "mean"}, 2),
    ("name  v1\ndc  2\npulse  -\nsin  -\np  -0.5\n", {"column": "v1"}, -0.5),
    ("Results of case 1\ncase,0,1,2\nroot,0.5,1.5,2.5\n", {"column": "1", "row": "first"}, 1.5),
    ("Load step 1\ncase,0,1\nroot,0.5,1.5\n", {"column": "1", "row": "first"}, 1.5),
    ("t,f\nn/a,1.5\n2,2.5\n", {"column": 2, "row": "mean"}, 2),
    ("case,f\n21 C,1.5\nwind,2.5\n", {"column": "f", "row": "mean"}, 2),
    ("t f g\n1 2.0 3.0\n2 4.0 5.0 <- best\n", {"column": "g"}, 5),
    ("Mach 0.8\nRe 1e6\nt f\n1 2\n2 3\n", {"column": 2, "row": "max"}, 3),
    ("XFOIL    Version 6.99\n\n1 2.5\n2 3.5\n", {"column": 2}, 3.5),
    ("a  b\n1  2\n\nc  d\n3  4\n", {"column": "b"}, 2),
    ("1 2\n2 3\n\n\n1 8\n2 9\n", {"column": 2, "block": "first"}, 3),
    ("a b\n1 2\n\nx y z\n1 8 9\n", {"column": 3, "block": 2}, 9),
    (TWO_SETS, {"after": "set A", "column": 2, "row": "max"}, 0.2),
    (TWO_SETS, {"after": "displacements", "block": -2, "column": 2}, 0.2),
    (RESTART, {"column": "f", "block": "last", "row": "max"}, 2),
    (TOTALS, {"column": "mass"}, 3),
    ("t f\n0 0\n1 2\n4 2\n", {"column": "f", "row": "mean", "over": "t"}, 1.75),
    ("t f\n0 9\n1 0\n2 2\n5 2\n", {"column": 2, "row": "mean", "over": 1, "last": 3}, 1.75),
    ("t f\n0.333333 1\n0.666667 2\n1.000000 3\n", {"column": "f", "row": "mean"}, 2),
]
WARNED = [
    (NASTRAN, {**VECTOR, "row": "min"}, -1.5, "several blocks"),
    (NASTRAN, {**VECTOR, "block": "last", "row": "min"}, -1.5, "skipped line"),
    (RESTART, {"column": "f", "row": "max"}, 7, "several blocks"),
    (TOTALS, {"column": "mass", "row": "max"}, 3, "summary row"),
    ("n m\n1 2.0\n2 1.0\nTOTAL 3.0\n", {"column": "m"}, 1, "skipped line"),
    ("i f g\n1 2.0 3.0\n> 2 9.0 4.0\n3 1.0 5.0\n", {"column": "f", "row": "max"}, 2, "skipped line"),
    ("case f\ndead 1.0\nwind did not converge\n", {"column": "f", "row": "max"}, 1, "skipped line"),
    (
        "run\n1 2.0\n2 3.0\nmesh moved by the user\n3 4.0\n",
        {"after": "run", "column": 2},
        4,
        "interrupted table",
    ),
    (
        "a 1.5\nb 2.5\n\nx  y  z\nc  1  2\n\ni t f\n1 0.5 7.0\n",
        {"column": 3, "row": "max"},
        7,
        "skipped line",
    ),
    ("case,100,200\ndead,1.5,2.5\n", {"column": 2, "row": "max"}, 100, "possible header"),
    ("t f\n0 0\n1 3\n4 3\n", {"column": "f", "row": "mean"}, 2, "uneven time steps"),
    ("t f\n0 0\n1 0\n1 2\n2 2\n", {"column": "f", "row": "mean", "over": "t"}, 1, "repeated times"),
]
REFUSED = [
    (PANDAS, {"column": "max stress", "row": "max"}, "bad number"),
    (PROBES, {"column": "1"}, "missing column"),
    (ARRAY, {"after": "HEAD", "column": 3, "row": "min"}, "uneven table"),
    (" 99 free end 2.5\n*** far end 3.5\n", {"column": 1}, "bad number"),
    (listings.swmm(Random(1)).text, {"after": "Node Surcharge", "column": "Full"}, "missing column"),
    ("1 10.50 20.25100.75\n2 10.50120.25 30.75\n", {"column": 3}, "uneven table"),
    ("A =\n\n   1.0e+03 *\n\n    1.2000    0.0030\n", {"column": 1}, "ambiguous table"),
    ("  Columns 1 through 2\n\n  1  2\n\n  Column 3\n\n  3\n", {"column": 1}, "ambiguous table"),
    ('VARIABLES = "x" "y"\nZONE I=2, DATAPACKING=BLOCK\n1 2\n3 4\n', {"column": "y"}, "ambiguous table"),
    ("stress results table\nnode  sx  sy\n1  2.0  3.0\n", {"column": "stress"}, "missing row"),
    ("set A\nt f\n\nset B\nt f\n1 9\n", {"after": "set A", "column": "f"}, "missing row"),
    ("case f\ndead -\nwind 2.5\n", {"column": "f", "row": "first"}, "bad number"),
    ("t f\n\nt g\n1 9\n", {"column": "f"}, "missing row"),
    ("Mach 0.8\nRe 1e6\nt f\n", {"column": 2}, "missing row"),
    ("t f g\n1 2 3\n2 5\n3 4 5\n", {"column": "f", "row": "max"}, "uneven table"),
    ("t f g\n1 2 3\n2 3 4\nmesh moved again\n3 5\n4 4 5\n", {"column": "f", "row": "max"}, "uneven table"),
    ("t f\n1 2.0\n2 3.0\n3 did not converge in time\n", {"column": "f"}, "uneven table"),
    ("t,f,g\n1,2,3\n2,5\n", {"column": "g"}, "uneven table"),
    ("t f\n1 1.0e-02\nt f\n2 5.0e-0", {"column": "f"}, "half-written line"),
    (TWO_SETS, {"after": "displacements", "block": 3, "column": 2}, "missing table"),
    (RESTART, {"column": "f", "row": "mean", "over": "t"}, "bad steps"),
    ("t f\n1 2\n1 3\n", {"column": "f", "row": "mean", "over": "t"}, "bad steps"),
]


@pytest.mark.parametrize(("text", "entry", "value"), CLEAN, ids=lambda value: str(value).strip()[:40])
def test_a_clear_table_is_read_without_a_warning(read, text, entry, value):
    reading = read(text, entry)
    assert (reading.value, reading.warnings) == (pytest.approx(value, rel=1e-12), ())


@pytest.mark.parametrize(("text", "entry", "value", "cause"), WARNED, ids=lambda value: str(value)[:40])
def test_a_second_reading_gives_a_warning(read, text, entry, value, cause):
    reading = read(text, entry)
    assert (reading.value, [found for found, _ in reading.warnings]) == (value, [cause])


@pytest.mark.parametrize(("text", "entry", "cause"), REFUSED, ids=lambda value: str(value)[:40])
def test_a_table_without_the_number_is_refused(read, text, entry, cause):
    with pytest.raises(ReadError, match=f"^{cause}"):
        read(text, entry)


def test_a_factor_keeps_the_solvers_digits(read):
    assert read("0.01775831\n", {"column": 1, "factor": 1000}).value == 17.75831


def test_one_value_is_not_called_values(read):
    assert read("2\n", {"column": 1, "row": "max"}).origin == "out, line 1, the only value"
