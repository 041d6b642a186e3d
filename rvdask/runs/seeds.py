"""Randomness keyed by what is being made, never by which worker makes it or when."""

import zlib

import numpy as np
from numpy.typing import NDArray


def keyed_rng(seed: int, stage: str, *indices: int) -> np.random.Generator:
    """The generator of one piece of a stage, such as `keyed_rng(seed, "predict", shard)`."""
    key = (zlib.crc32(stage.encode()), *indices)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def hash_fraction(source_id: NDArray[np.int64], seed: int, purpose: str) -> NDArray[np.float64]:
    """A number in [0, 1) for each star that depends on its id alone (the SplitMix64 mixer)."""
    salt = np.uint64((seed * 2**32 + zlib.crc32(purpose.encode())) * 0x9E3779B97F4A7C15 % 2**64)
    bits = np.asarray(source_id).astype(np.uint64) + salt
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
