"""Write a mesh around a biconvex wing section, and run SU2 on it: `python section.py CELLS`.

The mesh is a polar grid around the unit circle, under the Karman-Trefftz map.
"""

import cmath
import math
import os
import sys
from pathlib import Path

THICKNESS = 0.06  # of the chord
FAR = 60  # the radius of the outer circle, which maps to about 15 chords


def point(radius, angle):
    power = 2 - 4 * math.atan(THICKNESS) / math.pi
    circle = cmath.rect(radius, angle)
    ratio = ((circle - 1) / (circle + 1)) ** power
    return 0.5 + 0.5 * (1 + ratio) / (1 - ratio)


def mesh(around):
    """In SU2's own format, where 9 marks a quadrilateral and 3 a line."""
    out = around * 3 // 8
    radii = [FAR ** ((j / out) ** 1.3) for j in range(out + 1)]

    def node(i, j):
        return j * around + i % around

    yield from ("NDIME= 2", f"NELEM= {around * out}")
    for j in range(out):
        for i in range(around):
            yield f"9 {node(i, j)} {node(i, j + 1)} {node(i + 1, j + 1)} {node(i + 1, j)}"
    yield f"NPOIN= {around * (out + 1)}"
    for radius in radii:
        for i in range(around):
            z = point(radius, 2 * math.pi * i / around)
            yield f"{z.real:.12f} {z.imag:.12f}"
    yield "NMARK= 2"
    for name, j in (("wing", 0), ("far", out)):
        yield from (f"MARKER_TAG= {name}", f"MARKER_ELEMS= {around}")
        yield from (f"3 {node(i, j)} {node(i + 1, j)}" for i in range(around))


if __name__ == "__main__":
    Path("section.su2").write_text("\n".join(mesh(int(sys.argv[1]))) + "\n")
    os.execvp("SU2_CFD", ["SU2_CFD", "section.cfg"])
