import numpy as np
import pytest
import torch

from rvdask.models.bnn import draws
from rvdask.models.bnn.layers import FusedLayer, PlainLayer, fastest_layer
from tests.stars import network


@pytest.mark.parametrize(("units", "stars"), [(64, 250), (32, 9), (7, 20)])
def test_the_fastest_layer_is_a_relu_layer(units, stars):
    torch.manual_seed(0)
    weights, x = torch.randn(4, units, units), torch.randn(4, stars, units)
    layer = fastest_layer(4, units, units, stars, torch.float32)
    layer.weights.copy_(torch.stack([layer.arrange(matrix) for matrix in weights]))
    expected = (x @ weights + layer.biases.normal_()[:, None]).relu()
    torch.testing.assert_close(layer(x), expected, rtol=0, atol=1e-4)


def test_blocks_of_groups_give_the_same_draws_as_all_at_once(monkeypatch):
    def drawn(blocks):
        monkeypatch.setattr(draws, "fastest_blocks", lambda dtype: blocks)
        sampler = draws.GroupedSampler([member], 500, torch.float32, np.random.default_rng(0))
        return sampler(0, inputs)

    # No layer is square, so none is fused, and both put the same noise on the same weights.
    member, inputs = network((5, 16, 24, 1)), torch.randn(500, 5, generator=torch.manual_seed(0))
    torch.testing.assert_close(drawn(8), drawn(1))


def test_a_fused_layer_that_misreads_its_buffer_is_not_used(monkeypatch):
    monkeypatch.setattr(FusedLayer, "arrange", lambda self, matrix: matrix.T.flatten())
    assert type(fastest_layer(4, 64, 64, 50, torch.float32)) is PlainLayer
