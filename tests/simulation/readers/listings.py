"""Reports in the layouts of real programs, filled with random numbers whose places are known."""

import re
from random import Random
from typing import NamedTuple


class Listing(NamedTuple):
    """A file, the title of one of its tables, and that table as it was written."""

    text: str
    after: str
    names: list[str]
    rows: list[list[str]]
    table: dict
    """The table's description, without its `columns` unless they differ from `names`."""


def _fortran(value):
    """Return the value as G13.5E3 prints it, with no space before a minus sign."""
    if 0.1 <= abs(value) < 1e5:
        return f"{value:#.5g}".rjust(8) + " " * 5
    digits, exponent = f"{abs(value):.4e}".split("e")
    return f"{'-' if value < 0 else ' '}0.{digits.replace('.', '')}E{int(exponent) + 1:+04d}"


def _values(random, count, form, low=-3, high=3):
    return [form(random.uniform(-1, 1) * 10 ** random.randint(low, high)) for _ in range(count)]


def _lines(rows):
    return "".join("".join(row) + "\n" for row in rows)


def _starred(title):
    return f"  \n  {'*' * len(title)}\n  {title}\n  {'*' * len(title)}\n  \n"


def _ruled(*header):
    rule = "  " + "-" * (max(map(len, header)) - 2)
    return "\n".join([rule, *header, rule, ""])


def ansys(random):
    """A paged listing whose numbers touch, and which ends in a summary."""
    title = "  ***** POST1 NODAL STRESS LISTING *****\n  PowerGraphics Is Currently Enabled\n \n"
    heading = (
        "  LOAD STEP=     1  SUBSTEP=     1\n   TIME=    1.0000      LOAD CASE=   0\n \n"
        "  THE FOLLOWING X,Y,Z VALUES ARE IN GLOBAL COORDINATES\n \n"
        "    NODE     SX           SY           SZ\n"
    )
    banner = (
        "1\n ***** ANSYS - ENGINEERING ANALYSIS SYSTEM  RELEASE 19.2     *****\n ANSYS Mechanical\n"
        " 00123456          VERSION=LINUX x64     10:15:43  MAR 03, 2026 CP=      1.230\n\n Bracket\n\n"
    )
    rows = [[f"{node:8} ", *_values(random, 3, _fortran, -6, 8)] for node in range(1, random.randint(7, 12))]
    pages = (title + heading + _lines(rows[at : at + 4]) for at in range(0, len(rows), 4))
    text = "\n PRINT S    NODAL SOLUTION PER NODE\n \n" + random.choice(["\n", "1\n", banner]).join(pages)
    for word in random.choice([["MINIMUM", "MAXIMUM"], ["MAXIMUM ABSOLUTE"]]):
        text += f"\n {word} VALUES\n NODE          3            2            1\n"
        text += " VALUE   " + _lines([_values(random, 3, _fortran, -6, 9)])
    table = {"rows": r"^  +\d", "until": "VALUES$"}
    return Listing(text, "NODAL SOLUTION PER NODE", ["NODE", "SX", "SY", "SZ"], rows, table)


def ansys_pages(random):
    return ansys(random)._replace(after="POST1 NODAL STRESS LISTING")


