"""Random files with tables of known values, each with an entry that asks for one of them.

The true value is computed from the cells before they are written. Nothing is imported from the reader.
"""

import itertools
from dataclasses import dataclass
from random import Random
from statistics import fmean
from typing import Any

from benchmarks.readers.layouts import STYLES, Cell, Style

NAMES = ["Cd", "Cl", "stress", "sag", "T3", "v(out)", "rms[P]", "max", "x-velocity", "p", "E_pair", "VALE"]
ODD_NAMES = [
    "Lift force",
    "der(w,1)",
    "Mass flow [kg/s]",
    "Norm. Mag",
    "Température",
    "Area (m2)",
    "Zone 1:T",
]
LABELS = ["root", "tip", "dead", "snow", "mag(U)", "inlet_2", "N17", "wing", "G", "LC-3", "outlet", "hub"]
SPACED_LABELS = ["free end", "wind gust", "leading edge", "left main gear", "top of mast", "Load Case A"]
FORMATS = ["{:.6e}", "{:.4E}", "{:.3f}", "{:.6g}", "{!r}", "{:+.5e}"]
PREAMBLES = [
    "Solver 4.2 started on 4 cores",
    "# Created 2026-03-01 12:00:00",
    "Mach = 0.80  Re = 1.0e6",
    "Version 6.99",
    "Number of nodes: 1204",
    "72 volume elements in the mesh.",
    "*" * 60,
    "",
]
MESSAGES = [
    " Reversed flow on 12 faces of pressure-outlet 5.",
    "WARNING: bond 14 is too long (src/bond.cpp:88)",
    "Writing restart file 3",
    "turbulent viscosity limited to viscosity ratio of 1.0e+05 in 7 cells",
    "# checkpoint",
    "12 cells were refined in this step",
    "Courant Number mean: 0.12 max: 0.85",
    "step size halved by the controller",
    "",
]
ENDINGS = ["Finished after 3.5 s of work", "ngspice-39 done", "Total wall time: 0:00:07", "End", "-" * 40]
TITLES = [
    (
        "displacements",
        " displacements (vx,vy,vz) for set TIP and time  0.{}000000E+01",
        " forces for set ROOT",
    ),
    ("L O A D   V E C T O R", "     L O A D   V E C T O R", "     F O R C E S   O F   C O N S T R A I N T"),
    ("Results of case", "Results of case {}", "Timing summary:"),
]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "utf-16", "cp1252"]


@dataclass(frozen=True)
class Sample:
    """A file, an `[outputs]` entry for it, and the value that the entry means."""

    content: bytes
    entry: dict[str, Any]
    value: float | None
    """None if the file doesn't hold the value, so that only a refusal is right."""
    is_ambiguous: bool
    """Whether the file is damaged, so that a refusal is right too."""
    kinds: frozenset[str]


def sample(seed: int) -> Sample:
    """Return the sample with this seed."""
    return _Generator(Random(seed)).sample()


