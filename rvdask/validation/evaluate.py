"""The evaluate stage: score the test share, and any 5D stars whose true velocities are known."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client
from numpy.typing import NDArray
from upath import UPath

from rvdask.catalogue.parts import Catalogue, Part, Share, Span
from rvdask.compute.tasks import fan_out, on_worker, spread
from rvdask.config import Settings
from rvdask.runs.folder import RunFolder
from rvdask.runs.seeds import hash_fraction, keyed_rng
from rvdask.runs.storage import write_json
from rvdask.validation.naive import batches, naive_guess
from rvdask.validation.scorecard import (
    EXTRAPOLATION_EDGES,
    KEPT_STARS,
    Groups,
    Scorecard,
    binned,
    merge_files,
    save_arrays,
    standard_groups,
)
from rvdask.validation.verdict import score_line

log = logging.getLogger(__name__)

SCORECARD, EXAMPLES = "scorecard.npz", "examples.npz"
SUBSET_STARS = 20_000
EXAMPLE_STARS, EXAMPLE_SAMPLES = 9, 10_000
_BLOCK_VALUES = 2**22
_HEADLINE = ("n_stars", "crps", "ks", "median_width", "log_score", "coverage_68", "coverage_90")


def evaluate(client: Client, run: RunFolder) -> dict[str, Any]:
    """Write metrics.json and what the report's figures need. Returns the headline scores."""
    catalogue, work = Catalogue.open(run.catalogue), run.work("evaluate")
    settings, subset_sizes = run.settings_for("evaluate"), _subset_sizes(client, catalogue)
    naive, naive_from = naive_guess(client, catalogue) or (None, None)
    cards: list[UPath] = []

    def score(name: str, function: Callable[[Span], None], spans: list[Span]) -> None:
        sizes = [span.size for span in spans]
        fan_out(client, name, function, spans, sizes=sizes, receipts=work / name, gpu=True)
        cards.extend(_card_path(work, name, span) for span in spans)

    if naive is not None:
        scorer = _Scorer(run.model, settings, naive, work)
        if tested := catalogue.count([Share.TEST]):
            spans = catalogue.spans([Share.TEST], _span_size(tested, scorer.block_stars))
            score("evaluate", partial(scorer.test, 1.2 * KEPT_STARS / tested), spans)
        if subset_sizes.any():
            size = _span_size(catalogue.count([Share.MISSING]), 2**20)
            fractions = SUBSET_STARS / np.maximum(subset_sizes, 1)
            spans = catalogue.spans([Share.MISSING], size)
            score("extrapolate", partial(scorer.extrapolate, fractions), spans)
    on_worker(client, "tally", partial(merge_files, cards), run.evaluation / SCORECARD)

    card = Scorecard.load(run.evaluation / SCORECARD)
    if card.kept:
        ids = card.kept["source_id"][:EXAMPLE_STARS]
        parts = [p for p in catalogue.parts if ((p.first_id <= ids) & (ids <= p.last_id)).any()]
        draw = partial(_draw_examples, run.model, settings, ids, parts)
        on_worker(client, "examples", draw, run.evaluation / EXAMPLES)

    overall = card.scores("all")
    extrapolation = [
        row | {"n_available": int(subset_sizes[row["bin"]])}
        for row in card.bins("extrapolation", EXTRAPOLATION_EDGES)
    ]
    metrics = {"test": overall["model"], "naive": overall["naive"], **card.breakdown()}
    metrics |= {"extrapolation": extrapolation, "naive_from": naive_from}
    metrics |= {"samples": run.settings.prediction.samples, "notes": _notes(run.settings, metrics)}
    write_json(run.metrics, metrics)
    log.info("evaluate: %s", score_line(metrics["test"], metrics["naive"]))
    headline = {who: {key: metrics[who][key] for key in _HEADLINE} for who in ("test", "naive")}
    return headline["test"] | {"naive": headline["naive"]}


