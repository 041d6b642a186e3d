"""The mixture ensemble, as the rest of rvdask sees it."""

from rvdask.models.interface import Kind
from rvdask.models.mixture.loss import MixtureLoss
from rvdask.models.mixture.network import MixtureNetwork
from rvdask.models.mixture.sampler import MixtureSampler

KIND = Kind(MixtureNetwork, MixtureLoss, MixtureSampler)
