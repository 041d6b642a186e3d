"""From one partition of catalogue rows to its samples and its rows of the percentile table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from upath import UPath

from rvdask.astrometry.distances import DistanceSource
from rvdask.catalogue import kept
from rvdask.catalogue.parts import PHOTOMETRY, Share
from rvdask.compute.devices import sampling_device
from rvdask.config import Settings
from rvdask.models import kind_of
from rvdask.models.encoding import further_columns
from rvdask.models.model import Model
from rvdask.posteriors.percentiles import COLUMNS, Flag, Meanings, in_steps, summarise

POOR_DISTANCE = 0.2
_ASTROMETRY = ("ra", "dec", "distance", "pmra", "pmdec")


@dataclass(frozen=True)
class Draws:
    """`samples` is (stars, samples) in km/s, as stored. `extra` has the model's own columns."""

    samples: NDArray[np.float32]
    flags: NDArray[np.uint8]
    extra: dict[str, NDArray[np.float32]]


@dataclass(frozen=True)
class Carried:
    """The catalogue's columns that go into the results: their names there, by their names here."""

    stored: dict[str, str]
    meanings: Meanings

    @classmethod
    def of(cls, kind: str, held: Collection[str], kept_units: Mapping[str, str]) -> "Carried":
        """For a model of this kind, and an input that has the `held` columns."""
        meanings = COLUMNS | kind_of(kind).sampler.columns
        own = kept.shown_names(kept_units, meanings)
        meanings |= {name: (kept_units[role], "From the input") for name, role in own.items()}
        return cls({name: name for name in PHOTOMETRY if name in held} | own, meanings)


def predict_partition(
    stars: pd.DataFrame,
    model: Model,
    settings: Settings,
    rng: np.random.Generator,
    carried: Carried,
) -> tuple[NDArray[np.float32], pd.DataFrame]:
    """The samples and the table."""
    stars = stars.reset_index(drop=True)
    draws = draw_posteriors(stars, model, settings, rng)
    columns = [
        stars[["source_id"]],
        summarise(draws.samples).assign(flags=draws.flags),
        stars[list(_ASTROMETRY)].assign(**draws.extra),
        stars[list(carried.stored.values())].set_axis(list(carried.stored), axis=1),
    ]
    return draws.samples, pd.concat(columns, axis=1)


def draw_posteriors(
    stars: pd.DataFrame, model: Model, settings: Settings, rng: np.random.Generator
) -> Draws:
    """Samples of each star's velocity, each with the star redrawn from its errors."""
    sampler = kind_of(model.about.kind).sampler(model, settings, rng, sampling_device())
    values = np.empty((len(stars), sampler.samples), np.float32)
    for rows, block in sampler.blocks(stars):
        values[rows] = _scatter(block, sampler.samples, rng).cpu().numpy()
    extra = {name: column.cpu().numpy() for name, column in sampler.extra_columns(stars).items()}
    return Draws(in_steps(values), flag_stars(stars, model), extra)


def model_on_worker(folder: UPath) -> Model:
    torch.set_num_threads(1)  # Dask gives a task one core.
    return _load(folder, (folder / "model.json").read_bytes())


@lru_cache(maxsize=2)
def _load(folder: UPath, description: bytes) -> Model:
    """Cached by the description too, which has the weights' checksum: folders get overwritten."""
    return Model.load(folder)


def _scatter(block: Tensor, samples: int, rng: np.random.Generator) -> Tensor:
    """Deal each star's draws to the columns, so that none belongs to a member or a weight set.

    The draws are put in a random ring, which each star enters at its own random place.
    """
    stars, draws = block.shape
    ring = block[:, torch.from_numpy(np.tile(rng.permutation(draws), 2))].contiguous()
    starts = torch.from_numpy(np.arange(stars) * 2 * draws + rng.integers(draws, size=stars))
    return ring.flatten().unfold(0, samples, 1).index_select(0, starts.to(block.device))


def flag_stars(stars: pd.DataFrame, model: Model) -> NDArray[np.uint8]:
    weak = stars["distance_source"] == DistanceSource.WEAK_PARALLAX
    distance = torch.tensor(stars["distance"].to_numpy(np.float32))
    columns = further_columns(stars, model.about.encoding, distance.device)
    lacking = np.zeros(len(stars), bool)
    for further in model.about.encoding.further:
        lacking |= ~further.usable(further.value(columns, distance)).numpy()
    raised = {
        Flag.OUTSIDE_TRAINING: model.about.extent.outside(stars),
        Flag.POOR_DISTANCE: weak | (stars["distance_error"] > POOR_DISTANCE * stars["distance"]),
        Flag.HAS_VELOCITY: stars["share"] != Share.MISSING,
        Flag.DISTANCE_PRIOR: weak,
        Flag.INPUT_MISSING: lacking,
    }
    return np.sum([int(flag) * np.asarray(on) for flag, on in raised.items()], 0).astype(np.uint8)
