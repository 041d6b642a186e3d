"""A mixture ensemble's samples of catalogue rows, and how far its members disagree."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rvdask.astrometry.draws import ErrorModel
from rvdask.models.interface import Block, Sampler, in_runs
from rvdask.models.mixture.network import Mixture, MixtureNetwork
from rvdask.models.mixture.passes import Passes, passes, tiers


class MixtureSampler(Sampler[MixtureNetwork]):
    columns = {"epistemic": ("km/s", "Standard deviation of the ensemble members' means")}  # noqa: RUF012

    def blocks(self, stars: pd.DataFrame) -> Iterator[Block]:
        found, scale = tiers(stars), self.about.encoding.velocity_scale
        compiles = self.compiles(len(stars))
        ask, draw = (self._ask_fused, self._draw_fused) if compiles else (self._ask, self._draw)
        for tier in np.unique(found).tolist():
            plan = passes(tier)
            for rows in in_runs(np.flatnonzero(found == tier), self.rows):
                errors, encode = self.set_up(stars.iloc[rows])
                normals = torch.tensor(plan.normals, device=self.device)[..., None]
                knots = errors.redraw.from_normals(*normals.expand(-1, -1, len(rows)))
                inputs = encode(errors.place(*knots)).inputs
                mixtures = ask(inputs)
                means = Mixture(*(part[:, 0] for part in mixtures)).mean()
                spread = means.std(dim=0) if len(means) > 1 else means[0] * torch.nan
                yield rows, draw(errors, plan, mixtures), {"epistemic": scale * spread}

    def _ask(self, inputs: Tensor) -> Mixture:
        """(passes, stars, inputs) -> a Mixture of (members, passes, stars, components)."""
        return _stacked(_stacked(map(member, inputs)) for member in self.members)

    def _draw(self, errors: ErrorModel, plan: Passes, mixtures: Mixture) -> Tensor:
        members, device, encoding = len(self.members), self.device, self.about.encoding
        weights = torch.tensor(plan.weights, device=device)
        turns = torch.arange(0, self.samples, members, device=device)[:, None]
        # The members take the columns in turn, and each star begins with another.
        first = torch.from_numpy(self.rng.integers(members, size=errors.stars)).to(device)
        values = torch.empty(len(turns) * members, errors.stars, device=device)
        for number, mixture in enumerate(map(Mixture, *mixtures)):
            columns = turns + (first + number) % members
            levels = errors.redraw.levels(columns)
            mixing = weights[0][levels[0]] + weights[1][levels[1]] + weights[2][levels[2]]
            below = mixture.log_weights.exp().cumsum(dim=-1)
            parts = (below, mixture.means, mixture.widths)
            below, means, widths = (torch.einsum("tsp,psc->tsc", mixing, part) for part in parts)
            uniform = torch.rand((*columns.shape, 1), generator=self.generator, device=device)
            chosen = (uniform > below[..., :-1]).sum(dim=-1, keepdim=True)
            normal = torch.randn(chosen.shape, generator=self.generator, device=device)
            drawn = (means.gather(-1, chosen) + widths.gather(-1, chosen) * normal)[..., 0]
            offset = encoding.offset(errors.at(columns))
            values.scatter_(0, columns, offset + encoding.velocity_scale * drawn)
        return values[: self.samples].T

    @cached_property
    def _parameters(self) -> list[np.ndarray]:
        from rvdask.models.compiled.layers import flattened

        return [flattened(list(zip(m.weights, m.biases, strict=True))) for m in self.members]

    def _ask_fused(self, inputs: Tensor) -> Mixture:
        from rvdask.models.compiled.layers import padded, room_for
        from rvdask.models.mixture.fused import through_network

        sizes, rows = padded(self.about.sizes), inputs.movedim(-1, 0).contiguous().flatten(1)
        outputs = torch.empty(self.about.sizes[-1], len(self.members), *inputs.shape[:2])
        room = room_for(sizes)
        for member, parameters in enumerate(self._parameters):
            out = outputs.flatten(2)[:, member].numpy()
            through_network(rows.numpy(), parameters, sizes, room, out)
        return Mixture.of(outputs)

    def _draw_fused(self, errors: ErrorModel, plan: Passes, mixtures: Mixture) -> Tensor:
        from rvdask.models.compiled.redraw import laws_of
        from rvdask.models.mixture.fused import draw_samples

        encoding, scale = self.about.encoding, self.about.encoding.velocity_scale
        logs, means, widths = (part.movedim(-1, 0) for part in mixtures)
        below = logs.exp()
        for earlier, later in pairwise(below):  # Several times as fast as cumsum.
            later += earlier
        values = np.empty((errors.stars, self.samples), np.float32)
        draw_samples(
            (below.numpy(), (scale * means).numpy(), (scale * widths).numpy()),
            np.ascontiguousarray(plan.weights[: 3 if plan.normals[1:].any() else 1].mT),
            laws_of(errors.on_cpu),
            int(self.rng.integers(2**63)),
            encoding.rotation_terms(errors.central()).numpy(),
            values,
        )
        return torch.from_numpy(values)


def _stacked(mixtures: Iterable[Mixture]) -> Mixture:
    return Mixture(*map(torch.stack, zip(*mixtures, strict=True)))
