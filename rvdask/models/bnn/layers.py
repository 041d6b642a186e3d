"""A ReLU layer for many groups of stars at once, each group with its own weights, on a CPU.

Activations are (groups, stars in a group, units).
"""

import ctypes
from contextlib import suppress

import torch
from torch import Tensor

_CONVOLUTION = ([0, 0], [1, 1], [1, 1])  # No padding, stride or dilation.


class PlainLayer:
    """A batched matrix product. Fill `weights`, (groups, in * out), in the order of `arrange`.

    A call is for one of `blocks` equal runs of groups.
    """

    def __init__(
        self, groups: int, inputs: int, units: int, dtype: torch.dtype, blocks: int = 1
    ) -> None:
        self.weights = torch.zeros(groups, inputs * units, dtype=dtype)
        self.biases = torch.zeros(groups, units, dtype=dtype)
        self._weights = self.weights.view(groups, inputs, units).chunk(blocks)
        self._biases = self.biases[:, None].chunk(blocks)

    def arrange(self, matrix: Tensor) -> Tensor:
        """(in, out) -> (in * out,)."""
        return matrix.flatten()

    def __call__(self, x: Tensor, block: int = 0) -> Tensor:
        x = torch.baddbmm(self._biases[block], x, self._weights[block])
        # A negative bfloat16 is a negative int16 too, and integers are compared unconverted.
        (x.view(torch.int16) if x.dtype == torch.bfloat16 else x).relu_()
        return x


class FusedLayer(PlainLayer):
    """One block in float32, as oneDNN's grouped 1x1 convolution with the bias and ReLU fused.

    oneDNN would copy the weights into its own order for every call. Here they are used once, so
    `weights` is a view of its buffer, and they are drawn in that order to begin with.
    """

    def __init__(self, groups: int, inputs: int, units: int, stars: int) -> None:
        super().__init__(groups, inputs, units, torch.float32)
        # Packing each weight's index shows where that weight goes.
        index = torch.arange(float(inputs * units)).view(inputs, units).T.repeat(groups, 1)
        self._packed = torch.ops.mkldnn._reorder_convolution_weight(
            index[..., None, None], *_CONVOLUTION, groups, [1, groups * inputs, stars, 1]
        )
        memory = ctypes.c_byte * torch.ops.mkldnn._nbytes(self._packed)
        buffer = memory.from_address(torch.ops.mkldnn.data_ptr(self._packed))
        self.weights = torch.frombuffer(buffer, dtype=torch.float32).view(groups, inputs * units)
        self._order = self.weights[0].long()

    def arrange(self, matrix: Tensor) -> Tensor:
        return matrix.flatten()[self._order]

    def __call__(self, x: Tensor, block: int = 0) -> Tensor:
        groups, stars, _ = x.shape
        image = x.transpose(0, 1).reshape(1, stars, 1, -1).permute(0, 3, 1, 2)
        image = torch.ops.mkldnn._convolution_pointwise(
            image, self._packed, self.biases.flatten(), *_CONVOLUTION, groups, "relu", [], ""
        )
        return image.permute(0, 2, 3, 1).reshape(stars, groups, -1).transpose(0, 1)


def fastest_blocks(dtype: torch.dtype) -> int:
    """Without AVX-512, fusing gains less than keeping a few groups in the cache for all layers."""
    return (
        8 if dtype == torch.float32 and torch.backends.cpu.get_cpu_capability() != "AVX512" else 1
    )


def fastest_layer(
    groups: int, inputs: int, units: int, stars: int, dtype: torch.dtype, blocks: int = 1
) -> PlainLayer:
    """The fused layer rests on torch's internals, so it must first give the plain one's answer."""
    plain = PlainLayer(groups, inputs, units, dtype, blocks)
    if dtype != torch.float32 or inputs != units or blocks > 1:  # The plain one is as quick.
        return plain
    with suppress(AttributeError, IndexError, RuntimeError, TypeError):
        fused = FusedLayer(groups, inputs, units, stars)
        # Small whole numbers, whose sums are exact in any order.
        generator = torch.Generator().manual_seed(0)
        weights, biases, x = (
            torch.randint(-9, 9, shape, generator=generator, dtype=dtype)
            for shape in ((groups, inputs, units), (groups, units), (groups, 1, inputs))
        )
        for layer in (plain, fused):
            layer.weights.copy_(torch.stack([layer.arrange(matrix) for matrix in weights]))
            layer.biases.copy_(biases)
        if (fused(x.expand(-1, stars, -1)) == plain(x)).all():
            return fused
    return plain
