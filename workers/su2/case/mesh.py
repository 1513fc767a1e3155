"""Writes mesh.su2, an O-grid round a NACA 0012 with Hicks-Henne bumps, and prints the section's area.

The arguments are the bumps' heights in chords: those of the upper side from nose to tail, and then as many
for the lower side. A positive bump thickens the section.

A Kármán-Trefftz map opens the section into a near circle. A polar grid round that is mapped back, so its
cells are close to square, and are finest at the nose and the tail.
"""

import cmath
import math
import sys
from pathlib import Path

AROUND = 96
OUTWARD = 40
FAR_FIELD = 50.0
"""The grid's radius in chords."""

TAIL = 1.0
NOSE_FOCUS = 0.008
"""Half of the nose's radius behind the nose, where the map's second singular point belongs."""
EXPONENT = 2 - math.radians(16.5) / math.pi
"""It flattens the 16.5° wedge of the tail."""


def half_thickness(x: float, heights: list[float]) -> float:
    half = 0.6 * (0.2969 * math.sqrt(x) - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    for index, height in enumerate(heights, 1):
        peak = index / (len(heights) + 1)
        half += height * math.sin(math.pi * x ** math.log(0.5, peak)) ** 3
    return half


def section(heights: list[float]) -> list[complex]:
    """Return the surface's points, from the tail over the upper side and back along the lower one."""
    upper, lower = heights[: len(heights) // 2], heights[len(heights) // 2 :]
    stations = [(1 + math.cos(2 * math.pi * step / AROUND)) / 2 for step in range(1, AROUND // 2)]
    top = [complex(x, half_thickness(x, upper)) for x in stations]
    bottom = [complex(x, -half_thickness(x, lower)) for x in stations]
    for above, below in zip(top, bottom, strict=True):
        if above.imag <= below.imag:
            sys.exit(f"Error: the section's sides cross at x = {above.real:.3f}; make the bumps smaller")
    return [complex(TAIL), *top, 0j, *reversed(bottom)]


def to_circle(surface: list[complex]) -> list[complex]:
    points, angle = [1 + 0j], math.pi
    for point in surface[1:]:
        ratio = (point - TAIL) / (point - NOSE_FOCUS)
        # The angle is followed along the surface, because a cambered side may cross the branch cut.
        angle += math.remainder(cmath.phase(ratio) - angle, math.tau)
        root = cmath.rect(abs(ratio) ** (1 / EXPONENT), angle / EXPONENT)
        points.append((1 + root) / (1 - root))
    return points


def from_circle(point: complex) -> complex:
    ratio = ((point - 1) / (point + 1)) ** EXPONENT
    return (TAIL - ratio * NOSE_FOCUS) / (1 - ratio)


def grid(surface: list[complex]) -> list[complex]:
    """Return the points ring by ring. The circle's radius is about a quarter of the chord."""
    circle, points = to_circle(surface), list(surface)
    for ring in range(1, OUTWARD + 1):
        share = ring / OUTWARD
        radius = (4 * FAR_FIELD) ** (0.25 * share + 0.75 * share**2.5)
        points += [from_circle(radius * point) for point in circle]
    return points


def area(corners: list[complex]) -> float:
    """Return a polygon's area, which is negative if its corners run clockwise."""
    return sum((corners[i - 1].conjugate() * corner).imag for i, corner in enumerate(corners)) / 2


def write_mesh(points: list[complex], path: Path) -> None:
    edges = [(step, (step + 1) % AROUND) for step in range(AROUND)]
    starts = range(0, OUTWARD * AROUND, AROUND)
    cells = [(s + a, s + a + AROUND, s + b + AROUND, s + b) for s in starts for a, b in edges]
    if any(area([points[corner] for corner in cell]) <= 0 for cell in cells):
        sys.exit("Error: a cell of the mesh is inside out; make the bumps smaller")
    lines = ["NDIME= 2", f"NELEM= {len(cells)}", *("9 {} {} {} {}".format(*cell) for cell in cells)]
    lines += [f"NPOIN= {len(points)}", *(f"{point.real:.12g} {point.imag:.12g}" for point in points)]
    lines.append("NMARK= 2")
    for name, start in (("airfoil", 0), ("farfield", OUTWARD * AROUND)):
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {AROUND}"]
        lines += [f"3 {start + a} {start + b}" for a, b in edges]
    path.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    surface = section([float(argument) for argument in sys.argv[1:]])
    write_mesh(grid(surface), Path("mesh.su2"))
    print(f"Section area: {area(surface):.8f}")