def swmm(random):
    """Starred titles over headers of several lines, with node names that may be numbers."""
    prefix = random.choice(["", "J"])
    nodes = [
        f"  {prefix}{node}".ljust(22) for node in sorted(random.sample(range(9, 99), random.randint(1, 5)))
    ]

    def numbers(count):
        return [f"{random.uniform(0, 99):9.2f}" for _ in range(count)]

    rows = [[node, " JUNCTION ", *numbers(3), "     0", "  04:15", "  " + numbers(1)[0]] for node in nodes]
    text = (
        "\n  EPA STORM WATER MANAGEMENT MODEL - VERSION 5.1 (Build 5.1.013)\n"
        + _starred("Node Depth Summary")
        + _ruled(
            "                                 Average  Maximum  Maximum  Time of Max    Reported",
            "                                   Depth    Depth      HGL   Occurrence   Max Depth",
            "  Node                 Type         Feet     Feet     Feet  days hr:min        Feet",
        )
        + _lines(rows)
        + "  \n"
        + _starred("Node Surcharge Summary")
        + "  No nodes were surcharged.\n  \n"
        + _starred("Storage Volume Summary")
        + _ruled(
            "                         Average     Avg      Maximum",
            "                          Volume    Pcnt      Outflow",
            "  Storage Unit          1000 ft3    Full          CFS",
        )
        + _lines(stores := [[node, *(f"{cell:>10}" for cell in numbers(3))] for node in nodes])
        + "  \n"
        + _starred("Outfall Loading Summary")
        + _ruled(
            "                         Flow       Avg       Total",
            "                         Freq      Flow      Volume",
            "  Outfall Node           Pcnt       CFS    10^6 gal",
        )
        + _lines([[node, *numbers(3)] for node in nodes])
        + "  \n\n  Analysis begun on:  Tue Mar  3 10:00:00 2026\n  Total elapsed time: < 1 sec\n"
    )
    table = {"rows": r"^  J?\d", "until": "Summary"}
    if random.random() < 0.5:
        return Listing(text, "Storage Volume Summary", ["Storage Unit", "a", "Full", "CFS"], stores, table)
    return Listing(
        text, "Node Depth Summary", ["Node", "Type", "a", "b", "HGL", "days", "c", "d"], rows, table
    )


def avl(random):
    """Labels of several words after the last named column."""
    labels = random.sample(["Wing", "Wing (YDUP)", "Flap 2", "Horizontal tail", "Fin of the pod"], 4)

    def table(count, width):
        form = f"{{:{width}.4f}}".format
        return [
            [f"{n:2}", *_values(random, count, form, -1, 0), f"   {label}"]
            for n, label in enumerate(labels, 1)
        ]

    rows = table(4, 8)
    text = (
        f" {'-' * 63}\n Surface Forces (referred to Sref,Cref,Bref about Xref,Yref,Zref)\n"
        " Standard axis orientation,  X fwd, Z down\n\n     Sref =   12.00       Cref =    1.0000\n\n"
        f" n    Area      CL      CD      Cm\n{_lines(rows)}\n"
        " Surface Forces (referred to Ssurf, Cave about root LE on hinge axis)\n\n"
        f" n    Ssurf     Cave       cl       cd\n{_lines(table(4, 9))} {'-' * 63}\n"
    )
    names = ["n", "Area", "CL", "CD", "Cm", "surface..."]
    return Listing(text, "referred to Sref", names, rows, {"rows": r"^ \d", "until": "^$"})


def abaqus(random):
    """A second header line with numbers in it, and a summary below."""
    rows = [
        [f"{element:16}", f"{point:16}", *_values(random, 2, "{:16.6G}".format)]
        for element in range(1, random.randint(2, 4))
        for point in range(1, random.choice([2, 5]))
    ]
    header = random.choice([("   Element Label", " " * 16), ("         Element", "           Label")])
    text = (
        f"{'*' * 80}\nField Output Report, written Tue Mar  3 10:00:00 2026\n\nSource 1\n---------\n\n"
        "   ODB: plate.odb\n   Step: Step-1\n   Frame: Increment      1: Step Time =    1.000\n\n"
        'Loc 1 : Integration point values from source 1\n\nOutput sorted by column "Element Label".\n\n'
        "Field Output reported at integration points for part: PLATE-1\n\n"
        f"{header[0]}             Int         S.Mises           S.S11\n"
        f"{header[1]}              Pt          @Loc 1          @Loc 1\n{'-' * 64}\n{_lines(rows)}\n\n"
    )
    for word in ("Minimum", "Maximum"):
        text += f"  {word:30}{_lines([_values(random, 2, '{:16.6G}'.format, 4, 5)])}"
        text += f"{'At Element':>16}{1:32}{2:16}\n\n{'Int Pt':>16}{1:32}{1:16}\n"
    text += f"\n{'Total':>16}{1e9:32G}{-1e9:16G}\n"
    names = ["element", "Int", "S.Mises", "S.S11"]
    return Listing(text, "at integration points", names, rows, {"rows": r"^ +\d"})


