"""The naive guess: for every star, a draw from the velocities of the other stars."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from distributed import Client
from numpy.typing import NDArray

from rvdask.catalogue.parts import Catalogue, Part, Share
from rvdask.compute.tasks import spread
from rvdask.validation.tally import VELOCITY, Array

Item = TypeVar("Item")

_QUANTILES = 2**13
_MAX_BATCHES = 64
# In order of preference. The last two are stars that get scored, so they are a last resort.
_SOURCES = {Share.TRAINING: "training", Share.CUT: "cut", Share.TEST: "test", Share.MISSING: "5D"}


def batches(items: Sequence[Item]) -> list[Sequence[Item]]:
    """Few enough runs of items that a histogram from each fits on the client, at any scale."""
    size = max(1, -(-len(items) // _MAX_BATCHES))
    return [items[start : start + size] for start in range(0, len(items), size)]


def naive_guess(client: Client, catalogue: Catalogue) -> tuple[NDArray[np.float32], str] | None:
    """Equally likely velocities, and the stars they are from. None if no velocity is known."""
    for share, name in _SOURCES.items():
        parts = [part for part in catalogue.parts if part.count([share])]
        counts = client.gather(spread(client, "naive", partial(_count, share), batches(parts)))
        if np.any(counts):
            return equally_likely(np.sum(counts, axis=0)), name
    return None


def equally_likely(counts: Array) -> NDArray[np.float32]:
    """Evenly spaced quantiles of a histogram in the VELOCITY bins."""
    return VELOCITY.quantile(counts, (np.arange(_QUANTILES) + 0.5) / _QUANTILES).astype(np.float32)


def _count(share: Share, parts: Sequence[Part]) -> Array:
    column = "true_radial_velocity" if share == Share.MISSING else "radial_velocity"
    velocities = (part.read([share], [column])[column] for part in parts)
    return np.sum([VELOCITY.count(known[np.isfinite(known)]) for known in velocities], axis=0)
