"""What the report shows of the whole catalogue: face-on velocity maps, and width by magnitude."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from distributed import Client
from numpy.typing import NDArray
from scipy.special import ndtri

from rvdask.astrometry.frame import positions, rotation_and_sun
from rvdask.catalogue.parts import Catalogue, Part, Share
from rvdask.compute.tasks import on_worker, spread
from rvdask.posteriors.shards import Shards
from rvdask.posteriors.store import PERCENTILES, Flag
from rvdask.runs.seeds import hash_fraction
from rvdask.validation.naive import batches
from rvdask.validation.tally import WIDTH, Array

MAP_STARS = 4_000_000
PIXEL_KPC, REACH_KPC = 0.05, 8.0
PIXELS = round(2 * REACH_KPC / PIXEL_KPC)
MAGNITUDE_EDGES = np.arange(0, 22.5, 0.5)
MEASURED = (Share.TRAINING, Share.TEST, Share.CUT)
_LEVELS = [f"q{level:02}" for level in PERCENTILES]


@dataclass(frozen=True)
class VelocityMap:
    """Arrays are (y, x), centred on the Sun. `median` is NaN where there is no star."""

    median: Array
    counts: NDArray[np.int64]
    stars_available: int


def measured_map(client: Client, catalogue: Catalogue) -> VelocityMap | None:
    if not (stars := catalogue.count(MEASURED)):
        return None
    parts = [part for part in catalogue.parts if part.count(MEASURED)]
    points = spread(client, "map", partial(_measured, MAP_STARS / stars), batches(parts))
    return on_worker(client, "map", face_on, points, stars)


def predicted_map(client: Client, catalogue: Catalogue, shards: Shards) -> VelocityMap | None:
    if not (stars := catalogue.count([Share.MISSING])):
        return None
    sample = partial(_predicted, shards, MAP_STARS / stars)
    points = spread(client, "map", sample, batches(range(len(shards))))
    return on_worker(client, "map", face_on, points, stars)


def widths_by_magnitude(client: Client, catalogue: Catalogue, shards: Shards) -> Array:
    """A histogram of the 5D stars' widths for each magnitude bin, (bins, WIDTH)."""
    count = partial(_widths, catalogue, shards)
    counts = spread(client, "widths", count, batches(range(len(shards))))
    return np.asarray(on_worker(client, "tally", sum, counts))


def face_on(points: Sequence[pd.DataFrame], stars_available: int) -> VelocityMap:
    """The median velocity in each pixel."""
    groups = pd.concat(points).groupby("pixel")["velocity"]
    every = pd.RangeIndex(PIXELS**2)
    median, counts = groups.median().reindex(every), groups.size().reindex(every, fill_value=0)
    shape = (PIXELS, PIXELS)
    return VelocityMap(
        median.to_numpy().reshape(shape), counts.to_numpy().reshape(shape), stars_available
    )


def draw_from_percentiles(percentiles: Array, uniform: Array) -> Array:
    """One velocity a star, (stars, 5) -> (stars,), without reading its samples.

    It is exact for a Gaussian but for the outer 5% each side, on which no median depends.
    """
    place = np.interp(ndtri(uniform), ndtri(np.array(PERCENTILES) / 100), range(len(PERCENTILES)))
    weights = np.maximum(0, 1 - np.abs(place[:, None] - np.arange(len(PERCENTILES))))
    return (weights * percentiles).sum(axis=1)


def _points(stars: pd.DataFrame, velocity: NDArray) -> pd.DataFrame:
    offset = (
        positions(stars["ra"], stars["dec"], stars["distance"]) - rotation_and_sun()[1][:, None]
    )
    x, y = np.floor((offset[:2] + REACH_KPC) / PIXEL_KPC)
    inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < PIXELS)
    pixel = (y * PIXELS + x)[inside].astype(np.int32)
    return pd.DataFrame({"pixel": pixel, "velocity": velocity[inside].astype(np.float32)})


def _subsample(stars: pd.DataFrame, fraction: float) -> pd.DataFrame:
    return stars[hash_fraction(stars["source_id"].to_numpy(), 0, "map") < fraction]


def _measured(fraction: float, parts: Sequence[Part]) -> pd.DataFrame:
    columns = ["source_id", "ra", "dec", "distance", "radial_velocity"]
    stars = pd.concat(_subsample(part.read(MEASURED, columns), fraction) for part in parts)
    return _points(stars, stars["radial_velocity"].to_numpy())


def _missing(shards: Shards, shard: int, columns: Sequence[str]) -> pd.DataFrame:
    table = shards.table(shard, ["source_id", "flags", *columns])
    return table[table["flags"] & int(Flag.HAS_VELOCITY) == 0]


def _predicted(shards: Shards, fraction: float, numbers: Sequence[int]) -> pd.DataFrame:
    columns = ["ra", "dec", "distance", *_LEVELS]
    stars = pd.concat(_subsample(_missing(shards, shard, columns), fraction) for shard in numbers)
    uniform = hash_fraction(stars["source_id"].to_numpy(), 0, "map draw")
    return _points(stars, draw_from_percentiles(stars[_LEVELS].to_numpy(), uniform))


def _widths(catalogue: Catalogue, shards: Shards, numbers: Sequence[int]) -> Array:
    counts = np.zeros((len(MAGNITUDE_EDGES) - 1, len(WIDTH)))
    for shard in numbers:
        stars = _missing(shards, shard, ["width"])
        ids = stars["source_id"].to_numpy()
        stars = stars.merge(catalogue.rows(ids, ["phot_g_mean_mag"]), on="source_id")
        magnitude, width = stars["phot_g_mean_mag"], stars["width"].clip(upper=WIDTH.edges[-2])
        counts += np.histogram2d(magnitude, width, [MAGNITUDE_EDGES, WIDTH.edges])[0]
    return counts
