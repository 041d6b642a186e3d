"""The fast way to draw from a BNN on a CPU: deal the stars into groups, each with fresh weights.

Every draw is exact. Two stars share about one weight set in GROUPS, which the caller scatters over
different columns.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.compiled.layers import (
    MAX_ACTIVATION,
    TILES,
    UNITS,
    Floats,
    Integers,
    as_pairs,
    dense,
    fill,
    flattened,
    padded,
    room_for,
    rounded,
    sums,
)
from rvdask.models.compiled.vectors import (
    LANES,
    at_least,
    compiled,
    inlined,
    load,
    low_halves,
    store,
)
from rvdask.models.noise import torch_generator

_POOL = 2**20
_MAX_SIGMA = 5.5  # One normal in 26 million is further out.


class FusedDraws:
    """With `int16`, products are of 16-bit integers, whose scales rule out any overflow."""

    def __init__(
        self, networks: Sequence[BayesianNetwork], rng: np.random.Generator, *, int16: bool
    ) -> None:
        self._sizes, self._rng, self._int16 = padded(networks[0].sizes), rng, int16
        self._members = [self._parameters(network) for network in networks]
        self._room = room_for(self._sizes)
        # A weight set is a window on these. Two may overlap, but on unrelated weights.
        self._generator = torch_generator(rng, torch.device("cpu"))
        pool = torch.randn(_POOL + len(self._members[0][0]), generator=self._generator)
        self._pool = pool.clamp_(-_MAX_SIGMA, _MAX_SIGMA).numpy()

    def __call__(self, member: int, inputs: Tensor, group: int) -> Tensor:
        """One draw for each copy of each star, (copies, stars, inputs) -> (copies, stars)."""
        copies, stars, _ = inputs.shape
        order = torch.stack(
            [torch.randperm(stars, generator=self._generator) for _ in range(copies)]
        ).numpy()
        windows = self._rng.integers(_POOL, size=(copies, -(-stars // group)))
        out, columns = np.empty((copies, stars), np.float32), inputs.mT.contiguous().numpy()
        network = (*self._members[member], self._sizes)
        _draw(columns, order, group, windows, self._pool, network, self._room, self._int16, out)
        return torch.from_numpy(out)

    def _parameters(self, network: BayesianNetwork) -> tuple[Floats, Floats, Floats]:
        """The means, the widths, and in the place of each bias the step of its unit's weights."""
        mean, width = (
            flattened(network.layers(v)) for v in (network.mean, network.log_width.exp())
        )
        steps, at = np.ones_like(mean), 0
        for inputs, units in pairwise(self._sizes) if self._int16 else ():
            weights = slice(at, at := at + inputs * units)
            most = (np.abs(mean[weights]) + _MAX_SIGMA * width[weights]).reshape(units, inputs)
            # A weight fits 16 bits, and their sum 32, even if each is rounded up.
            step = np.maximum(
                most.max(axis=1) / 32_000, most.sum(axis=1) / (2**31 / MAX_ACTIVATION - inputs - 64)
            )
            steps[at : (at := at + units)] = step = np.maximum(step, 1e-30)
            mean[weights] /= step.repeat(inputs)
            width[weights] /= step.repeat(inputs)
        whole_vectors = (0, -len(mean) % (2 * LANES))
        return np.pad(mean, whole_vectors), np.pad(width, whole_vectors), steps


@compiled
def _draw(
    inputs: Floats,
    order: Integers,
    group: int,
    windows: Integers,
    pool: Floats,
    network: tuple[Floats, Floats, Floats, Integers],
    room: Floats,
    int16: bool,
    out: Floats,
) -> None:
    """`inputs` is (copies, inputs, stars). `order` deals the stars, and `windows` picks weights."""
    mean, width, steps, sizes = network
    drawn, weight_pairs = np.empty(len(mean), np.float32), np.empty(len(mean) // 2, np.int32)
    # Floats go to and fro between two sets of tiles. Integers stay in one, and need less cache.
    pairs, sets = room[1, 0].view(np.int32), 1 if int16 else 2
    for copy in range(len(order)):
        for number in range(windows.shape[1]):
            _draw_weights(mean, width, pool[windows[copy, number] :], drawn, weight_pairs)
            end = min((number + 1) * group, order.shape[1])
            for first in range(number * group, end, TILES * LANES):
                stars = order[copy, first : min(first + TILES * LANES, end)]
                x, at = room[0], 0
                fill(x, inputs[copy], stars, sizes[0])
                for layer in range(1, len(sizes)):
                    y, before, units = room[layer % sets], sizes[layer - 1], sizes[layer]
                    floor = 0 if layer < len(sizes) - 1 else -np.inf
                    for tile in range(-(-len(stars) // LANES)):
                        if int16:
                            weights = (weight_pairs, drawn, steps)
                            _in_integers(x[tile], pairs, weights, at, before, units, floor)
                        else:
                            dense(x[tile], drawn, at, before, units, floor, y[tile])
                    x, at = y, at + (before + 1) * units
                for row in range(len(stars)):
                    out[copy, stars[row]] = x[row // LANES, row % LANES]


@inlined
def _draw_weights(
    mean: Floats, width: Floats, noise: Floats, drawn: Floats, pairs: Integers
) -> None:
    for at in range(0, len(mean), 2 * LANES):
        first = load(mean, at) + load(width, at) * load(noise, at)
        second = load(mean, at + LANES) + load(width, at + LANES) * load(noise, at + LANES)
        store(drawn, at, first)
        store(drawn, at + LANES, second)
        store(pairs, at // 2, low_halves(rounded(first), rounded(second)))


@inlined
def _in_integers(
    x: Floats,
    pairs: Integers,
    weights: tuple[Integers, Floats, Floats],
    at: int,
    inputs: int,
    units: int,
    floor: float,
) -> None:
    """As `dense`, but in place."""
    weight_pairs, drawn, steps = weights
    scale, biases = as_pairs(x, inputs, pairs), at + inputs * units
    for unit in range(0, units, UNITS):
        found = sums(pairs, inputs // 2, weight_pairs[(at + unit * inputs) // 2 :])
        for each in range(UNITS):
            bias = np.uint64(biases + unit + each)
            value = found[each] * (scale * steps[bias]) + drawn[bias]
            store(x, (unit + each) * LANES, at_least(value, floor))
