"""A mixture ensemble's samples of catalogue rows, and how far its members disagree."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from rvdask.astrometry.frame import KM_S_PER_MAS_YR_KPC
from rvdask.models.interface import Sampler, in_runs
from rvdask.models.mixture.network import MixtureNetwork

# A mixture gives many samples from one draw of the inputs. How many draws a star gets, by the
# fractional size of its errors; one that is measured worse still gets a draw for every sample.
_INPUT_DRAWS = {0.02: 4, 0.04: 8, 0.12: 32}


class MixtureSampler(Sampler[MixtureNetwork]):
    columns = {"epistemic": ("km/s", "Standard deviation of the ensemble members' means")}  # noqa: RUF012

    def blocks(self, stars: pd.DataFrame) -> Iterator[tuple[NDArray[np.int_], Tensor]]:
        speed_error = KM_S_PER_MAS_YR_KPC * stars[["pmra_error", "pmdec_error"]].max(axis=1)
        blur = np.maximum(
            stars["distance_error"] / stars["distance"],
            speed_error * stars["distance"] / self.about.encoding.velocity_scale,
        )
        tiers = np.searchsorted(list(_INPUT_DRAWS), blur)
        for tier, draws in enumerate([*_INPUT_DRAWS.values(), self.samples]):
            for rows in in_runs(np.flatnonzero(tiers == tier), self.rows // 2):
                yield rows, self._from_mixture(stars.iloc[rows], min(draws, self.samples))

    def extra_columns(self, stars: pd.DataFrame) -> dict[str, Tensor]:
        """The standard deviation of the members' mean velocities; NaN for a single network."""
        spreads = [torch.empty(0, device=self.device)]
        for rows in in_runs(np.arange(len(stars)), self.rows):
            errors, encode = self.set_up(stars.iloc[rows])
            inputs = encode(errors.central()).inputs[0]
            means = torch.stack([member(inputs).mean() for member in self.members])
            spreads.append(means.std(dim=0) if len(means) > 1 else means[0] * torch.nan)
        return {"epistemic": self.about.encoding.velocity_scale * torch.cat(spreads)}

    def _from_mixture(self, stars: pd.DataFrame, input_draws: int) -> Tensor:
        (errors, encode), scale = self.set_up(stars), self.about.encoding.velocity_scale
        copies = -(-input_draws // len(self.members))
        each = -(-self.samples // (copies * len(self.members)))
        blocks = []
        for member in self.members:
            for batch in in_runs(np.arange(copies), max(1, self.rows // len(stars))):
                inputs, offset = encode(errors.draw(len(batch), self.generator))
                drawn = member(inputs.flatten(0, 1)).sample(each, self.generator)
                blocks += (offset[..., None] + scale * drawn.view(len(batch), -1, each)).unbind()
        return torch.cat(blocks, dim=1)
