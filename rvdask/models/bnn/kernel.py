"""The paper's logistic-kernel density estimate, and the loss made from it (section 2.2)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

_MIN_BANDWIDTH = 1e-6


def bandwidth(samples: Tensor, draws: int | None = None) -> Tensor:
    """Equation 3, for `draws` draws (default: those given), (stars, draws) -> (stars,)."""
    spread = (samples.var(dim=1) + _MIN_BANDWIDTH**2).sqrt()
    return 0.6 * spread * (draws or samples.shape[1]) ** -0.2


def log_density(samples: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of equation 2, (stars, draws) and (stars,) -> (stars,)."""
    h = bandwidth(samples)
    distance = (truth[:, None] - samples).abs() / h[:, None]
    # log(sech^2(d / 2) / 4), in a form that a star far from every draw cannot overflow.
    log_kernel = -distance - 2 * softplus(-distance)
    return log_kernel.logsumexp(dim=1) - h.log() - math.log(samples.shape[1])


def kernel_loss(samples: Tensor, truth: Tensor) -> Tensor:
    """Equation 4."""
    return -log_density(samples, truth).mean()


def add_kernel_noise(samples: Tensor, draws: int, generator: torch.Generator | None) -> Tensor:
    """Draws of a network trained with `draws` draws, made draws of the density that it fitted."""
    uniform = torch.rand(samples.shape, generator=generator, device=samples.device)
    return samples + bandwidth(samples, draws)[:, None] * uniform.logit(eps=1e-7)
