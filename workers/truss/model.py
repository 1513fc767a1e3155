"""The classic ten-bar cantilever truss, by direct stiffness. Units: inch, kip, ksi and pound.

5 ---1--- 3 ---2--- 1      Nodes 5 and 6 are pinned to the wall.
          |         |      Bars 7 (5-4), 8 (6-3), 9 (3-2) and 10 (4-1) are the diagonals.
          5         6
          |         |
6 ---3--- 4 ---4--- 2      Nodes 4 and 2 each carry 100 kips downward.
"""

import numpy as np

BAY = 360.0
MODULUS = 10_000.0
DENSITY = 0.1
LOAD = 100.0

NODES = BAY * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
BARS = np.array([[5, 3], [3, 1], [6, 4], [4, 2], [3, 4], [1, 2], [5, 4], [6, 3], [3, 2], [4, 1]]) - 1

spans = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(spans, axis=1)

# STRETCH @ displacements is each bar's change of length. Only nodes 1 to 4 can move, each in x and y.
stretch = np.zeros((len(BARS), len(NODES), 2))
for bar, (start, end) in enumerate(BARS):
    stretch[bar, end] = spans[bar] / LENGTHS[bar]
    stretch[bar, start] = -stretch[bar, end]
STRETCH = stretch[:, :4].reshape(len(BARS), 8)
FORCES = np.array([0, 0, 0, -LOAD, 0, 0, 0, -LOAD])


def simulate(design):
    """Take the design as a dict, and return the outputs that study.toml names."""
    areas = np.array([design[f"area{bar}"] for bar in range(1, 11)])
    stiffness = STRETCH.T @ np.diag(MODULUS * areas / LENGTHS) @ STRETCH
    displacements = np.linalg.solve(stiffness, FORCES)
    stresses = MODULUS * (STRETCH @ displacements) / LENGTHS
    return {
        "weight": DENSITY * areas @ LENGTHS,
        "displacement": np.abs(displacements).max(),
        "stress": np.abs(stresses).max(),
    }
