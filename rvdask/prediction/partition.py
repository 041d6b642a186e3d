"""From catalogue rows to posterior samples, on one worker."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from upath import UPath

from rvdask.astrometry.distances import DistanceSource
from rvdask.astrometry.draws import NORMALS, Drawn, ErrorModel
from rvdask.astrometry.frame import KM_S_PER_MAS_YR_KPC
from rvdask.catalogue.parts import Share
from rvdask.compute.devices import has_bfloat16, rows_at_once, sampling_device
from rvdask.config import Settings
from rvdask.models.bnn.draws import GROUPS, GroupedSampler, sample_locally
from rvdask.models.bnn.kernel import add_kernel_noise
from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.encoding import Encoded, further_columns
from rvdask.models.model import Model
from rvdask.models.noise import NoisePool, torch_generator
from rvdask.posteriors.store import STEP_KM_S, Flag

POOR_DISTANCE = 0.2
_MIN_GROUP, _MAX_GROUP = 8, 256
# A mixture gives many samples from one draw of the inputs. How many draws a star gets, by the
# fractional size of its errors; one that is measured worse still gets a draw for every sample.
_INPUT_DRAWS = {0.02: 4, 0.04: 8, 0.12: 32}


@dataclass(frozen=True)
class Draws:
    """`samples` is (stars, samples) in km/s, as stored. Only a mixture has `epistemic`."""

    samples: NDArray[np.float32]
    flags: NDArray[np.uint8]
    epistemic: NDArray[np.float32] | None


def draw_posteriors(
    stars: pd.DataFrame,
    model_path: UPath,
    settings: Settings,
    rng: np.random.Generator,
    samples: int | None = None,
) -> Draws:
    """Samples of each star's velocity, each with the star redrawn from its errors."""
    torch.set_num_threads(1)  # Dask gives a task one core.
    model = _load(model_path, (model_path / "model.json").read_bytes())
    sampler = Sampler(model, settings, rng, sampling_device(), samples)
    values = np.empty((len(stars), sampler.samples), np.float32)
    for rows, block in sampler.blocks(stars):
        values[rows] = _scatter(block, sampler.samples, rng).cpu().numpy()
    values /= STEP_KM_S
    np.rint(values, out=values)
    values *= STEP_KM_S
    epistemic = sampler.disagreement(stars).cpu().numpy() if model.about.kind == "mixture" else None
    return Draws(values, flag_stars(stars, model), epistemic)


def _scatter(block: Tensor, samples: int, rng: np.random.Generator) -> Tensor:
    """Deal each star's draws to the columns, so that none belongs to a member or a weight set.

    The draws are put in a random ring, which each star enters at its own random place.
    """
    stars, draws = block.shape
    ring = block[:, torch.from_numpy(np.tile(rng.permutation(draws), 2))].contiguous()
    starts = torch.from_numpy(np.arange(stars) * 2 * draws + rng.integers(draws, size=stars))
    return ring.flatten().unfold(0, samples, 1).index_select(0, starts.to(block.device))


@lru_cache(maxsize=2)
def _load(folder: UPath, description: bytes) -> Model:
    """Cached by the description too, which has the weights' checksum: folders get overwritten."""
    return Model.load(folder)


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


