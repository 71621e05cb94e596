"""A small finite-element program for a Warren truss. It knows nothing of jaxdgp.

    python3 truss.py DECK

It prints the mass and the largest stress. If a bar buckles, it stops with an error.
"""

import math
import sys

SPAN, LOAD = 12_000.0, 240_000.0  # mm, and N spread over the lower joints
YOUNG, DENSITY = 210_000.0, 7.85e-6  # MPa, kg/mm³
CLAMPING = 0.5  # The joints are welded, so a bar buckles as a pinned one of half its length does.


def solve(matrix: list[list[float]], right: list[float]) -> list[float]:
    """Gauss–Jordan elimination. A stiffness matrix needs no pivoting."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k, pivot in enumerate(rows):
        pivot[:] = [each / pivot[k] for each in pivot]
        for row in rows:
            if row is not pivot:
                row[:] = [own - row[k] * other for own, other in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]


def analyze(bays: int, height: float, chord: float, web: float) -> tuple[float, float]:
    """The height is in m, and the bars' radii in mm. Joints alternate between the two chords."""
    joints = [(SPAN * k / (2 * bays), 1000 * height * (k % 2)) for k in range(2 * bays + 1)]
    pairs = [
        (k, k + step, radius)
        for step, radius in ((1, web), (2, chord))
        for k in range(len(joints) - step)
    ]
    size, bars = 2 * len(joints), []
    stiffness = [[0.0] * size for _ in range(size)]
    for start, end, radius in pairs:
        length = math.dist(joints[start], joints[end])
        along = [(joints[end][axis] - joints[start][axis]) / length for axis in (0, 1)]
        stretch = {
            2 * joint + axis: sign * along[axis]
            for joint, sign in ((start, -1), (end, 1))
            for axis in (0, 1)
        }
        bars.append((length, radius, stretch))
        for i, left in stretch.items():
            for j, right in stretch.items():
                stiffness[i][j] += YOUNG * math.pi * radius**2 / length * left * right

    free = range(2, size - 1)  # The first joint is pinned, and the last one rolls.
    loads = [-LOAD / bays * (k % 4 == 1) for k in free]
    moves = [0, 0, *solve([[stiffness[i][j] for j in free] for i in free], loads), 0]
    stresses = []
    for number, (length, radius, stretch) in enumerate(bars, 1):
        stresses.append(YOUNG / length * sum(moves[k] * share for k, share in stretch.items()))
        if -stresses[-1] > YOUNG * (math.pi * radius / (2 * CLAMPING * length)) ** 2:
            raise ArithmeticError(f"bar {number} has buckled")
    mass = DENSITY * math.pi * sum(length * radius**2 for length, radius, _ in bars)
    return mass, max(map(abs, stresses))


if __name__ == "__main__":
    with open(sys.argv[1]) as deck:
        given = dict(line.split() for line in deck if line.strip())
    mass, stress = analyze(int(given.pop("bays")), **{k: float(v) for k, v in given.items()})
    print(f"total mass = {mass:.4f}\nlargest stress = {stress:.4f}")
