"""Line-of-sight velocities joined to the astrometry: Galactocentric velocities and SkyCoords."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.astrometry import frame

if TYPE_CHECKING:
    import xarray as xr
    from astropy.coordinates import SkyCoord

ASTROMETRY = ("ra", "dec", "distance", "pmra", "pmdec")
POSITION_UNITS = {"x": "kpc", "y": "kpc", "z": "kpc", "R": "kpc", "phi": "deg"}
VELOCITIES = ("v_x", "v_y", "v_z", "v_R", "v_phi")


def positions(ra: NDArray, dec: NDArray, distance: NDArray) -> tuple[NDArray, ...]:
    """Those of POSITION_UNITS, each (stars,)."""
    x, y, z = frame.positions(ra, dec, distance)
    return x, y, z, np.hypot(x, y), np.degrees(np.arctan2(y, x))


def velocities(
    v_los: NDArray, ra: NDArray, dec: NDArray, distance: NDArray, pmra: NDArray, pmdec: NDArray
) -> tuple[NDArray[np.float32], ...]:
    """Those of VELOCITIES in km/s, each (stars, samples) like `v_los`."""
    sight, east, north = frame.sky_axes(ra, dec)
    across = frame.KM_S_PER_MAS_YR_KPC * np.asarray(distance, float) * (pmra * east + pmdec * north)
    v_x, v_y, v_z = (across + frame.SUN_VELOCITY[:, None])[..., None] + sight[..., None] * v_los
    phi = np.radians(positions(ra, dec, distance)[-1])[:, None]
    v_r, v_phi = v_x * np.cos(phi) + v_y * np.sin(phi), v_y * np.cos(phi) - v_x * np.sin(phi)
    return tuple(v.astype(np.float32) for v in (v_x, v_y, v_z, v_r, v_phi))


def galactocentric(v_los: "xr.DataArray", astrometry: list[Any]) -> "xr.Dataset":
    """Lazy positions and velocities, from lazy samples and a Dask array of each of ASTROMETRY."""
    import dask.array as da
    import xarray as xr

    samples, on_sky = v_los.data, astrometry[:3]
    aligned = [column.rechunk(samples.chunks[:1]) for column in astrometry]
    places = da.apply_gufunc(
        positions, "(),(),()->(),(),(),(),()", *on_sky, output_dtypes=[float] * 5
    )
    signature = "(s),(),(),(),(),()->(s),(s),(s),(s),(s)"
    motions = da.apply_gufunc(velocities, signature, samples, *aligned, output_dtypes=["f4"] * 5)
    variables: dict[str, Any] = {}
    for (name, unit), values in zip(POSITION_UNITS.items(), places, strict=True):
        variables[name] = ("source_id", values, {"units": unit})
    for name, values in zip(VELOCITIES, motions, strict=True):
        variables[name] = (v_los.dims, values, {"units": "km/s"})
    return xr.Dataset(variables, v_los.coords)


def skycoord(table: pd.DataFrame, v_los: NDArray) -> "SkyCoord":
    """ICRS coordinates of the shape of `v_los`, with the paper's frame as attributes for galpy."""
    from astropy import units as u
    from astropy.coordinates import SkyCoord

    ra, dec, distance, pmra, pmdec = (
        np.broadcast_to(table[name].to_numpy(float), v_los.T.shape).T for name in ASTROMETRY
    )
    galaxy = frame.galactocentric()
    return SkyCoord(
        ra=ra * u.deg,
        dec=dec * u.deg,
        distance=distance * u.kpc,
        pm_ra_cosdec=pmra * u.mas / u.yr,
        pm_dec=pmdec * u.mas / u.yr,
        radial_velocity=v_los.astype(float) * u.km / u.s,
        **{name: getattr(galaxy, name) for name in galaxy.frame_attributes},
    )
