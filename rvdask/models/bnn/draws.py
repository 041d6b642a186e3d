"""Drawing from a Bayesian network so that stars do not move together.

The weights carry the stars' intrinsic scatter, so stars must not simply share their draws.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from rvdask.models.bnn.layers import fastest_blocks, fastest_layer
from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.noise import NoisePool, torch_generator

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
    over different columns.
    """

    def __init__(
        self,
        networks: Sequence[BayesianNetwork],
        stars: int,
        dtype: torch.dtype,
        rng: np.random.Generator,
    ) -> None:
        size, sizes, cpu = -(-stars // GROUPS), networks[0].sizes, torch.device("cpu")
        self._inputs = torch.zeros(GROUPS, size, sizes[0], dtype=dtype)
        self._blocks = fastest_blocks(dtype)
        self._layers = [
            fastest_layer(GROUPS, *pair, size, dtype, self._blocks) for pair in pairwise(sizes[:-1])
        ]
        # The last bias stays in float32, or the velocities would fall on bfloat16's coarse steps.
        self._last = [torch.empty(GROUPS, sizes[-2], dtype=dtype), torch.empty(GROUPS, 1)]
        self._drawn = [part for layer in self._layers for part in (layer.weights, layer.biases)]
        self._drawn += self._last
        self._lengths = [part.shape[1] for part in self._drawn]
        self._members = [
            (self._parts(network, network.mean), self._parts(network, network.log_width.exp()))
            for network in networks
        ]
        self._rng, self._generator = rng, torch_generator(rng, cpu)
        self._pool = NoisePool(GROUPS, sum(self._lengths), rng, cpu)

    def __call__(self, member: int, inputs: Tensor) -> Tensor:
        """One draw of one member for each star, (stars, inputs) -> (stars,)."""
        noise = self._pool.draw(self._rng).split(self._lengths, dim=1)
        for mean, width, normal, drawn in zip(
            *self._members[member], noise, self._drawn, strict=True
        ):
            # Drawn in float32 and only then rounded, so that no weight's mean is biased.
            torch.addcmul(mean, width, normal, out=drawn)
        order = torch.randperm(len(inputs), generator=self._generator)
        x = self._inputs
        x.flatten(0, 1)[: len(inputs)] = inputs.T.gather(1, order.expand(x.shape[2], -1)).T
        weights, bias = self._last
        products, lasts = [], weights[:, None].chunk(self._blocks)
        for block, hidden in enumerate(x.chunk(self._blocks)):
            for layer in self._layers:
                hidden = layer(hidden, block)
            products.append(torch.bmm(lasts[block], hidden.mT))
        output = (torch.cat(products)[:, 0] + bias).flatten()
        return torch.empty(len(inputs)).index_copy_(0, order, output[: len(inputs)])

    def _parts(self, network: BayesianNetwork, values: Tensor) -> list[Tensor]:
        """A network's means or widths, laid out as `_drawn` is."""
        *hidden, last = network.layers(values)
        pairs = [(layer.arrange(w), b) for layer, (w, b) in zip(self._layers, hidden, strict=True)]
        return [part.flatten() for pair in (*pairs, last) for part in pair]