def nastran(random):
    """Pages with carriage control, and another table of the same shape."""

    def page(number, title, rows):
        return (
            f"1    WING{' ' * 40}MARCH   3, 2026  MSC NASTRAN  1/ 1/25   PAGE {number:5}\n\n"
            f"0{' ' * 70}SUBCASE 1\n \n{title:>60}\n \n"
            f"      POINT ID.   TYPE          T1             T2             T3\n{_lines(rows)}"
        )

    rows = [[f"{n:14}", "      G   ", *_values(random, 3, "{:15.6E}".format)] for n in range(1, 9)]
    title = "D I S P L A C E M E N T   V E C T O R"
    text = page(7, title, rows[:3]) + page(8, title, rows[3:6]) + page(9, "L O A D   V E C T O R", rows[6:])
    table = {"rows": r"^ +\d+ +G ", "until": "L O A D"}
    return Listing(text, title, ["POINT ID.", "TYPE", "T1", "T2", "T3"], rows[:6], table)


def modflow(random):
    """Two lists of names and values, side by side."""
    terms = ["STORAGE", "CONSTANT HEAD", "WELLS", "RIVER LEAKAGE"]
    rows = [
        [f"{t:>20} =", f"{random.uniform(0, 1e6):17.4f}", f"{t:>22} =", f"{random.uniform(0, 99):17.4f}"]
        for t in terms
    ]
    text = (
        "  VOLUMETRIC BUDGET FOR ENTIRE MODEL AT END OF TIME STEP    1, STRESS PERIOD   1\n"
        f"  {'-' * 78}\n\n     CUMULATIVE VOLUMES      L**3       RATES FOR THIS TIME STEP      L**3/T\n"
        f"     {'-' * 18}{' ' * 17}{'-' * 24}\n\n{'IN:':>14}{'IN:':>41}\n{'---':>14}{'---':>41}\n"
        f"{_lines(rows)}\n{'TOTAL IN':>20} ={9e6:17.4f}{'TOTAL IN':>22} ={999:17.4f}\n"
    )
    table = {"rows": " = ", "until": "TOTAL IN", "widths": [22, 17, 24, 17]}
    return Listing(text, "VOLUMETRIC BUDGET", ["term", "volume", "again", "rate"], rows, table)


def packed(random):
    """Fixed-width fields that touch even where there is no minus sign."""
    rows = [[f"{n:5}", *(f"{random.uniform(50, 200):8.4f}" for _ in range(3))] for n in range(1, 6)]
    text = f" HEADS IN LAYER 1\n\n CELL      H1      H2      H3\n{_lines(rows)}"
    return Listing(
        text, "HEADS", ["CELL", "H1", "H2", "H3"], rows, {"rows": r"^ +\d", "widths": [5, 8, 8, 8]}
    )


WRITERS = [ansys, ansys_pages, swmm, avl, abaqus, nastran, modflow, packed]


def questions(writer, seed):
    """Yield the listing with each entry that asks for a number in its table, and the right value."""
    listing = writer(Random(seed))
    is_paged = listing.text.count(listing.after) > 1
    for number, name in enumerate(listing.names, 1):
        cells = [row[number - 1].strip() for row in listing.rows]
        if number == 1 or not all(re.fullmatch(r"[-+.0-9E]+", cell) for cell in cells):
            continue
        values = list(map(float, cells))
        for column in (number, name):
            entry = {"after": listing.after, "column": column} | ({"block": "all"} if is_paged else {})
            yield listing, entry | {"row": "all"}, values
            yield listing, entry, values[-1]
            yield listing, entry | {"row": "max"}, max(values)
