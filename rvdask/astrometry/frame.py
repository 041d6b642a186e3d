"""The Galactocentric frame of Naik & Widmark (arXiv 2206.04102, section 2.3)."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from astropy.coordinates import Galactocentric

Array = NDArray[np.float64]

KM_S_PER_MAS_YR_KPC = 4.740470463533348

# The paper's roll of 58.5986 degrees is built into astropy, which calls it roll = 0. The paper
# needs no solar velocity; this one is astropy's "v4.0" default.
FRAME = {
    "galcen_ra_deg": 266.4051,
    "galcen_dec_deg": -28.9362,
    "galcen_distance_kpc": 8.122,
    "z_sun_kpc": 0.0208,
}
SUN_VELOCITY = np.array([12.9, 245.6, 7.78])


def galactocentric() -> "Galactocentric":
    """The frame, as astropy's."""
    from astropy import units as u
    from astropy.coordinates import ICRS, CartesianDifferential, Galactocentric

    return Galactocentric(
        galcen_coord=ICRS(ra=FRAME["galcen_ra_deg"] * u.deg, dec=FRAME["galcen_dec_deg"] * u.deg),
        galcen_distance=FRAME["galcen_distance_kpc"] * u.kpc,
        z_sun=FRAME["z_sun_kpc"] * u.kpc,
        galcen_v_sun=CartesianDifferential(SUN_VELOCITY * u.km / u.s),
        roll=0 * u.deg,
    )


@cache
def rotation_and_sun() -> tuple[Array, Array]:
    """The matrix from ICRS to Galactocentric axes, (3, 3), and the Sun's position in kpc, (3,)."""
    from astropy import units as u
    from astropy.coordinates import ICRS, CartesianRepresentation

    origin_and_axes = ICRS(CartesianRepresentation(np.eye(3, 4, k=1) * u.kpc))
    points = origin_and_axes.transform_to(galactocentric()).cartesian.xyz.to_value(u.kpc)
    return points[:, 1:] - points[:, :1], points[:, 0]


def sky_axes(ra: ArrayLike, dec: ArrayLike) -> tuple[Array, Array, Array]:
    """Unit vectors along the line of sight, east and north, in Galactocentric axes.

    Degrees in, (stars,) -> three of (3, stars).
    """
    rotation, _ = rotation_and_sun()
    ra, dec = np.radians(np.asarray(ra, float)), np.radians(np.asarray(dec, float))
    sin_ra, cos_ra, sin_dec, cos_dec = np.sin(ra), np.cos(ra), np.sin(dec), np.cos(dec)
    sight = np.stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec])
    east = np.stack([-sin_ra, cos_ra, np.zeros_like(ra)])
    north = np.stack([-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec])
    return rotation @ sight, rotation @ east, rotation @ north


def positions(ra: ArrayLike, dec: ArrayLike, distance_kpc: ArrayLike) -> Array:
    """Galactocentric X, Y, Z in kpc, (stars,) -> (3, stars)."""
    return rotation_and_sun()[1][:, None] + np.asarray(distance_kpc, float) * sky_axes(ra, dec)[0]
