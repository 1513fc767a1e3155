import statistics
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader
from tests.simulation.readers.support import read
from tests.simulation.support import SAMPLES

BLOCKS = """
 displacements at 1.0

 1 0.1 0.2

 displacements at 2.0

 1 0.3 -0.4
 2 0.1 0.2

 mass

 9.0
"""


def sample(name):
    return (SAMPLES / name).read_bytes()


@pytest.mark.parametrize(
    ("content", "reader", "value"),
    [
        (sample("openfoam_force.dat"), {"column": "total_x", "row": 8}, 7.98959553e-04),
        (sample("openfoam_force.dat"), {"column": "viscous_y", "row": "first"}, -1.52557548e-08),
        (sample("openfoam_force.dat"), {"column": 5, "row": 2}, -2.56783827e-04),
        (sample("openfoam_surfaceFieldValue.dat"), {"column": "areaAverage(p)", "row": "max"}, 3.39712201),
        (sample("xfoil_naca2412_polar.txt"), {"column": "CL", "where": {"alpha": 4}}, 0.7146),
        (sample("xfoil_naca2412_polar.txt"), {"column": "CD", "row": "min"}, 0.00564),
        (sample("xfoil_naca2412_polar.txt"), {"column": 2, "row": "first"}, 0.2371),
        (sample("xfoil_naca2412_polar.txt"), {"column": 3, "where": {"1": 6}}, 0.00905),
        (sample("ccx_3digit_exponent.dat"), {"column": -1}, -1.008838e-111),
        ("# Time\tmin(U)\tp\n1\t(4 5 6)\t7\n", {"column": "min(U)_y"}, 5),
        ("# Time\tmin(U)\tp\n1\t(4 5 6)\t7\n", {"column": "p"}, 7),
        ("# Time forces(a b)\n1 ((1 2 3) (4 5 6))\n", {"column": 5}, 4),
        ('"Inner_Iter",    "CD"  , "rms[P]"\n  1,  0.5, -3\n', {"column": "CD"}, 0.5),
        ('"Inner_Iter",    "CD"  , "rms[P]"\n  1,  0.5, -3\n', {"column": "rms[P]"}, -3),
        ('"cd-rfile"\n"Iteration" "cd etc.."\n("Iteration" "cd")\n1 0.25\n', {"column": "cd"}, 0.25),
        ('VARIABLES = "x","lift force"\n1 2\n', {"column": "lift force"}, 2),
        ("Time [s]  Force [N]\n1 2\n", {"column": "Force"}, 2),
        ("Time step   Lift force\n1 2\n", {"column": "Lift force"}, 2),
        ("+---+----+\n| i | CD |\n+---+----+\n| 1 | 0.5|\n+---+----+\n", {"column": "CD"}, 0.5),
        ("t,f\ns,N\n1,2\n", {"column": "f", "row": "first"}, 2),
        ("t,f,\n1,2\n", {"column": "f"}, 2),
        ('t,f,note\n1,2,\n3,4,"a, b"\n', {"column": "f", "row": "mean"}, 3),
        ("part,mass\nwing root,2\ntail,3\n", {"column": "mass"}, 3),
        ("part mass\nwing 2\ntail 3\n", {"column": "mass"}, 3),
        ("part,mass\nwing,2\n", {"column": 2}, 2),
        ("Run,5\nt,f\n1,2\n", {"column": 2, "row": "first"}, 2),
        ("sep=;\nt;f\n1;2,5\n;\n", {"column": "f"}, 2.5),
        ("****\n1 2\n" + "*" * 60 + "\n", {"column": 2}, 2),
        ("t f\n1 2\nElapsed 3.5\n", {"column": "f"}, 2),
        ("t f\n1 2\nwriting the restart file\nf t\n4 3\n", {"column": "f", "row": "mean"}, 3),
        ("1 0.10E+01-0.20E+01-0.3-101\n", {"column": 3}, -2),
        ("1 NaN\n2 ******\n3 4\n", {"column": 2}, 4),
        ("t,f\n1,2.5", {"column": "f"}, 2.5),
        ("1 12.5\n2 -3.5", {"column": 2}, -3.5),
        ("1\n-5\n3\n", {"column": 1, "row": "max", "absolute": True, "factor": 2}, 10),
        ("9\n1\n2\n6\n", {"column": 1, "row": "mean", "last": 3}, 3),
        ("9\n1\n2\n6\n", {"column": 1, "row": -2}, 2),
        (BLOCKS, {"after": "displacements", "column": 3, "row": "min"}, -0.4),
        (BLOCKS, {"after": "mass", "column": 1}, 9),
        ("a\nt f\n1 2\nb\nt f\n3 4\n", {"after": "a", "column": "f"}, 2),
        ("Température °C;t\n20,5;1\n".encode("cp1252"), {"column": "Température °C"}, 20.5),
    ],
)
def test_read(content, reader, value):
    assert read(content, **reader) == value


