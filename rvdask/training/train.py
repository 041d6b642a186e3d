"""The training stage."""

import logging
import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from distributed import Client

from rvdask.catalogue.parts import Catalogue, Share
from rvdask.compute.progress import Progress
from rvdask.compute.tasks import gpu_workers, on_worker, spread
from rvdask.config import Settings
from rvdask.errors import RvdaskError
from rvdask.models.encoding import Encoding, Further, further_columns
from rvdask.models.extent import Extent
from rvdask.models.model import Description, Model
from rvdask.runs.folder import RunFolder
from rvdask.training.actor import Job
from rvdask.training.feed import Feed, Order, plan_feeds, sample
from rvdask.training.schedule import Budget
from rvdask.training.supervise import supervise

log = logging.getLogger(__name__)

MIN_STARS = 1000
_SURVEYED_STARS = 200_000
_VALIDATION_SHARE, _VALIDATION_STARS = 0.05, 20_000
_SLOW_STEPS = 4000


def train(client: Client, run: RunFolder) -> dict[str, Any]:
    """Train every member, from its last checkpoint if it has one."""
    settings, catalogue = run.settings_for("train"), Catalogue.open(run.catalogue)
    stars = catalogue.count([Share.TRAINING])
    if stars < MIN_STARS:
        raise RvdaskError(
            f"Only {stars:,} stars with a measured velocity are left to train on, and training "
            f"needs {MIN_STARS:,}. To use a trained model instead, add --weights bright (for "
            "stars with G < 10.5) or --weights with the folder of the authors' "
            "ensemble or of another run's model."
        )
    budget = Budget.plan(settings, stars)
    if budget.steps and budget.steps < settings.network.steps:
        log.info(
            "For %s training stars, the budget is %s steps.", f"{stars:,}", f"{budget.steps:,}"
        )
    is_mixture = settings.model.kind == "mixture"
    if not is_mixture and not gpu_workers(client) and (budget.steps or _SLOW_STEPS) >= _SLOW_STEPS:
        log.info(
            "The paper's network is slow on CPUs. --model mixture trains several times faster."
        )

    # Dask keeps these on the workers, and reads them again if a worker is lost.
    plan = plan_feeds(catalogue, budget.fraction, settings.seed)
    feeds = spread(client, "read", Feed.read, plan)
    few = partial(sample, fraction=_SURVEYED_STARS / stars, seed=settings.seed)
    about = on_worker(
        client, "survey", partial(_describe, settings), spread(client, "survey", few, feeds)
    )

    # An actor that outlives its run must not write into the next one's checkpoints.
    attempt = run.result("train").get("attempt") or uuid.uuid4().hex
    run.note("train", attempt=attempt)
    jobs = [
        Job(
            about,
            settings,
            member,
            budget.steps,
            len(feeds),
            run.work("train") / f"{attempt}-{member}",
        )
        for member in range(settings.network.members)
    ]
    held_out = is_mixture * min(_VALIDATION_SHARE, _VALIDATION_STARS / (budget.fraction * stars))
    order = partial(Order, epochs_per_pass=budget.epochs_per_pass, held_out=held_out)
    positions = [job.saved()[0] for job in jobs]
    reached = {i: jobs[i].progress(at.epoch, at.step) for i, at in enumerate(positions)}
    total = len(jobs) * (budget.steps or settings.training.max_epochs)
    unit = "steps" if budget.steps else "epochs"
    with Progress(client, "train", total, done=sum(reached.values()), unit=unit) as progress:
        unfinished = [job for job, at in zip(jobs, positions, strict=True) if not at.finished]
        supervise(client, unfinished, feeds, order, progress, reached)

    ends, weights = zip(*(job.saved() for job in jobs), strict=True)
    Model.of(replace(about, history=[end.history for end in ends]), weights).save(run.model)
    return {"model": about.name, "stars": stars, "steps": [end.step for end in ends]}


def adopt(model: Model, run: RunFolder) -> dict[str, Any]:
    """Copy a trained model into the run, which then needs the original no more."""
    catalogue = run.settings.catalogue
    if model.about.split not in (None, (catalogue.split_seed, catalogue.test_fraction)):
        log.warning(
            "The model was trained with split_seed %d and test_fraction %g. With another split, "
            "the test share can hold stars that it was trained on, and flatter it.",
            *model.about.split,
        )
    model.save(run.model)
    log.info("Using %s.", model.about.name)
    return {"model": model.about.name}


def _describe(settings: Settings, samples: list[pd.DataFrame]) -> Description:
    """All that a model needs besides its weights, from a sample of the training stars."""
    stars, inputs, network = pd.concat(samples), settings.inputs, settings.network
    further = [Further(column, absolute=False) for column in inputs.extra]
    further += (
        [Further(inputs.absolute_magnitude, absolute=True)] if inputs.absolute_magnitude else []
    )
    encoding = Encoding(
        inputs.offsets, inputs.scales, inputs.velocity_scale, network.kinematic, (*further,)
    )
    columns = further_columns(stars, encoding, torch.device("cpu"))
    distance = torch.tensor(stars["distance"].to_numpy())
    fitted = tuple(each.fitted(each.value(columns, distance)) for each in further)

    is_bnn = settings.model.kind == "bnn"
    shape = f"{network.layers}x{network.width} {'BNN' if is_bnn else 'mixture network'}"
    outputs = 1 if is_bnn else 3 * settings.mixture.components
    return Description(
        kind=settings.model.kind,
        name=shape if network.members == 1 else f"{shape}, {network.members} members",
        sizes=(encoding.size, *[network.width] * network.layers, outputs),
        encoding=replace(encoding, further=fitted),
        extent=Extent.of(stars),
        training_draws=settings.bnn.draws if is_bnn else None,
        split=(settings.catalogue.split_seed, settings.catalogue.test_fraction),
    )
