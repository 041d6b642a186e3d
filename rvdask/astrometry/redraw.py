"""The distance and proper motion that belong to each sample of a star.

They are a pure function of the seed, the star and the sample's column, so the reader makes them
again and they need not be stored. **That function is part of the stored format.** It uses only
what NumPy's arrays and torch's tensors have in common, and so serves on a GPU too.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rvdask.astrometry import distances
from rvdask.astrometry.distances import DistanceSource

# The columns that it is made from, besides the distance and the proper motion.
ERROR_COLUMNS = (
    *("distance_error", "distance_source", "parallax", "parallax_error"),
    *("pmra_error", "pmdec_error", "pmra_pmdec_corr"),
)
# A standard normal is one of these, chosen by 12 bits of a hash: its "level".
LEVELS = 2**12
NORMAL = ndtri((np.arange(LEVELS) + 0.5) / LEVELS).astype(np.float32)
# A distance that is drawn directly has a signal-to-noise of at least 5, so it stays positive.
MAX_SIGMA = 4.5
KNOTS = np.linspace(-MAX_SIGMA, MAX_SIGMA, 73)
# SplitMix64's constants, as signed integers.
STEP, _FIRST, _SECOND = -0x61C8864680B583EB, -0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15


def mix(bits: Any) -> Any:
    """SplitMix64's mixer for signed 64-bit integers, whose shifts need a mask."""
    bits = (bits ^ ((bits >> 30) & (2**34 - 1))) * _FIRST
    bits = (bits ^ ((bits >> 27) & (2**37 - 1))) * _SECOND
    return bits ^ ((bits >> 31) & (2**33 - 1))


@dataclass(frozen=True)
class Redraw:
    """Arrays are (stars,), unless said otherwise.

    Most distances are (d + a z) / (1 + b z) of a standard normal z: a Gaussian in distance has
    b = 0, and one in parallax has a = 0. The uncertain rest are `tabulated` at the KNOTS.
    """

    key: Any
    distance: Any
    a: Any
    b: Any
    tabulated: Any  # Row numbers.
    quantiles: Any  # (tabulated, KNOTS)
    motion: Any  # (2, stars)
    root: Any  # (3, stars): the lower triangle of the root of the motion's covariance.
    normal: Any
    counter: Any  # 0, 1, 2, ... for each tabulated star.

    @classmethod
    def of(
        cls,
        stars: pd.DataFrame,
        *,
        seed: int,
        prior_kpc: float,
        ids: str = "source_id",
        dtype: Any = np.float32,
    ) -> "Redraw":
        distance, error = stars["distance"].to_numpy(float), stars["distance_error"].to_numpy(float)
        source = stars["distance_source"].to_numpy(float, na_value=np.nan)
        inverted, weak = source == DistanceSource.PARALLAX, source == DistanceSource.WEAK_PARALLAX
        broad = ~inverted & ~weak & (distance < distances.MIN_SIGNAL_TO_NOISE * error)
        parallax, noise = (stars[n].to_numpy(float)[weak] for n in ("parallax", "parallax_error"))
        tables = (
            distances.weak_parallax_quantiles(parallax, noise, KNOTS, prior_kpc=prior_kpc),
            distances.positive_gaussian_quantiles(distance[broad], error[broad], KNOTS),
        )
        tabulated = np.concatenate([np.flatnonzero(weak), np.flatnonzero(broad)])
        east, north, correlation = (stars[name].to_numpy(float) for name in ERROR_COLUMNS[-3:])
        root = [east, north * correlation, north * np.sqrt(1 - correlation**2)]
        return cls(
            mix(stars[ids].to_numpy(np.int64) ^ mix(np.array([seed]) + STEP)),
            distance.astype(dtype),
            np.where(inverted, 0, error).astype(dtype),
            np.where(inverted, error / distance, 0).astype(dtype),
            tabulated,
            np.concatenate(tables).astype(dtype),
            np.array([stars["pmra"], stars["pmdec"]], dtype),
            np.array(root, dtype),
            NORMAL,
            np.arange(len(tabulated)),
        )

    def converted(self, convert: Callable[[np.ndarray], Any]) -> "Redraw":
        return Redraw(*(convert(getattr(self, field.name)) for field in fields(self)))

    def levels(self, columns: Any, count: int = 3) -> list[Any]:
        """Of the normals for the distance, pmra, pmdec and (fourth) a measured velocity.

        `columns` is (copies, stars) or (copies, 1), and each result is (copies, stars).
        """
        bits = mix(self.key + (columns + 1) * STEP)
        return [(bits >> 12 * place) & (LEVELS - 1) for place in range(count)]

    def at(self, columns: Any) -> tuple[Any, Any, Any]:
        """The distance, pmra and pmdec of these columns."""
        return self.from_normals(*(self.normal[level] for level in self.levels(columns)))

    def from_normals(self, radial: Any, east: Any, north: Any) -> tuple[Any, Any, Any]:
        pmra = self.motion[0] + self.root[0] * east
        pmdec = self.motion[1] + self.root[1] * east + self.root[2] * north
        return self.distance_at(radial), pmra, pmdec

    def distance_at(self, normal: Any) -> Any:
        """For standard normals within MAX_SIGMA, (copies, stars)."""
        distance = (self.distance + self.a * normal) / (1 + self.b * normal)
        if len(self.tabulated):
            place = (normal[:, self.tabulated] + MAX_SIGMA) / float(KNOTS[1] - KNOTS[0])
            whole = place.long() if hasattr(place, "long") else place.astype(np.int64)
            below = whole.clip(max=len(KNOTS) - 2)
            low, high = (self.quantiles[self.counter, knot] for knot in (below, below + 1))
            distance[:, self.tabulated] = low + (high - low) * (place - below)
        return distance
