"""Trains the bundled `gaia` model.

python -m recipes.gaia [FOLDER]
"""

import sys
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from distributed import Client

import rvdask
from recipes.real_stars import SHARED, real_stars
from recipes.teacher import taught_stars
from rvdask.compute.cluster import connect
from rvdask.compute.tasks import fan_out
from rvdask.config import Settings
from rvdask.models.model import Description, Model
from rvdask.models.pretrained import BUNDLED, PUBLISHED_EXTENT
from rvdask.models.shared_error import SharedError
from rvdask.pipeline import run_stages
from rvdask.presets import load_settings
from rvdask.runs.seeds import keyed_rng
from rvdask.runs.storage import as_path
from rvdask.training.descent import Trainer
from rvdask.training.feed import training_rows
from rvdask.training.shared_error import predict_residuals
from rvdask.training.train import describe

SETTINGS = {
    "catalogue": {"test_fraction": 0, "keep": ["sample", "use"]},
    "mixture": {"steps": 5000},
}
# Stars of each sample in an epoch.
EPOCH = {"bright": 85_000, "faint": 50_000, "taught": 65_000}
TAUGHT_STARS = 800_000
LEARNT_FROM = (
    "Bright Gaia DR3 stars: ESA/Gaia/DPAC, through the Stellarium star catalogue of Henry Leung, "
    "as shipped in fchart3 0.12.2.",
    "Faint Gaia DR3 stars: ESA/Gaia/DPAC, with some velocities from LAMOST DR9, as downloaded by "
    "the authors of surodeep26/Runaway-Stars, AjayRahulRaja/Gaia-Stellar-Remnant-Discovery, "
    "sunvonog/milky-way-explorer and LuxLinho/gaia-lamost-galactic-archaeology.",
    "Invented stars, whose velocities were drawn by the DR3 ensemble of Naik & Widmark (arXiv "
    "2307.13398; MIT licence). This model is therefore not independent of theirs.",
)


def prepared(client: Client, table: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as run:
        run_stages(["prepare"], run, ["dr3", SETTINGS], table, client=client)
        return rvdask.open_catalogue(run).compute().reset_index()


def description(real: pd.DataFrame, taught: pd.DataFrame, settings: Settings) -> Description:
    """Its limits take in both the real stars and the range that the authors state."""
    about, wide = describe(settings, real), describe(settings, taught)
    further = [
        replace(ours, low=min(ours.low, theirs.low), high=max(ours.high, theirs.high))
        for ours, theirs in zip(about.encoding.further, wide.encoding.further, strict=True)
    ]
    extent = replace(
        PUBLISHED_EXTENT,
        reach_kpc=tuple(np.maximum(PUBLISHED_EXTENT.reach_kpc, about.extent.reach_kpc).tolist()),
        max_tangential_km_s=wide.extent.max_tangential_km_s,
        colours=tuple(real["bp_rp"].astype(float).quantile([1e-4, 1 - 1e-4]).round(2)),
    )
    encoding = replace(about.encoding, further=tuple(further))
    return replace(about, encoding=encoding, extent=extent, split=None, learnt_from=LEARNT_FROM)


def train_member(about: Description, settings: Settings, samples: dict, member: int) -> tuple:
    torch.set_num_threads(1)
    trainer = Trainer(about, settings, member, settings.network.steps, torch.device("cpu"))
    while not trainer.position.finished:
        rng = keyed_rng(settings.seed, "gaia", member, trainer.position.epoch)
        stars = pd.concat(samples[name].sample(n, random_state=rng) for name, n in EPOCH.items())
        rows = training_rows(stars, about.encoding, settings, rng)
        list(trainer.train_epoch(rows, rows[:0]))
    return trainer.network.state_dict(), trainer.position.history


def main(out: str) -> None:
    settings = load_settings("dr3", SETTINGS)
    with connect(settings) as client:
        real = prepared(client, real_stars().query("use != 'test'"))
        tuning, real = real.query("use == 'tuning'"), real.query("use == 'training' and share == 1")
        taught = taught_stars(TAUGHT_STARS, real, SHARED / "published")
        taught = prepared(client, taught.assign(sample="taught", use="training"))
        about = description(real, taught, settings)
        samples = dict(list(pd.concat([real, taught]).groupby("sample")))
        train = partial(train_member, about, settings, samples)
        weights, history = zip(
            *fan_out(client, "train", train, range(settings.network.members)), strict=True
        )
    model = Model.of(replace(about, history=list(history)), weights)
    # On faint stars, in patches of which the model has seen no star.
    fitted = SharedError.fit(predict_residuals(model, settings, tuning.query("sample == 'faint'")))
    Model(replace(model.about, shared_error=fitted), model.members).save(as_path(out))


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else str(BUNDLED / "gaia"))
