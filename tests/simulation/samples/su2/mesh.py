"""Print a coarse mesh of a channel whose floor turns up by ten degrees."""

import math

NX, NY = 12, 6
lines = ["NDIME= 2", f"NELEM= {NX * NY}"]
for j in range(NY):
    for i in range(NX):
        corner = j * (NX + 1) + i
        lines.append(f"9 {corner} {corner + 1} {corner + NX + 2} {corner + NX + 1}")
lines.append(f"NPOIN= {(NX + 1) * (NY + 1)}")
for j in range(NY + 1):
    for i in range(NX + 1):
        x = 1.5 * i / NX
        floor = max(0.0, x - 0.5) * math.tan(math.radians(10))
        lines.append(f"{x} {floor + (1 - floor) * j / NY}")
wall = list(range(NX + 1))
far = [*range(NX, NY * (NX + 1), NX + 1), *range((NY + 1) * (NX + 1) - 1, NY * (NX + 1), -1)]
far += range(NY * (NX + 1), -1, -(NX + 1))
lines.append("NMARK= 2")
for name, nodes in (("wall", wall), ("far", far)):
    lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(nodes) - 1}"]
    lines += [f"3 {nodes[at]} {nodes[at + 1]}" for at in range(len(nodes) - 1)]
print("\n".join(lines))
