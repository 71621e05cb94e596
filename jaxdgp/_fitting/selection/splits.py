"""Chooses the rows to hold out of a fit.

Scattered rows show how well a fit predicts among its runs. Where the design has gaps, as a map has
under clouds, users will ask about the gaps too, and a fit that is best nearby can be poor there. So
clumps of rows, about as large as the gaps, are held out as well.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxdgp._data.pooling import Data
from jaxdgp.vecchia._neighbors import tree

_SHARE = 0.15
_MOST_SCATTERED = 1500
# With more inputs or fewer rows, most of any design is a gap.
_MOST_INPUTS = 3
_LEAST_ROWS = 2000
_PROBES = 2000
# A point lies in a gap if its nearest run is this many times farther than a run's fourth nearest.
_GAP = 2.5
_LEAST_GAPS = 0.03  # of the box
_CLUMPS = 40
_CLUMPS_SHARE = 0.1  # of the rows, at most


def choose(data: Data, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row stays in the fit, and the numbers of the held-out rows to predict."""
    rows = np.flatnonzero(data.real)
    count = min(int(_SHARE * len(rows)), _MOST_SCATTERED)
    clumped = rows[_clumps((data.x / data.sides)[rows], rng)]
    used = data.real.copy()
    used[clumped] = False
    from_clumps = rng.permutation(clumped)[: count // 2] if len(clumped) else clumped
    scattered = rng.choice(np.flatnonzero(used), count - len(from_clumps), replace=False)
    used[scattered] = False
    return used, np.union1d(scattered, from_clumps).astype(np.int32)


def has_gaps(data: Data) -> bool:
    cube = (data.x / data.sides)[data.real]
    return _gap_radius(cube) is not None


def _clumps(cube: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows within a gap's radius of some random ones, or none if the design has no gaps."""
    radius = _gap_radius(cube)
    if radius is None:
        return np.zeros(0, int)
    largest = int(_CLUMPS_SHARE * len(cube) / _CLUMPS)
    centers = cube[rng.choice(len(cube), _CLUMPS, replace=False)]
    distances, near = tree(cube).query(centers, largest)
    return np.unique(np.asarray(near)[distances <= radius])


def _gap_radius(cube: np.ndarray) -> float | None:
    count, inputs = cube.shape
    if inputs > _MOST_INPUTS or count < _LEAST_ROWS:
        return None
    runs: KDTree = tree(cube)
    spacing = np.median(runs.query(cube[:: count // _PROBES], 5)[0][:, -1])  # pyright: ignore
    depths = np.asarray(runs.query(np.random.default_rng(0).random((_PROBES, inputs)))[0])
    in_gaps = depths[depths > _GAP * spacing]
    # The median point of a round gap lies at a third of the radius from its edge.
    return 3 * float(np.median(in_gaps)) if len(in_gaps) > _LEAST_GAPS * _PROBES else None
