"""Fitting one network, step by step, in a way that can stop and go on anywhere. No Dask."""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import Tensor

from rvdask.config import Settings
from rvdask.errors import RvdaskError
from rvdask.models.bnn import BayesianNetwork
from rvdask.models.kernel import kernel_loss
from rvdask.models.model import NETWORKS, Description, Network
from rvdask.models.noise import NoisePool, torch_generator
from rvdask.seeds import keyed_rng
from rvdask.training.schedule import on_plateau, one_cycle

# A row is a star's inputs, then its scaled velocity and that velocity's error.
Rows = NDArray[np.float32]

# Stars times draws times units in a micro-batch, which takes about 12 bytes each.
_CPU_ACTIVATIONS = 2**25


@dataclass
class Position:
    """How far training has got. All randomness is keyed by these counters, so they restore it."""

    step: int = 0
    batch: int = 0
    loss_sum: float = 0.0
    finished: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def epoch(self) -> int:
        return len(self.history)


class Trainer:
    def __init__(
        self,
        about: Description,
        settings: Settings,
        member: int,
        steps: int | None,
        device: torch.device,
    ) -> None:
        self._settings, self._member, self._steps, self._device = settings, member, steps, device
        start = torch_generator(keyed_rng(settings.seed, "initialise", member), torch.device("cpu"))
        self.network: Network = NETWORKS[about.kind](about.sizes, start).to(device)
        self._optimiser = torch.optim.Adam(self.network.parameters(), fused=device.type != "meta")
        self._best: dict[str, Tensor] = {}
        self.position = Position()

    def train_epoch(self, rows: Rows, validation: Rows) -> Iterator[None]:
        """Train on what is left of this epoch, yielding wherever a checkpoint can be taken."""
        at, seed = self.position, self._settings.seed
        rng = keyed_rng(seed, "epoch", self._member, at.epoch)
        shuffled = torch.from_numpy(rows[rng.permutation(len(rows))]).to(self._device)
        batches = shuffled.tensor_split(math.ceil(len(rows) / self._settings.network.batch_size))
        pool = None
        if isinstance(self.network, BayesianNetwork):
            pool = NoisePool(self._settings.bnn.draws, len(self.network.mean), rng, self._device)
        while at.batch < len(batches) and at.step != self._steps:
            noise = pool and pool.draw(keyed_rng(seed, "step", self._member, at.step))
            loss = float(self.step(batches[at.batch], noise))
            if not math.isfinite(loss):
                raise RvdaskError(
                    f"Training diverged: the loss is {loss} at step {at.step + 1}. No model was "
                    f"saved. Lower {self._settings.model.kind}.learning_rate, or check the "
                    "catalogue's units, and run again with --overwrite."
                )
            at.step, at.batch, at.loss_sum = at.step + 1, at.batch + 1, at.loss_sum + loss
            yield
        self._end_epoch(validation)
        yield

    def step(self, batch: Tensor, noise: Tensor | None) -> Tensor:
        """One step of Adam. Micro-batches share the weight draws, so they sum to the batch."""
        self._optimiser.zero_grad()
        total = torch.zeros((), device=self._device)
        activations = len(batch) * sum(self.network.sizes) * (1 if noise is None else len(noise))
        for part in batch.tensor_split(min(len(batch), math.ceil(activations / self._room()))):
            loss = self._loss(part, noise) * (len(part) / len(batch))
            loss.backward()
            total += loss.detach()
        if limit := self._settings.training.max_gradient_norm:
            norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), limit)
            total += 0 * norm  # A gradient that is not finite makes the loss so too.
        self._optimiser.param_groups[0]["lr"] = self._learning_rate()
        self._optimiser.step()
        return total

    def checkpoint(self) -> bytes:
        tensors = {f"network.{name}": value for name, value in self.network.state_dict().items()}
        tensors |= {f"best.{name}": value for name, value in self._best.items()}
        for index, moments in self._optimiser.state_dict()["state"].items():
            tensors |= {f"adam{index}.{name}": value for name, value in moments.items()}
        position = bytearray(json.dumps(asdict(self.position)).encode())
        tensors["position.json"] = torch.frombuffer(position, dtype=torch.uint8)
        return safetensors.torch.save({name: value.cpu() for name, value in tensors.items()})

    def restore(self, checkpoint: bytes) -> None:
        groups: dict[str, dict[str, Tensor]] = {}
        for key, value in safetensors.torch.load(checkpoint).items():
            group, name = key.split(".", 1)
            groups.setdefault(group, {})[name] = value.clone()
        self.position = Position(**json.loads(groups.pop("position")["json"].numpy().tobytes()))
        self.network.load_state_dict(groups.pop("network"))
        self._best = groups.pop("best", {})
        state = {int(name.removeprefix("adam")): moments for name, moments in groups.items()}
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})

    def _loss(self, rows: Tensor, noise: Tensor | None) -> Tensor:
        inputs, velocity, error = rows[:, :-2], rows[:, -2], rows[:, -1]
        if noise is None:
            return -self.network(inputs).log_density(velocity, error).mean()
        hidden = getattr(torch, self._settings.training.precision, torch.float32)
        return kernel_loss(self.network(inputs, noise, hidden), velocity)

    def _room(self) -> int:
        if self._device.type != "cuda":
            return _CPU_ACTIVATIONS
        return torch.cuda.get_device_properties(self._device).total_memory // 32

    def _learning_rate(self) -> float:
        peak = self._settings.network.learning_rate
        if self._steps is not None:
            return peak * one_cycle(self.position.step, self._steps)
        losses = [epoch["loss"] for epoch in self.position.history]
        return peak * on_plateau(losses, self._settings.training.patience)

    def _end_epoch(self, validation: Rows) -> None:
        at, limits = self.position, self._settings.training
        rate = self._optimiser.param_groups[0]["lr"]
        at.history.append(
            {"epoch": at.epoch + 1, "loss": at.loss_sum / at.batch, "learning_rate": rate}
        )
        at.batch, at.loss_sum = 0, 0.0
        if self._steps is None:
            at.finished = (
                at.epoch >= limits.max_epochs or self._learning_rate() < limits.min_learning_rate
            )
        else:
            at.finished = at.step == self._steps
        if len(validation):
            self._stop_early(validation)

    def _stop_early(self, validation: Rows) -> None:
        """Keep the weights that did best on held-out stars, and stop once none do better."""
        at = self.position
        with torch.no_grad():
            loss = float(self._loss(torch.tensor(validation, device=self._device), None))
        if not math.isfinite(loss):
            raise RvdaskError(
                f"Training diverged: the validation loss is {loss}. No model was saved."
            )
        at.history[-1]["validation_loss"] = loss
        since = at.epoch - 1 - int(np.argmin([epoch["validation_loss"] for epoch in at.history]))
        if since == 0:
            self._best = {name: value.clone() for name, value in self.network.state_dict().items()}
        # Twice the patience, so that a lower learning rate gets its chance first.
        at.finished |= since >= 2 * self._settings.training.patience
        if at.finished:
            self.network.load_state_dict(self._best)
