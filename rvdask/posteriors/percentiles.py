"""The percentile table: its columns and flags, and how it follows from the samples."""

from enum import IntFlag

import numpy as np
import pandas as pd
from numpy.typing import NDArray


class Flag(IntFlag):
    OUTSIDE_TRAINING = 1
    POOR_DISTANCE = 2
    HAS_VELOCITY = 4
    DISTANCE_PRIOR = 8
    INPUT_MISSING = 16
    UNUSABLE = 256  # Only from `rvdask.predict`: a run skips such rows.


FLAG_MEANINGS = {
    Flag.OUTSIDE_TRAINING: "outside the extent of the training data",
    Flag.POOR_DISTANCE: "distance uncertain by more than 20%",
    Flag.HAS_VELOCITY: "has a measured velocity",
    Flag.DISTANCE_PRIOR: "parallax too weak to invert, so the distance rests on the prior",
    Flag.INPUT_MISSING: "a further input was missing or wild, and was left out",
}
# What a run counts: each flag, and the stars with any flag that casts doubt on them.
COUNTED = {str(flag.name): int(flag) for flag in FLAG_MEANINGS}
COUNTED["DOUBTFUL"] = sum(FLAG_MEANINGS) - Flag.HAS_VELOCITY
PERCENTILES = (5, 16, 50, 84, 95)
Meanings = dict[str, tuple[str, str]]  # Each column's unit and description.
COLUMNS: Meanings = {
    "source_id": ("", "Gaia source identifier"),
    **{
        f"q{level:02}": ("km/s", f"{level}th percentile of the line-of-sight velocity")
        for level in PERCENTILES
    },
    "mean": ("km/s", "Mean of the line-of-sight velocity"),
    "width": ("km/s", "Width of the posterior, (q84 - q16) / 2"),
    "flags": ("", "Sum of " + "; ".join(f"{f.value}: {text}" for f, text in FLAG_MEANINGS.items())),
    "ra": ("deg", "Right ascension (ICRS)"),
    "dec": ("deg", "Declination (ICRS)"),
    "distance": ("kpc", "Distance from the Sun"),
    "pmra": ("mas/yr", "Proper motion in right ascension, times cos(dec)"),
    "pmdec": ("mas/yr", "Proper motion in declination"),
    "phot_g_mean_mag": ("mag", "Gaia G magnitude"),
    "bp_rp": ("mag", "Gaia BP - RP colour"),
    "reason": ("", "Why the row has no posterior"),
}
STEP_KM_S = 1 / 16


def summarise(samples: NDArray[np.float32]) -> pd.DataFrame:
    """The percentiles, by NumPy's linear rule, with the mean and the width."""
    places = np.array(PERCENTILES) / 100 * (samples.shape[1] - 1)
    below = places.astype(int)
    ordered = np.sort(samples, axis=1)
    values = ordered[:, below] + (places - below) * (ordered[:, below + 1] - ordered[:, below])
    table = pd.DataFrame(values, columns=[f"q{level:02}" for level in PERCENTILES])
    table["mean"] = samples.mean(axis=1, dtype=np.float64)
    table["width"] = (table["q84"] - table["q16"]) / 2
    return table.astype(np.float32)


def in_steps(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """Rounded in place to the step that samples are stored in."""
    samples /= STEP_KM_S
    np.rint(samples, out=samples)
    samples *= STEP_KM_S
    return samples
