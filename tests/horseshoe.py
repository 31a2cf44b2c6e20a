"""The horseshoe of Ramsay (2002), as Wood, Bravington and Hedley (2008) modified it: two arms, and a gap between."""

import numpy as np
import pandas as pd
import shapely

RADIUS = 0.5  # of the centre line's bend
HALF_WIDTH = 0.4
LENGTH = 3.0  # of an arm, without its rounded end

_ANGLES = np.linspace(0.5 * np.pi, 1.5 * np.pi, 60)
_BEND = RADIUS * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
DOMAIN = shapely.LineString([(LENGTH, RADIUS), *_BEND, (LENGTH, -RADIUS)]).buffer(HALF_WIDTH)


def surface(e, n):
    """The distance along the centre line from the middle of the bend, plus the squared distance from that line."""
    along_arm = np.sign(n) * (0.5 * np.pi * RADIUS + e)
    along = np.where(e >= 0, along_arm, RADIUS * np.arctan2(n, -e))
    across = np.where(e >= 0, np.abs(n), np.hypot(e, n)) - RADIUS
    return along + across**2


def _table_inside(points):
    table = pd.DataFrame(points[shapely.contains_xy(DOMAIN, *points.T)], columns=["e", "n"])
    return table.assign(truth=surface(table.e, table.n))


def sample(rng, size, noise_sd):
    table = _table_inside(rng.uniform([-1, -1], [3.5, 1], (4 * size, 2)))[:size]
    return table.assign(y=table.truth + noise_sd * rng.normal(size=size))


def grid():
    return _table_inside(np.stack(np.meshgrid(np.linspace(-1, 3.5, 100), np.linspace(-1, 1, 50)), -1).reshape(-1, 2))