@pytest.mark.parametrize(
    ("content", "reader", "reason"),
    [
        (sample("ccx_nan.dat"), {"column": 4}, "bad number: 'NaN' is not finite (out, line 4)"),
        (sample("xfoil_unconverged_polar.txt"), {"column": "CL"}, "missing row: out has no row of numbers"),
        (sample("xfoil_unconverged_polar.txt"), {"column": 2}, "missing row"),
        (
            sample("xfoil_naca2412_polar.txt"),
            {"column": "CL", "where": {"alpha": 5}},
            "missing row: out has no row with alpha = 5",
        ),
        (
            sample("xfoil_naca2412_polar.txt"),
            {"column": "Cl"},
            "missing column: no header in out has 'Cl'; the names there are 'alpha CL CD",
        ),
        ("", {"column": 1}, "missing row"),
        (
            "1 2\n2 ******\n",
            {"column": 2},
            "bad number: '******' overflowed its Fortran format (out, line 2)",
        ),
        ("1 2\n****** ******\n", {"column": 2}, "bad number"),
        ("1\n" + "*" * 24 + "\n", {"column": 1}, "bad number"),
        ("1 2 3\n2 ************\n", {"column": 2}, "uneven table"),
        ("1 nan\n2 3\n", {"column": 2, "row": "min"}, "bad number: 'nan' is not finite (out, line 1)"),
        ("1 2\n2 diverged\n", {"column": 2}, "bad number: 'diverged' is not a number"),
        ("t,f\n1,2\n2,\n", {"column": "f"}, "bad number: '' is not a number (out, line 3)"),
        ("t\tf\tg\n1\t\t3\n", {"column": "f"}, "uneven table"),
        ("1,5 2,5\n", {"column": 1}, "bad number: '1,5' has a comma"),
        ("f\n1,5\n", {"column": "f"}, "uneven table"),
        ("f\n1,5\n", {"column": 1}, "uneven table"),
        (
            "1 6.10e-01\n2 6.1",
            {"column": 2},
            "half-written line: the file ends in '2 6.1', with no line break (out, line 2)",
        ),
        ("1 (1 2 3)\n2 (1 2", {"column": 2}, "half-written line"),
        ('"1","2"\n"', {"column": 2}, "half-written line"),
        ("1 2\n  -", {"column": 2}, "half-written line"),
        ("part mass\nwing 2\nta", {"column": "mass"}, "half-written line"),
        ("t f g\n1 2", {"column": "f"}, "half-written line"),
        ("1\n2\n", {"column": 1, "row": "mean", "last": 3}, "missing row: out has 2, of 3 needed"),
        ("1,(0.25)\n", {"column": 2}, "bad number: '(0.25)' is not a number"),
        ("1 2\n(0.25) 3\n", {"column": 1}, "bad number: '(0.25)' is not a number"),
        ("600 cells\n1 2 3\n", {"column": 1, "row": "first"}, "uneven table"),
        ("1 2\n", {"column": 3}, "missing column: there is no column 3 among 2"),
        ("f f\n1 2\n", {"column": "f"}, "ambiguous table: 2 columns are called 'f'"),
        ("t f\n1 2\n\nt g\n1 9\n", {"column": "f"}, "ambiguous table: line 4 may be the header of another"),
        ("# t U\n1 (1 2 3)\n", {"column": "U"}, "missing column: 'U' is a vector"),
        (BLOCKS, {"column": 1}, "uneven table"),
        (BLOCKS, {"after": "stresses", "column": 1}, "missing table: no line of out has 'stresses'"),
        (" forces\n\n\n mass\n\n 9.0\n", {"after": "forces", "column": 1}, "missing row"),
        ("1 " * 600_000, {"column": 1}, "line too long"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refused(content, reader, reason):
    assert str(read(content, **reader)).startswith(reason)


STYLES = {
    "spaces": ("", "  ".join),
    "tabs": ("% ", "\t".join),
    "csv": ("", ",".join),
    "quoted": ("", lambda cells: ", ".join(f'"{cell}"' for cell in cells)),
    "semicolons": ("", lambda cells: ";".join(cell.replace(".", ",") for cell in cells)),
    "openfoam": ("# ", lambda cells: f"{cells[0]}   \t({' '.join(cells[1:])})"),
}
rows = st.lists(st.lists(st.floats(-1e120, 1e120), min_size=4, max_size=4), min_size=2, max_size=6)


def write(style, table, form):
    mark, join = STYLES[style]
    return [
        mark + join(["t", "a", "b", "c"]),
        *(join([form.format(value) for value in row]) for row in table),
    ]


@given(
    rows,
    st.sampled_from(list(STYLES)),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.integers(0, 3),
    st.booleans(),
)
def test_any_layout_gives_the_columns_own_numbers(table, style, newline, encoding, index, by_name):
    lines = ["Résultats of run 12 today", *write(style, table, "{!r}"), "Finished after 3.5 s of work", ""]
    content = newline.join(lines).encode(encoding)
    values = [row[index] for row in table]
    column = "tabc"[index] if by_name else index + 1
    for row, expected in [
        ("first", values[0]),
        ("last", values[-1]),
        ("min", min(values)),
        ("max", max(values)),
    ]:
        assert read(content, column=column, row=row) == expected
    assert read(content, column=column, row="mean", last=2) == pytest.approx(statistics.fmean(values[-2:]))


@pytest.mark.slow
@given(rows, st.sampled_from(list(STYLES)), st.integers(0, 3))
def test_a_last_line_cut_anywhere_never_gives_another_number(table, style, index):
    table = [[value if 1e-90 < abs(value) < 1e90 else 1.0 for value in row] for row in table]
    *lines, last = write(style, table, "{:.3e}")
    true = float(f"{table[-1][index]:.3e}")
    assert read("\n".join([*lines, last]), column="tabc"[index]) == true
    for cut in range(1, len(last)):
        got = read("\n".join([*lines, last[:cut]]), column="tabc"[index])
        refusals = ("half-written line", "bad number", "uneven table: a row has no value")
        assert got == true or str(got).startswith(refusals), last[:cut]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    (tmp_path / "out").write_text("# t f\n" + f"1 {'0' * 300}2.5\n" * 20_000)
    tracemalloc.start()
    try:
        reading = read_output("f", Reader(file="out", column="f", row="mean"), tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()
    assert reading[:2] == (2.5, "out, mean of 20000 values up to line 20001")


def test_a_file_pattern_must_match_one_file(tmp_path):
    reader = Reader(file="post/*/f.dat", column=1)
    for time in ("0", "50"):
        (tmp_path / "post" / time).mkdir(parents=True)
    (tmp_path / "post/0/f.dat").write_text("1\n")
    assert read_output("f", reader, tmp_path)[:2] == (1, "post/0/f.dat, line 1")
    (tmp_path / "post/50/f.dat").write_text("2\n")
    with pytest.raises(SimulationError, match="several files"):
        read_output("f", reader, tmp_path)
