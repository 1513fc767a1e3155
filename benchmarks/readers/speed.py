"""The time and memory that large tables take, beside the first release's in the same run."""

from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.readers.release import ROOT, read_with

ROWS = 100_000
REPEATS = 3
Row = Callable[[int, list[str]], str]

TABLES: dict[str, tuple[str, Row, dict[str, Any]]] = {
    "spaces, last row": ("t a b c", lambda i, v: f"{i} {' '.join(v)}", {"column": "b"}),
    "CSV, mean": ("t,a,b,c", lambda i, v: f"{i},{','.join(v)}", {"column": "b", "row": "mean"}),
    "quoted CSV": ("t,a,b,c", lambda i, v: '"' + '","'.join([str(i), *v]) + '"', {"column": "b"}),
    "decimal commas": ("t;a;b;c", lambda i, v: f"{i};{';'.join(v)}".replace(".", ","), {"column": "b"}),
    "OpenFOAM vectors": ("# Time\tU", lambda i, v: f"{i}\t({' '.join(v)})", {"column": "U_y", "row": "max"}),
    "after, by number": (
        "loads\n",
        lambda i, v: f"{i:8} {'  '.join(v)}",
        {"after": "loads", "column": 3, "row": "min"},
    ),
    "labels": ("node a b c", lambda i, v: f"N{i} {' '.join(v)}", {"column": "b", "row": "max"}),
    "Fortran fields that touch": ("", lambda i, v: f"{i:8}" + "".join(f"{x:>13}" for x in v), {"column": 3}),
    "a blank line after each row": ("t a b c", lambda i, v: f"{i} {' '.join(v)}\n", {"column": "b"}),
    "a header every 50 rows": (
        "t a b c",
        lambda i, v: f"{i} {' '.join(v)}" + "\nt a b c" * (i % 50 == 49 and i < ROWS - 1),
        {"column": "b"},
    ),
    "a message every 50 rows": (
        "t a b c",
        lambda i, v: f"{i} {' '.join(v)}" + "\nWriting restart file" * (i % 50 == 0),
        {"column": "b"},
    ),
    "a short table above a long log": (
        "step drag\n1 2.5",
        lambda _, v: f"Solving for p, residual = {v[0]}",
        {"column": "drag"},
    ),
    "a short table under a long log": (
        "",
        lambda i, v: f"Solving for p, residual = {v[0]}" if i < ROWS - 1 else "step drag\n1 2.5",
        {"column": "drag"},
    ),
}


def measure(release: Path, folder: Path) -> list[list[str]]:
    """Return a row of figures for each table. A time is the least of a few, taken in turns."""
    random = Random(0)
    values = [[f"{random.uniform(-1, 1):.6e}" for _ in range(3)] for _ in range(ROWS)]
    rows = []
    for name, (header, write, entry) in TABLES.items():
        path = folder / "large"
        path.write_text("\n".join([header, *map(write, range(ROWS), values), ""]))
        runs = [[read_with(tree, [(path, entry)])[0] for tree in (ROOT, release)] for _ in range(REPEATS)]
        if runs[0][0].value is None or runs[0][0].value != runs[0][1].value:
            raise SystemExit(f"{name}: this tree read {runs[0][0].value}, and the release {runs[0][1].value}")
        ours, theirs = (min(run.seconds for run in side) for side in zip(*runs, strict=True))
        peak = read_with(ROOT, [(path, entry)], traces=True)[0].peak_bytes
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", f"{peak / 1000:.0f}"])
    return rows