class Sampler:
    """Draws velocities from a model on one device, a block of stars at a time."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        rng: np.random.Generator,
        device: torch.device,
        samples: int | None = None,
    ) -> None:
        self.samples = samples or settings.prediction.samples
        self._about, self._settings, self._rng, self._device = model.about, settings, rng, device
        self._members = [member.requires_grad_(False).to(device) for member in model.members]
        self._generator = torch_generator(rng, device)
        self._rows = rows_at_once(device, max(model.about.sizes))

    def blocks(self, stars: pd.DataFrame) -> Iterator[tuple[NDArray[np.int_], Tensor]]:
        """Row numbers, and at least `samples` velocities for each, in no random order yet."""
        if self._about.kind == "bnn":
            # No more stars share a weight set than a star has samples. So even identical stars
            # less than double the variance of a column's mean.
            size = GROUPS * min(self.samples, _MAX_GROUP)
            size = size if self._device.type == "cpu" else max(size, 2**26 // self.samples)
            for rows in _split(np.arange(len(stars)), min(size, 2**26 // self.samples)):
                yield rows, self._from_bnn(stars.iloc[rows])
            return
        speed_error = KM_S_PER_MAS_YR_KPC * stars[["pmra_error", "pmdec_error"]].max(axis=1)
        blur = np.maximum(
            stars["distance_error"] / stars["distance"],
            speed_error * stars["distance"] / self._about.encoding.velocity_scale,
        )
        tiers = np.searchsorted(list(_INPUT_DRAWS), blur)
        for tier, draws in enumerate([*_INPUT_DRAWS.values(), self.samples]):
            for rows in _split(np.flatnonzero(tiers == tier), self._rows // 2):
                yield rows, self._from_mixture(stars.iloc[rows], min(draws, self.samples))

    def disagreement(self, stars: pd.DataFrame) -> Tensor:
        """The standard deviation of the members' mean velocities; NaN for a single network."""
        spreads = [torch.empty(0, device=self._device)]
        for rows in _split(np.arange(len(stars)), self._rows):
            errors, encode = self._set_up(stars.iloc[rows])
            inputs = encode(errors.central()).inputs[0]
            means = torch.stack([member(inputs).mean() for member in self._members])
            spreads.append(means.std(dim=0) if len(means) > 1 else means[0] * torch.nan)
        return self._about.encoding.velocity_scale * torch.cat(spreads)

    def _set_up(self, stars: pd.DataFrame) -> tuple[ErrorModel, Callable[[Drawn], Encoded]]:
        """The stars' errors, and what turns copies of these stars into the network's inputs."""
        prior_kpc, encoding = self._settings.catalogue.distance_prior_kpc, self._about.encoding
        errors = ErrorModel(stars, prior_kpc=prior_kpc, device=self._device)
        return errors, partial(encoding, columns=further_columns(stars, encoding, self._device))

    def _from_bnn(self, stars: pd.DataFrame) -> Tensor:
        members = [member for member in self._members if isinstance(member, BayesianNetwork)]
        errors, encode = self._set_up(stars)
        grouped = self._device.type == "cpu" and len(stars) >= GROUPS * _MIN_GROUP
        at_once = max(1, self._rows * (8 if grouped else 1) // len(stars))
        if grouped:
            sampler = GroupedSampler(members, len(stars), self._dtype(), self._rng)
            pool = NoisePool(NORMALS * at_once, len(stars), self._rng, self._device)
        outputs = torch.empty(self.samples, len(stars), device=self._device)
        offsets = torch.empty_like(outputs)
        # Members take turns at the samples that are left over from an even split.
        shares = np.array_split(np.arange(self.samples), len(members))
        for member, share in zip(self._rng.permutation(len(members)), shares, strict=True):
            for batch in _split(share, at_once):
                span, copies = slice(batch[0], batch[-1] + 1), len(batch)
                if grouped:
                    normal = pool.draw(self._rng).unflatten(0, (NORMALS, -1))[:, :copies]
                    inputs, offsets[span] = encode(errors.perturb(normal))
                    torch.stack([sampler(member, copy) for copy in inputs], out=outputs[span])
                else:
                    inputs, offsets[span] = encode(errors.draw(copies, self._generator))
                    drawn = sample_locally(members[member], inputs.flatten(0, 1), self._generator)
                    outputs[span] = drawn.view(copies, -1)
        outputs = outputs.T
        if self._settings.prediction.kernel_noise:
            draws = self._about.training_draws or self.samples
            outputs = add_kernel_noise(outputs, draws, self._generator)
        return offsets.T.add_(outputs, alpha=self._about.encoding.velocity_scale)

    def _dtype(self) -> torch.dtype:
        precision = self._settings.prediction.precision
        lowered = precision == "bfloat16" or (precision == "auto" and has_bfloat16())
        return torch.bfloat16 if lowered else torch.float32

    def _from_mixture(self, stars: pd.DataFrame, input_draws: int) -> Tensor:
        (errors, encode), scale = self._set_up(stars), self._about.encoding.velocity_scale
        copies = -(-input_draws // len(self._members))
        each = -(-self.samples // (copies * len(self._members)))
        blocks = []
        for member in self._members:
            for batch in _split(np.arange(copies), max(1, self._rows // len(stars))):
                inputs, offset = encode(errors.draw(len(batch), self._generator))
                drawn = member(inputs.flatten(0, 1)).sample(each, self._generator)
                blocks += (offset[..., None] + scale * drawn.view(len(batch), -1, each)).unbind()
        return torch.cat(blocks, dim=1)


def _split(rows: NDArray[np.int_], most: int) -> list[NDArray[np.int_]]:
    """Into as few runs as possible of at most `most`, nearly equal in length."""
    return np.array_split(rows, -(-len(rows) // most)) if len(rows) else []
