"""The real stars in ../shared/gaia, and which patches of sky they may be used for."""

from pathlib import Path

import numpy as np
import pandas as pd

from rvdask.runs.seeds import hash_fraction

SHARED = Path("../shared")
# From Johnson's B - V, by the sample's README.
_TO_COLOUR = (-0.1686, 0.9146, -1.3973, 1.8225, 0.032)
_TO_G_MINUS_V = (0.0619, -0.3641, 0.3003, -0.2797, -0.0109)


def patch_use(source_id: np.ndarray) -> np.ndarray:
    """By nested HEALPix level-4 patch. "test" was set aside before any tuning, and only scores."""
    luck = hash_fraction(np.asarray(source_id) >> 51, 0, "patches")
    return np.select([luck < 0.2, luck < 0.35], ["test", "tuning"], "training")


def real_stars(shared: Path = SHARED) -> pd.DataFrame:
    """All that have a velocity, once each, with their `sample` and `use`."""
    faint = pd.read_parquet(shared / "gaia" / "dr3_faint.parquet")
    bright = pd.read_parquet(shared / "gaia" / "dr3_bright.parquet").dropna(
        subset="radial_velocity"
    )
    b_v = bright.pop("b_v").where(lambda colour: colour.between(-0.4, 2.2))  # Others are wild.
    bright["bp_rp"] = np.polyval(_TO_COLOUR, b_v)
    bright["phot_g_mean_mag"] = bright.pop("vmag") + np.polyval(_TO_G_MINUS_V, b_v)
    stars = pd.concat([faint.assign(sample="faint"), bright.assign(sample="bright")])
    stars = stars.drop_duplicates("source_id", ignore_index=True)
    return stars.assign(use=patch_use(stars["source_id"]))