def _span_size(stars: int, most: int) -> int:
    """Small runs spread over the workers too. The sizes never depend on how many there are."""
    return min(most, max(2048, stars // 16 + 1))


def _card_path(work: UPath, name: str, span: Span) -> UPath:
    return work / name / f"{span.index}.npz"


@dataclass(frozen=True)
class _Scorer:
    model: UPath
    settings: Settings
    naive: NDArray[np.float32]
    work: UPath

    @property
    def block_stars(self) -> int:
        return _BLOCK_VALUES // max(self.settings.prediction.samples, 64)

    def test(self, kept_fraction: float, span: Span) -> None:
        card, rng = Scorecard(), keyed_rng(self.settings.seed, "evaluate", 0, span.index)
        for stars, draws in self._draw(span.read(), rng):
            card.score(stars, draws.samples, standard_groups(stars, draws.flags), self.naive, rng)
            card.keep(stars, draws.samples, kept_fraction)
        card.save(_card_path(self.work, "evaluate", span))

    def extrapolate(self, fractions: NDArray[np.float64], span: Span) -> None:
        card, rng = Scorecard(), keyed_rng(self.settings.seed, "evaluate", 1, span.index)
        missing = span.read()
        luck = hash_fraction(missing["source_id"].to_numpy(), self.settings.seed, "extrapolate")
        chosen = missing[luck < np.select(list(_subsets(missing).values()), list(fractions))]
        for stars, draws in self._draw(chosen, rng):
            known = stars.assign(
                radial_velocity=stars["true_radial_velocity"], radial_velocity_error=0.0
            )
            card.score(known, draws.samples, _subsets(stars), self.naive, rng)
        card.save(_card_path(self.work, "extrapolate", span))

    def _draw(
        self, stars: pd.DataFrame, rng: np.random.Generator
    ) -> Iterator[tuple[pd.DataFrame, Any]]:
        from rvdask.prediction.partition import draw_posteriors  # Only workers need torch.

        for start in range(0, len(stars), self.block_stars):
            block = stars.iloc[start : start + self.block_stars].reset_index(drop=True)
            yield block, draw_posteriors(block, self.model, self.settings, rng)


def _subsets(missing: pd.DataFrame) -> Groups:
    """The paper's extrapolation subsets, among 5D stars whose true velocity is known."""
    magnitude = missing["phot_g_mean_mag"].where(np.isfinite(missing["true_radial_velocity"]))
    return binned("extrapolation", magnitude, EXTRAPOLATION_EDGES)


def _subset_sizes(client: Client, catalogue: Catalogue) -> NDArray[np.int64]:
    parts = [part for part in catalogue.parts if part.count([Share.MISSING])]
    return np.sum(client.gather(spread(client, "subsets", _count_subsets, batches(parts))), axis=0)


def _count_subsets(parts: Sequence[Part]) -> NDArray[np.int64]:
    columns = ["phot_g_mean_mag", "true_radial_velocity"]
    found = (_subsets(part.read([Share.MISSING], columns)) for part in parts)
    return np.sum([[rows.sum() for rows in subsets.values()] for subsets in found], axis=0)


def _draw_examples(
    model: UPath, settings: Settings, ids: NDArray[np.int64], parts: Sequence[Part], out: UPath
) -> None:
    from rvdask.prediction.partition import draw_posteriors

    tables = (part.read([Share.TEST]) for part in parts)
    stars = pd.concat((table[table["source_id"].isin(ids)] for table in tables), ignore_index=True)
    rng = keyed_rng(settings.seed, "evaluate", 2)
    examples = {
        "source_id": stars["source_id"].to_numpy(),
        "truth": stars["radial_velocity"].to_numpy(),
        "samples": draw_posteriors(stars, model, settings, rng, EXAMPLE_SAMPLES).samples,
    }
    save_arrays(out, examples)


def _notes(settings: Settings, metrics: dict[str, Any]) -> list[str]:
    tested = metrics["test"]["n_stars"]
    notes = {
        "There are no test stars, so the model is unscored.": not tested,
        "The model was trained elsewhere. If it has seen these test stars, the scores flatter "
        "it.": tested and settings.model.weights,
        "No other star has a velocity, so the naive guess is drawn from the scored stars "
        "themselves.": metrics["naive_from"] in ("test", "5D"),
        f"Extrapolation subsets of more than {SUBSET_STARS:,} stars are scored on a random "
        f"{SUBSET_STARS:,} or so.": any(
            row["n_available"] > SUBSET_STARS for row in metrics["extrapolation"]
        ),
    }
    return [text for text, applies in notes.items() if applies]
