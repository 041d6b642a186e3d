"""Redrawing stars from their measurement errors (section 4 of the paper), on any device."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rvdask.astrometry import distances
from rvdask.astrometry.distances import DistanceSource
from rvdask.astrometry.frame import Array, rotation_and_sun, sky_axes

NORMALS = 5  # For each copy of a star: four of astrometry, and one of distance.
_ASTROMETRY = ("ra", "dec", "pmra", "pmdec")
_RADIANS_PER_MAS = np.radians(1 / 3.6e6)
# A distance that is drawn directly has a signal-to-noise of at least 5, so it stays positive.
_MAX_SIGMA = 4.5
_SIGMAS = np.linspace(-_MAX_SIGMA, _MAX_SIGMA, 73)


@dataclass(frozen=True)
class Drawn:
    """Copies of stars. Numbers are (copies, stars); vectors are Galactocentric, (3, ...)."""

    position: Tensor
    distance: Tensor
    pmra: Tensor
    pmdec: Tensor
    sight: Tensor
    east: Tensor
    north: Tensor


def covariance_root(stars: pd.DataFrame) -> Array:
    """L with L L^T the covariance of (ra*, dec, pmra, pmdec) in mas and mas/yr, (stars, 4, 4)."""
    correlation = np.tile(np.eye(4), (len(stars), 1, 1))
    for (i, first), (j, second) in combinations(enumerate(_ASTROMETRY), 2):
        correlation[:, i, j] = correlation[:, j, i] = stars[f"{first}_{second}_corr"]
    root, failed = (part.numpy() for part in torch.linalg.cholesky_ex(torch.tensor(correlation)))
    # Rounding can leave a matrix not quite positive definite: drop its negative eigenvalues,
    # then restore the variances.
    values, vectors = np.linalg.eigh(correlation[failed > 0])
    mended = vectors * np.sqrt(values.clip(min=0))[:, None, :]
    root[failed > 0] = mended / np.linalg.norm(mended, axis=2, keepdims=True)
    return stars[[f"{name}_error" for name in _ASTROMETRY]].to_numpy(float)[:, :, None] * root


class ErrorModel:
    """The error distributions of some catalogue rows, set up once and drawn from many times."""

    def __init__(
        self,
        stars: pd.DataFrame,
        *,
        prior_kpc: float,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        def tensor(values: ArrayLike) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values), dtype=dtype, device=device)

        self.stars, self.device, self.dtype = len(stars), torch.device(device), dtype
        self._sun = tensor(rotation_and_sun()[1])[:, None, None]
        self._sight, self._east, self._north = (
            tensor(axis)[:, None] for axis in sky_axes(stars["ra"], stars["dec"])
        )
        self._pmra, self._pmdec = tensor(stars["pmra"]), tensor(stars["pmdec"])
        root = covariance_root(stars)
        root[:, :2] *= _RADIANS_PER_MAS
        self._root = tensor(root.transpose(2, 1, 0))[:, :, None]

        # Most distances are (d + a z) / (1 + b z) of a standard normal z: a Gaussian in distance
        # has b = 0, and one in parallax has a = 0. The uncertain rest get a table of quantiles.
        distance, error = stars["distance"].to_numpy(float), stars["distance_error"].to_numpy(float)
        source = stars["distance_source"].to_numpy()
        inverted, weak = source == DistanceSource.PARALLAX, source == DistanceSource.WEAK_PARALLAX
        broad = ~inverted & ~weak & (distance < distances.MIN_SIGNAL_TO_NOISE * error)
        self._distance = tensor(distance)
        self._a = tensor(np.where(inverted, 0, error))
        self._b = tensor(np.where(inverted, error / distance, 0))
        parallax, noise = stars.loc[weak, ["parallax", "parallax_error"]].to_numpy(float).T
        tables = (
            distances.weak_parallax_quantiles(parallax, noise, _SIGMAS, prior_kpc=prior_kpc),
            distances.positive_gaussian_quantiles(distance[broad], error[broad], _SIGMAS),
        )
        self._quantiles = tensor(np.concatenate(tables).T)
        rows = np.concatenate([np.flatnonzero(weak), np.flatnonzero(broad)])
        self._tabulated = torch.tensor(rows, device=device)

    def central(self) -> Drawn:
        """One copy of the stars, as the catalogue has them."""
        return self._place(self._sight, self._distance[None], self._pmra[None], self._pmdec[None])

    def draw(self, copies: int, generator: torch.Generator | None) -> Drawn:
        shape = (NORMALS, copies, self.stars)
        return self.perturb(
            torch.randn(shape, generator=generator, device=self.device, dtype=self.dtype)
        )

    def perturb(self, normal: Tensor) -> Drawn:
        """The copies that these standard normals stand for, (NORMALS, copies, stars)."""
        shift = self._root[0] * normal[0]
        for column in range(1, 4):
            shift.addcmul_(self._root[column], normal[column])
        # Stepping in the tangent plane needs no cos(dec), so the poles and RA 0 are not special.
        sight = torch.addcmul(self._sight, self._east, shift[0]).addcmul_(self._north, shift[1])
        sight *= (1 + shift[0] ** 2 + shift[1] ** 2).rsqrt()
        distance = self._draw_distance(normal[4].clamp(-_MAX_SIGMA, _MAX_SIGMA))
        return self._place(sight, distance, self._pmra + shift[2], self._pmdec + shift[3])

    def _draw_distance(self, normal: Tensor) -> Tensor:
        distance = (self._distance + self._a * normal) / (1 + self._b * normal)
        if len(self._tabulated):
            knots = (normal[:, self._tabulated] + _MAX_SIGMA) / (_SIGMAS[1] - _SIGMAS[0])
            below = knots.long().clamp(max=len(_SIGMAS) - 2)
            low, high = self._quantiles.gather(0, below), self._quantiles.gather(0, below + 1)
            distance[:, self._tabulated] = low.lerp(high, knots - below)
        return distance

    def _place(self, sight: Tensor, distance: Tensor, pmra: Tensor, pmdec: Tensor) -> Drawn:
        position = self._sun + distance * sight
        return Drawn(position, distance, pmra, pmdec, sight, self._east, self._north)
