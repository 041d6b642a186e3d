"""Drawing from a Bayesian network so that stars do not move together.

The weights carry the stars' intrinsic scatter, so stars must not simply share their draws.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rvdask.models.bnn import BayesianNetwork
from rvdask.models.noise import NoisePool

GROUPS = 32


def sample_locally(
    network: BayesianNetwork, inputs: Tensor, generator: torch.Generator | None
) -> Tensor:
    """One exact, independent draw for each row, (rows, inputs) -> (rows,).

    Local reparameterisation: given a layer's input, its units are independent Gaussians.
    """
    means, variances = network.layers(network.mean), network.layers((2 * network.log_width).exp())
    x = inputs
    for depth, ((weights, biases), (weight_variance, bias_variance)) in enumerate(
        zip(means, variances, strict=True)
    ):
        x = x.relu_() if depth else x
        spread = torch.addmm(bias_variance, x * x, weight_variance).sqrt_()
        normal = torch.randn(spread.shape, generator=generator, device=x.device)
        x = torch.addmm(biases, x, weights).addcmul_(spread, normal)
    return x[:, 0]


class GroupedSampler:
    """The fast way on a CPU: deal the stars at random into groups, each with fresh weights.

    Every draw is exact. Two stars share about one weight set in GROUPS, which the caller scatters
    over different columns. All buffers are made once, and together they fit the cache.
    """

    def __init__(
        self,
        networks: Sequence[BayesianNetwork],
        stars: int,
        hidden: torch.dtype,
        rng: np.random.Generator,
    ) -> None:
        network, size = networks[0], -(-stars // GROUPS)
        self._rng, self._stars = rng, stars
        self._pool = NoisePool(GROUPS, len(network.mean), rng, torch.device("cpu"))
        self._split = network.layers
        self._members = [(n.layers(n.mean), n.layers(n.log_width.exp())) for n in networks]
        # The first and last layers stay in float32: rounding there would show in the velocities.
        dtypes = [torch.float32, *[hidden] * (len(network.sizes) - 3), torch.float32]
        self._drawn = [
            [torch.empty(GROUPS, *part.shape, dtype=dtype) for part in layer]
            for layer, dtype in zip(self._members[0][0], dtypes, strict=True)
        ]
        self._inputs = torch.zeros(GROUPS, size, network.sizes[0])
        self._wide = torch.empty(GROUPS, size, network.sizes[1])
        self._hidden = [torch.empty_like(self._wide, dtype=hidden) for _ in range(2)]

    def __call__(self, member: int, inputs: Tensor) -> Tensor:
        """One draw of one member for each star, (stars, inputs) -> (stars,)."""
        noise = self._split(self._pool.draw(self._rng))
        for layer in zip(*self._members[member], noise, self._drawn, strict=True):
            for mean, width, normal, drawn in zip(*layer, strict=True):
                torch.addcmul(mean, width, normal, out=drawn)
        first, *middle, last = self._drawn

        order = torch.from_numpy(self._rng.permutation(self._stars))
        torch.index_select(inputs, 0, order, out=self._inputs.flatten(0, 1)[: self._stars])
        x, spare = self._hidden
        lowered = x.dtype != torch.float32
        torch.baddbmm(first[1], self._inputs, first[0], out=self._wide if lowered else x)
        _relu(x.copy_(self._wide) if lowered else x)
        for weights, biases in middle:
            x, spare = _relu(torch.baddbmm(biases, x, weights, out=spare)), x
        x = self._wide.copy_(x) if lowered else x
        output = torch.baddbmm(last[1], last[0].mT, x.mT).flatten()[: self._stars]
        return torch.empty_like(output).index_copy_(0, order, output)


def _relu(x: Tensor) -> Tensor:
    # A negative bfloat16 is a negative int16 too, and integers need no conversion to be compared.
    (x.view(torch.int16) if x.dtype == torch.bfloat16 else x).relu_()
    return x