class _Generator:
    def __init__(self, random: Random) -> None:
        self.random = random
        name = random.choice(list(STYLES))
        self.style: Style = STYLES[name]
        self.kinds = {name}
        self.form = random.choice(FORMATS)
        pool = NAMES + ODD_NAMES * (self.style.odd_names and self.has("odd names", 0.4))
        self.names = random.sample(pool, random.randint(1, 5))
        if name in ("openfoam", "csv") and len(self.names) > 1 and self.has("numbers as names", 0.1):
            self.names = [str(index) for index in range(len(self.names))]
        self.roles = ["value"] * len(self.names)
        if self.style.vector_size and self.has("vectors", 0.3):
            self.insert("U", "vector")
        if self.style.text and self.has("text column", 0.25):
            self.insert("field", "label")
        is_labelled = self.style.text and "field" not in self.names and self.has("labels", 0.3)
        self.key = "case" if is_labelled else random.choice(["iter", "time"])
        self.names.insert(0, self.key)
        self.roles.insert(0, "label" if is_labelled else self.key)
        self.labels = LABELS + SPACED_LABELS * ("label" in self.roles and self.has("spaced labels", 0.5))

    def has(self, kind: str, chance: float) -> bool:
        if found := self.random.random() < chance:
            self.kinds.add(kind)
        return found

    def insert(self, name: str, role: str) -> None:
        index = self.random.randrange(len(self.names))
        self.names.insert(index, name)
        self.roles.insert(index, role)

    def number(self) -> str:
        return self.form.format(self.random.uniform(-1, 1) * 10 ** self.random.randint(-2, 4))

    def rows(self) -> list[list[Cell]]:
        random, count = self.random, self.random.randint(1, 10)
        steps = [random.choice([0.125, 0.25, 1.5]) for _ in range(count)]
        times = itertools.accumulate(steps if self.has("uneven times", 0.3) else [0.25] * count)
        rows: list[list[Cell]] = []
        for index, (time, label) in enumerate(zip(times, random.sample(self.labels, count), strict=True), 1):
            fixed = {"iter": str(index), "time": f"{time:.3f}", "label": label}
            vector = tuple(self.number() for _ in range(self.style.vector_size))
            rows.append(
                [vector if role == "vector" else fixed.get(role) or self.number() for role in self.roles]
            )
        return rows

    def table(self, rows: list[list[Cell]], *, may_page: bool) -> list[str]:
        random = self.random
        heading, written = self.style.write(self.names, rows, random)
        page = random.randint(2, 4) if may_page and self.has("pages", 0.15) else len(rows)
        has_messages, has_colours = self.has("messages", 0.2), self.has("colours", 0.1)
        lines = list(heading)
        for index, line in enumerate(written):
            if index and index % page == 0:
                lines += ["\f", *heading]
            elif index and has_messages and random.random() < 0.3:
                lines.append(random.choice(MESSAGES))
            lines.append(f"\x1b[1;31m{line}\x1b[0m" if has_colours and random.random() < 0.4 else line)
        return lines

    def sample(self) -> Sample:
        random = self.random
        target = random.choice([index for index, role in enumerate(self.roles) if role == "value"])
        blocks = [self.rows() for _ in range(random.randint(2, 3) if self.has("blocks", 0.3) else 1)]
        entry: dict[str, Any] = {"column": self.column(target)}
        if self.style.short_rows and target < len(self.roles) - 1 and self.has("ragged ends", 0.3):
            for row in blocks[0][:-1]:
                row.pop()
        if self.has("bad number", 0.04):
            random.choice(blocks[-1])[target] = random.choice(["NaN", "-nan", "********", "Infinity"])
        after, title, other_title = random.choice(TITLES)
        has_titles = self.has("after", 0.7 if len(blocks) > 1 else 0.25)
        lines = random.sample(PREAMBLES, random.randint(1, 3)) if self.has("preamble", 0.4) else []
        for index, rows in enumerate(blocks, 1):
            lines += ["", title.format(index), *[""] * random.randint(0, 1)] * has_titles
            lines += self.table(rows, may_page=has_titles or len(blocks) == 1)
            if has_titles and self.has("other table", 0.3):
                lines += ["", other_title, "", *self.table(self.rows(), may_page=False)]
        if has_titles:
            entry["after"] = after
        if len(blocks) > 1 and (not has_titles or random.random() < 0.8):
            entry["block"] = random.choice(["first", "last", "all", 2, -2])
        block = entry.get("block", "last")
        place = {"first": 0, "last": -1, 2: 1, -2: -2}.get(block)
        rows = list(itertools.chain(*blocks)) if place is None else blocks[place]
        value = self.pick(rows, target, entry)
        text = "\n".join(lines) + "\n"
        if self.has("ending", 0.3):
            text += random.choice(ENDINGS) + "\n"
        elif "e" in self.form.lower() and len(blocks[-1]) > 1 and self.has("cut", 0.05):
            text = text[: -random.randint(1, 6)]
        content = text.replace("\n", random.choice(["\n", "\n", "\r\n"])).encode(random.choice(ENCODINGS))
        return Sample(content, entry, value, "cut" in self.kinds, frozenset(self.kinds))

    def column(self, index: int) -> int | str:
        if not self.has("by number", 0.35):
            return self.names[index]
        return sum(self.style.vector_size if role == "vector" else 1 for role in self.roles[: index + 1])

    def pick(self, rows: list[list[Cell]], target: int, entry: dict[str, Any]) -> float | None:
        """Add the keys that choose among the rows to the entry, and return the value that they mean."""
        random = self.random
        if self.has("where", 0.25):
            index = self.roles.index("label") if "label" in self.roles else 0
            index = index if all(index < len(row) for row in rows) else 0
            wanted = str(random.choice(rows)[index])
            entry["where"] = {self.names[index]: wanted if self.roles[index] == "label" else float(wanted)}
            rows = [row for row in rows if row[index] == wanted]
        row: Any
        entry["row"] = row = random.choice(
            ["first", "last", "min", "max", "mean", random.randint(1, len(rows))]
        )
        if row in ("min", "max", "mean") and self.has("last", 0.2):
            entry["last"] = random.randint(1, len(rows))
            rows = rows[-entry["last"] :]
        elif row not in ("min", "max", "mean"):
            rows = [rows[{"first": 1, "last": 0}.get(row, row) - 1]]
        if not all(str(row[target])[-1].isdigit() for row in rows):
            return None
        values = [float(str(row[target])) for row in rows]
        if self.has("absolute", 0.15):
            entry["absolute"], values = True, [abs(value) for value in values]
        is_series = self.key == "time" and len(rows) > 1 and entry.get("block") != "all"
        if row == "mean" and is_series and self.has("over", 0.6):
            entry["over"] = "time"
            times = [float(str(row[0])) for row in rows]
            pairs = itertools.pairwise(zip(times, values, strict=True))
            return sum((t1 - t0) * (v0 + v1) / 2 for (t0, v0), (t1, v1) in pairs) / (times[-1] - times[0])
        return min(values) if row == "min" else max(values) if row == "max" else fmean(values)
