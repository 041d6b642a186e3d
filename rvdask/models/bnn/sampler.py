"""A BNN's samples of catalogue rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from rvdask.astrometry.draws import NORMALS
from rvdask.models.bnn.draws import GROUPS, GroupedSampler, sample_locally
from rvdask.models.bnn.kernel import add_kernel_noise
from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.interface import Sampler, in_runs
from rvdask.models.noise import NoisePool

_MIN_GROUP, _MAX_GROUP = 8, 256


class BnnSampler(Sampler[BayesianNetwork]):
    def blocks(self, stars: pd.DataFrame) -> Iterator[tuple[NDArray[np.int_], Tensor]]:
        # No more stars share a weight set than a star has samples. So even identical stars
        # less than double the variance of a column's mean.
        size = GROUPS * min(self.samples, _MAX_GROUP)
        size = size if self.device.type == "cpu" else max(size, 2**26 // self.samples)
        for rows in in_runs(np.arange(len(stars)), min(size, 2**26 // self.samples)):
            yield rows, self._from_bnn(stars.iloc[rows])

    def _from_bnn(self, stars: pd.DataFrame) -> Tensor:
        members = self.members
        errors, encode = self.set_up(stars)
        grouped = self.device.type == "cpu" and len(stars) >= GROUPS * _MIN_GROUP
        at_once = max(1, self.rows * (8 if grouped else 1) // len(stars))
        if grouped:
            dtype = getattr(torch, self.settings.prediction.precision, torch.float32)
            sampler = GroupedSampler(members, len(stars), dtype, self.rng)
            pool = NoisePool(NORMALS * at_once, len(stars), self.rng, self.device)
        outputs = torch.empty(self.samples, len(stars), device=self.device)
        offsets = torch.empty_like(outputs)
        # Members take turns at the samples that are left over from an even split.
        shares = np.array_split(np.arange(self.samples), len(members))
        for member, share in zip(self.rng.permutation(len(members)), shares, strict=True):
            for batch in in_runs(share, at_once):
                span, copies = slice(batch[0], batch[-1] + 1), len(batch)
                if grouped:
                    normal = pool.draw(self.rng).unflatten(0, (NORMALS, -1))[:, :copies]
                    inputs, offsets[span] = encode(errors.perturb(normal))
                    torch.stack([sampler(member, copy) for copy in inputs], out=outputs[span])
                else:
                    inputs, offsets[span] = encode(errors.draw(copies, self.generator))
                    drawn = sample_locally(members[member], inputs.flatten(0, 1), self.generator)
                    outputs[span] = drawn.view(copies, -1)
        outputs = outputs.T
        if self.settings.prediction.kernel_noise:
            draws = self.about.training_draws or self.samples
            outputs = add_kernel_noise(outputs, draws, self.generator)
        return offsets.T.add_(outputs, alpha=self.about.encoding.velocity_scale)
