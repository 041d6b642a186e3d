"""The direct method: a whole weight set for every star and every sample.

It is the baseline of the speed figures, and the reference of the samplers' tests. It is written
as leanly as the method allows, so the ratios against it are not flattered.
"""

import torch
from torch import Tensor

from rvdask.models.bnn.network import BayesianNetwork


def direct_draws(network: BayesianNetwork, inputs: Tensor, draws: int) -> Tensor:
    """(stars, inputs) -> (stars, draws), from torch's global generator."""
    layers = list(
        zip(network.layers(network.mean), network.layers(network.log_width.exp()), strict=True)
    )
    stars = []
    for star in inputs:
        x = star.expand(draws, 1, -1)
        for depth, (means, widths) in enumerate(layers):
            weights, biases = (
                torch.addcmul(mean, width, torch.randn(draws, *mean.shape))
                for mean, width in zip(means, widths, strict=True)
            )
            x = torch.baddbmm(biases, x.relu() if depth else x, weights)
        stars.append(x[:, 0, 0])
    return torch.stack(stars)
