"""`open_posteriors`: a run's posteriors, read lazily and without torch."""

import uuid
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from rvdask.errors import RvdaskError
from rvdask.posteriors import density, kinematics
from rvdask.posteriors.conditions import holds
from rvdask.posteriors.shards import Integers, LazyRows, Shards
from rvdask.posteriors.store import COLUMNS
from rvdask.runs.folder import RunFolder
from rvdask.runs.storage import Location

if TYPE_CHECKING:
    import dask.dataframe as dd
    import xarray as xr
    from astropy.coordinates import SkyCoord

# Beyond these, the Dataset's blocks grow and its ids stay on disk, so that opening it stays cheap.
_MAX_BLOCKS = 20_000
_MAX_INDEXED_STARS = 50_000_000
_NAMED_IDS = 10


def open_posteriors(run: Location) -> "Posteriors":
    """The posteriors in a run folder, on a disk or at a URL. Only their index is read."""
    folder = RunFolder.open(run)
    folder.require("predict")
    shards = Shards.open(folder.path)
    return Posteriors(shards, range(shards.store.stars))


class Posteriors:
    """The line-of-sight velocity posteriors of a run's stars, or of a selection of them.

    `select`, `cone` and `where` give selections, and can be chained. `dataset`, `percentiles`,
    `realisation` and `galactocentric` are lazy. `samples`, `table`, `density`, `cdf` and
    `skycoord` read into memory, so select first on a large run. Velocities are in km/s.
    """

    def __init__(self, shards: Shards, rows: range | Integers) -> None:
        self._shards, self._rows, self._store = shards, rows, shards.store

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        of_all = "" if isinstance(self._rows, range) else f" of {self._store.stars:,}"
        return (
            f"<Posteriors: {len(self):,}{of_all} stars x {self._store.samples:,} samples, km/s>\n"
            f"  run:        {self._store.folder}\n"
            f"  columns:    {', '.join(self._empty)}\n"
            "  select:     .select(ids)  .cone(ra, dec, radius)  .where(condition)\n"
            "  lazy:       .dataset  .percentiles  .realisation(j)  .galactocentric()\n"
            "  in memory:  .samples()  .table()  .density(v)  .cdf(v)  .skycoord()"
        )

    def select(self, source_id: ArrayLike) -> "Posteriors":
        """The stars with this id or these ids, in the order given."""
        ids = _as_ids(source_id)
        rows = self._shards.find(ids)
        known = rows >= 0 if isinstance(self._rows, range) else np.isin(rows, self._rows)
        if not known.all():
            unknown = pd.unique(ids[~known])
            more = f" and {len(unknown) - _NAMED_IDS:,} more" if len(unknown) > _NAMED_IDS else ""
            raise RvdaskError(
                f"{self._store.folder}: these posteriors do not include source_id "
                f"{', '.join(map(str, unknown[:_NAMED_IDS]))}{more}. Check the data release. Stars "
                "with a measured velocity have a posterior only with `--stars all`."
            )
        return Posteriors(self._shards, rows)

    def cone(self, ra: Any, dec: Any, radius: Any) -> "Posteriors":
        """The stars within `radius` of an ICRS position, all in degrees or as astropy angles."""
        from astropy import units as u

        try:
            ra, dec, radius = (u.Quantity(angle, u.deg).value.item() for angle in (ra, dec, radius))
        except (TypeError, ValueError) as error:
            raise RvdaskError(f"A cone is three single angles: ra, dec, radius. {error}") from None
        if not (np.isfinite(ra) and abs(dec) <= 90 and radius >= 0):
            raise RvdaskError(
                f"There is no cone at ra {ra}, dec {dec} with radius {radius}. "
                "Give degrees, with dec from -90 to 90 and a positive radius."
            )
        return self._filter(partial(_in_cone, ra, dec, radius), ["ra", "dec"])

    def where(self, condition: str) -> "Posteriors":
        """The stars that meet a condition, such as "width < 20 and not POOR_DISTANCE"."""
        holds(condition, self._empty)
        return self._filter(partial(holds, condition), None)

    @cached_property
    def dataset(self) -> "xr.Dataset":
        """`v_los` (source_id, sample), backed by Dask."""
        import xarray as xr

        if len(self) <= _MAX_INDEXED_STARS:
            tables = (self._shards.table_rows(rows, ["source_id"]) for rows in self._blocks())
            coords = xr.Coordinates({"source_id": pd.concat(tables)["source_id"].to_numpy()})
        else:
            coords = xr.Coordinates(
                {"source_id": ("source_id", self._lazy("source_id"))}, indexes={}
            )
        attrs = {"units": "km/s", "long_name": "line-of-sight velocity"}
        return xr.Dataset({"v_los": (("source_id", "sample"), self._lazy(None), attrs)}, coords)

    @property
    def percentiles(self) -> "dd.DataFrame":
        """The percentile table as a Dask dataframe, in the stars' order."""
        return self._dataframe(None)

    def realisation(self, sample: int = 0) -> "dd.DataFrame":
        """One possible catalogue: `percentiles`, with each star's `sample`-th draw as `v_los`."""
        return self._dataframe(self._checked(sample))

    def galactocentric(self) -> "xr.Dataset":
        """Lazy x, y, z, R, phi of each star, and v_x, v_y, v_z, v_R, v_phi of each sample.

        The axes are astropy's: the Sun is at negative x, and the disc has negative v_phi. Distances
        and proper motions are held at their catalogue values.
        """
        astrometry = [self._lazy(name) for name in kinematics.ASTROMETRY]
        return kinematics.galactocentric(self.dataset["v_los"], astrometry)

    def samples(self) -> NDArray[np.float32]:
        """The samples, (stars, samples)."""
        return self._shards.sample_rows(self._rows)

    def table(self) -> pd.DataFrame:
        """The percentile table as a pandas dataframe, in the stars' order."""
        table = self._shards.table_rows(self._rows)
        table.attrs["units"] = {name: COLUMNS[name][0] for name in table if COLUMNS[name][0]}
        return table

    def density(self, velocity: ArrayLike) -> NDArray[np.float64]:
        """Each star's smooth density per km/s at every velocity, (...) -> (stars, ...)."""
        return np.exp(self._smooth(density.log_density, velocity))

    def cdf(self, velocity: ArrayLike) -> NDArray[np.float64]:
        """Each star's probability of lying below every velocity, (...) -> (stars, ...)."""
        return self._smooth(density.cdf, velocity)

    def skycoord(self, sample: int | None = None) -> "SkyCoord":
        """6D coordinates of shape (stars, samples), or (stars,) for one `sample`."""
        if sample is None:
            return kinematics.skycoord(self.table(), self.samples())
        table = pd.concat(_read(self._shards, self._checked(sample), b) for b in self._blocks())
        return kinematics.skycoord(table, table["v_los"].to_numpy())

    @cached_property
    def _empty(self) -> pd.DataFrame:
        return self._shards.empty_table()

    def _blocks(self) -> list[range | Integers]:
        size = self._store.shard_stars
        return [self._rows[start : start + size] for start in range(0, len(self) or 1, size)]

    def _filter(
        self, test: Callable[[pd.DataFrame], NDArray[np.bool_]], columns: list[str] | None
    ) -> "Posteriors":
        blocks = (np.asarray(rows, np.int64) for rows in self._blocks())
        kept = [rows[test(self._shards.table_rows(rows, columns))] for rows in blocks]
        return Posteriors(self._shards, np.concatenate(kept))

    def _dataframe(self, sample: int | None) -> "dd.DataFrame":
        import dask.dataframe as dd

        meta = self._empty if sample is None else self._empty.assign(v_los=np.float32())
        read = partial(_read, self._shards, sample)
        starts = [index * self._store.shard_stars for index in range(len(self._blocks()))]
        return dd.from_map(read, self._blocks(), starts, meta=meta, label="percentiles")

    def _lazy(self, column: str | None) -> Any:
        import dask.array as da

        store = self._store
        if column:
            rows = LazyRows(self._shards, self._rows, column, self._empty[column].dtype)
            stars = store.shard_stars
        else:
            rows = LazyRows(self._shards, self._rows)
            stars = store.chunk_stars * (len(self) // store.chunk_stars // _MAX_BLOCKS + 1)
        name = f"{column or 'v_los'}-{uuid.uuid4().hex}"
        meta = np.empty((0,) * rows.ndim, rows.dtype)
        return da.from_array(rows, (stars, -1)[: rows.ndim], name=name, fancy=False, meta=meta)

    def _smooth(self, function: Callable[..., NDArray], velocity: Any) -> NDArray[np.float64]:
        grid = np.asarray(
            velocity.to_value("km/s") if hasattr(velocity, "unit") else velocity, float
        )
        values = [function(star.astype(float), grid) for star in self.samples()]
        return np.reshape(values, (len(self), *grid.shape))

    def _checked(self, sample: int) -> int:
        if not isinstance(sample, int | np.integer) or not 0 <= sample < self._store.samples:
            raise RvdaskError(
                f"There is no sample {sample!r}. Choose from 0 to {self._store.samples - 1}."
            )
        return sample


def _read(
    shards: Shards, sample: int | None, rows: range | Integers, start: int = 0
) -> pd.DataFrame:
    table = shards.table_rows(rows)
    table.index += start
    return table if sample is None else table.assign(v_los=shards.sample_rows(rows)[:, sample])


def _in_cone(ra: float, dec: float, radius: float, table: pd.DataFrame) -> NDArray[np.bool_]:
    from astropy.coordinates import angular_separation

    lon, lat = np.radians(table[["ra", "dec"]].to_numpy(float)).T
    return np.degrees(angular_separation(lon, lat, np.radians(ra), np.radians(dec))) <= radius


def _as_ids(source_id: Any) -> Integers:
    values = np.ravel(list(source_id) if isinstance(source_id, set) else source_id)
    try:
        if np.ma.is_masked(source_id):
            raise ValueError("some are masked")
        if values.dtype.kind in "iu":
            return np.asarray(values, np.int64)
        # By way of text, since a float would pass for a neighbouring id.
        return np.array([int(text) for text in values.astype(str)], np.int64)
    except (ValueError, OverflowError) as error:
        raise RvdaskError(
            f"These are not source ids ({error}). Give integers or their text: a floating-point "
            "number cannot hold an id."
        ) from None
