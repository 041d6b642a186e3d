"""The BNN, as the rest of rvdask sees it."""

from rvdask.models.bnn.loss import BnnLoss
from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.bnn.sampler import BnnSampler
from rvdask.models.interface import Kind

KIND = Kind(BayesianNetwork, BnnLoss, BnnSampler)
