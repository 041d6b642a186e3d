"""The prediction stage: one task a shard, each of which samples and writes its own stars."""

import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client
from upath import UPath

from rvdask.catalogue.parts import Catalogue, Share, Span
from rvdask.compute.tasks import fan_out
from rvdask.config import Settings
from rvdask.errors import RvdaskError
from rvdask.posteriors.store import (
    COUNTED,
    FLAG_MEANINGS,
    PERCENTILES,
    Flag,
    Shard,
    Store,
    stored_bytes,
)
from rvdask.prediction.partition import Draws, draw_posteriors
from rvdask.runs.folder import RunFolder
from rvdask.runs.seeds import keyed_rng
from rvdask.runs.space import warn_if_short

log = logging.getLogger(__name__)


def plan_shards(run: RunFolder) -> tuple[Store, list[Span]]:
    settings, catalogue = run.settings.prediction, Catalogue.open(run.catalogue)
    shares = tuple(Share) if settings.stars == "all" else (Share.MISSING,)
    store = Store.plan(run.path, catalogue.count(shares), settings.samples)
    return store, catalogue.spans(shares, store.shard_stars)


def predict(client: Client, run: RunFolder) -> dict[str, Any]:
    """Write the shards that have no receipt yet."""
    store, spans = plan_shards(run)
    if not run.work("predict").exists():
        warn_if_short(run.path, stored_bytes(store.stars, store.samples))
    store.begin()
    shards = fan_out(
        client,
        "predict",
        partial(predict_shard, store, run.model, run.settings_for("predict")),
        spans,
        sizes=[span.size for span in spans],
        receipts=run.work("predict"),
        gpu=True,
    )
    checksums = store.finish(shards)

    flagged = {name: sum(shard["flagged"][name] for shard in shards) for name in COUNTED}
    if not store.stars:
        log.warning("Every star has a measured velocity. To predict them too, use --stars all.")
    for flag in Flag:
        if count := flagged[str(flag.name)]:
            log.info(
                "%s of %s stars flagged: %s.", f"{count:,}", f"{store.stars:,}", FLAG_MEANINGS[flag]
            )
    return {"stars": store.stars, "flagged": flagged, "sha256": checksums}


def predict_shard(store: Store, model: UPath, settings: Settings, span: Span) -> Shard:
    stars = span.read()
    draws = draw_posteriors(stars, model, settings, keyed_rng(settings.seed, "predict", span.index))
    table = summarise(stars, draws)
    if len(lost := table.loc[~np.isfinite(table["mean"]), "source_id"]):
        raise RvdaskError(
            f"The model gives no finite velocity for source_id {lost.iloc[0]}, whose distance or "
            "proper motion is far beyond any star's. Check that row and its units."
        )
    return store.write(span.index, draws.samples, table)


def summarise(stars: pd.DataFrame, draws: Draws) -> pd.DataFrame:
    """The stars' rows of the percentile table, by NumPy's linear rule."""
    places = np.array(PERCENTILES) / 100 * (draws.samples.shape[1] - 1)
    below = places.astype(int)
    ordered = np.sort(draws.samples, axis=1)
    values = ordered[:, below] + (places - below) * (ordered[:, below + 1] - ordered[:, below])
    table = pd.DataFrame(values, columns=[f"q{level:02}" for level in PERCENTILES])
    table["mean"] = draws.samples.mean(axis=1, dtype=np.float64)
    table["width"] = (table["q84"] - table["q16"]) / 2
    table = table.astype(np.float32).assign(flags=draws.flags)
    table.insert(0, "source_id", stars["source_id"].to_numpy())
    for name in ("ra", "dec", "distance", "pmra", "pmdec"):
        table[name] = stars[name].to_numpy()
    return table if draws.epistemic is None else table.assign(epistemic=draws.epistemic)
