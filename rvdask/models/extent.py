"""Where the training stars lie, so that a star far from them can be flagged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.astrometry.frame import KM_S_PER_MAS_YR_KPC, Array, sky_axes

_LONGITUDES, _LATITUDES = 12, 6
CELLS = _LONGITUDES * _LATITUDES
_INSIDE = 0.999


@dataclass(frozen=True)
class Extent:
    """`reach_kpc` is how far the training stars go in each equal-area cell of the sky."""

    reach_kpc: tuple[float, ...]
    nearest_kpc: float = 0.0
    max_proper_motion: float | None = None
    max_tangential_km_s: float | None = None
    faintest_g: float | None = None

    @classmethod
    def of(cls, stars: pd.DataFrame) -> "Extent":
        cell, distance, motion, speed = _measures(stars)
        reach = pd.Series(distance).groupby(cell).quantile(_INSIDE)
        return cls(
            (*reach.reindex(range(CELLS), fill_value=0.0).tolist(),),
            float(np.quantile(distance, 1 - _INSIDE)),
            float(np.quantile(motion, _INSIDE)),
            float(np.quantile(speed, _INSIDE)),
        )

    def outside(self, stars: pd.DataFrame) -> NDArray[np.bool_]:
        cell, distance, motion, speed = _measures(stars)
        return (
            (distance > np.array(self.reach_kpc)[cell])
            | (distance < self.nearest_kpc)
            | (motion > (self.max_proper_motion or np.inf))
            | (stars["phot_g_mean_mag"].to_numpy() > (self.faintest_g or np.inf))
            | (speed > (self.max_tangential_km_s or np.inf))
        )


def _measures(stars: pd.DataFrame) -> tuple[NDArray[np.int_], Array, Array, Array]:
    x, y, z = sky_axes(stars["ra"], stars["dec"])[0]
    longitude = (np.arctan2(y, x) / (2 * np.pi) % 1 * _LONGITUDES).astype(int) % _LONGITUDES
    latitude = ((z + 1) / 2 * _LATITUDES).astype(int).clip(0, _LATITUDES - 1)
    distance = stars["distance"].to_numpy()
    motion = np.hypot(stars["pmra"].to_numpy(), stars["pmdec"].to_numpy())
    speed = KM_S_PER_MAS_YR_KPC * distance * motion
    return latitude * _LONGITUDES + longitude, distance, motion, speed
