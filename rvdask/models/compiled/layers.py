"""A dense layer for a tile of LANES stars, whose activations are flat: a vector for each unit.

A network's parameters are flat too. Each layer has its weights, (units, inputs), then its biases.
Sizes are padded with zeros to a multiple of UNITS.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rvdask.models.compiled.vectors import (
    LANES,
    as_floats,
    at_least,
    at_most,
    inlined,
    load,
    products,
    reinterpreted,
    store,
    zeros_like,
)

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]

UNITS = 4  # Whose sums are in registers at once.
TILES = 64 // LANES  # That go through a layer while its weights are in the nearest cache.
MAX_ACTIVATION = 2**13 - 1
# Added to a float, this leaves the nearest whole number in its lowest bits.
_ROUNDING = np.float32(1.5 * 2**23)


def padded(sizes: Sequence[int]) -> Integers:
    return -(-np.array(sizes) // UNITS) * UNITS


def room_for(sizes: Integers) -> Floats:
    """Two sets of tiles, each with room for any layer. No vector straddles a line of the cache."""
    return torch.empty(2, TILES, int(sizes.max()) * LANES).numpy()


def flattened(layers: Sequence[tuple[Any, Any]]) -> Floats:
    """From each layer's tensors of weights, (in, out), and of biases."""
    parts = []
    for weights, biases in layers:
        more_inputs, more_units = padded(weights.shape) - weights.shape
        parts += [
            np.pad(weights.detach().numpy().T, ((0, more_units), (0, more_inputs))).ravel(),
            np.pad(biases.detach().numpy().ravel(), (0, more_units)),
        ]
    return np.concatenate(parts)


@inlined
def fill(tiles: Floats, inputs: Floats, stars: Integers, rows: int) -> None:
    """With these stars of `inputs`, (inputs, stars), and with zeros up to so many `rows`."""
    for tile in range(len(tiles)):
        for row in range(rows):
            store(tiles[tile], row * LANES, zeros_like(inputs))
    for row in range(len(inputs)):
        for place in range(len(stars)):
            tiles[place // LANES, row * LANES + place % LANES] = inputs[
                row, np.uint64(stars[place])
            ]


@inlined
def sums(x: Any, inputs: int, weights: Any) -> Any:
    """Those of the first UNITS units of `weights`: of floats, or of pairs of 16-bit integers."""
    a = b = c = d = zeros_like(x)
    for number in range(inputs):
        vector = load(x, number * LANES)
        a = a + products(vector, weights[np.uint64(number)])
        b = b + products(vector, weights[np.uint64(number + inputs)])
        c = c + products(vector, weights[np.uint64(number + 2 * inputs)])
        d = d + products(vector, weights[np.uint64(number + 3 * inputs)])
    return as_floats(a), as_floats(b), as_floats(c), as_floats(d)


@inlined
def dense(
    x: Floats, parameters: Floats, at: int, inputs: int, units: int, floor: float, out: Floats
) -> None:
    """A `floor` of 0 is a ReLU."""
    for unit in range(0, units, UNITS):
        found = sums(x, inputs, parameters[at + unit * inputs :])
        for each in range(UNITS):
            value = found[each] + parameters[at + units * inputs + unit + each]
            store(out, (unit + each) * LANES, at_least(value, floor))


@inlined
def rounded(x: Any) -> Any:
    """Integers whose lowest 16 bits are the nearest whole numbers."""
    return reinterpreted(x + _ROUNDING)


@inlined
def as_pairs(x: Floats, inputs: int, pairs: Integers) -> Any:
    """Rounds activations to 16 bits, each star's on its own scale, which it returns."""
    largest = zeros_like(x) + 1e-20
    for number in range(0, inputs, 2):
        a, b = load(x, number * LANES), load(x, (number + 1) * LANES)
        largest = at_least(at_least(at_least(a, b), at_least(0 - a, 0 - b)), largest)
    factor = MAX_ACTIVATION / largest
    for number in range(0, inputs, 2):
        low = rounded(load(x, number * LANES) * factor)
        high = rounded(load(x, (number + 1) * LANES) * factor)
        store(pairs, number // 2 * LANES, (low & 0xFFFF) | (high << 16))
    return largest * (1 / MAX_ACTIVATION)


@inlined
def silu(x: Any) -> Any:
    """x / (1 + exp(-x)), to a part in a million."""
    power = at_most(at_least(x * -1.4426950408889634, -120), 120)
    rest = (power - (power + _ROUNDING - _ROUNDING)) * 0.6931471805599453
    series = 1 + rest * (
        1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest * (1 / 120 + rest * (1 / 720)))))
    )
    return x / (1 + series * reinterpreted((rounded(power) + 127) << 23))
