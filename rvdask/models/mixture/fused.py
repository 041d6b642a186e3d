"""The mixture's networks and its draws, compiled for a CPU. `sampler.py` does the same in torch."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from rvdask.astrometry.redraw import NORMAL, STEP
from rvdask.models.compiled.layers import TILES, Floats, Integers, dense, fill, silu
from rvdask.models.compiled.redraw import Laws, distance_at, levels, mix
from rvdask.models.compiled.vectors import (
    LANES,
    compiled,
    inlined,
    load,
    store,
    where_positive,
    zeros_like,
)

_FINE = 2**16
_FINE_NORMAL = ndtri((np.arange(_FINE) + 0.5) / _FINE).astype(np.float32)


@compiled
def through_network(
    inputs: Floats, parameters: Floats, sizes: Integers, room: Floats, out: Floats
) -> None:
    """(inputs, rows) -> `out`, (outputs, rows)."""
    x, y = room[0], room[1]
    rows = np.arange(inputs.shape[1])
    for first in range(0, len(rows), TILES * LANES):
        some, at = rows[first : first + TILES * LANES], 0
        fill(x, inputs, some, sizes[0])
        for layer in range(1, len(sizes)):
            for tile in range(TILES):
                dense(x[tile], parameters, at, sizes[layer - 1], sizes[layer], -np.inf, y[tile])
                for unit in range(sizes[layer] if layer < len(sizes) - 1 else 0):
                    store(x[tile], unit * LANES, silu(load(y[tile], unit * LANES)))
            at += (sizes[layer - 1] + 1) * sizes[layer]
        for output in range(len(out)):
            for place in range(len(some)):
                out[output, first + place] = y[place // LANES, output * LANES + place % LANES]


@compiled
def draw_samples(
    mixtures: Floats, weights: Floats, laws: Laws, salt: int, rotation: Floats, out: Floats
) -> None:
    """Fills `out`, (stars, samples), in km/s.

    Args:
        mixtures: (stars, members, 3, components, passes): cumulative weights, means and widths.
        weights: Those of `Passes`.
        laws: The stars' errors.
        salt: What makes the velocities' own random numbers others than those of the errors.
        rotation: Those of `Encoding.rotation_terms`.
    """
    members, passes, samples = mixtures.shape[1], mixtures.shape[4], out.shape[1]
    # A vector each: of the passes' weights; and of uniforms, normals and velocities.
    mixing, chance = np.zeros(passes * LANES, np.float32), np.zeros(3 * LANES, np.float32)
    # For each column: the levels of its three errors and of its normal; its uniform and offset.
    places = np.empty((4, samples), np.uint16)
    uniforms, offsets = np.empty(samples, np.float32), np.empty(samples, np.float32)
    for star in range(len(out)):
        key, terms = laws[0][star], rotation[star]
        own = mix(key ^ salt)
        # Loops of one job each, which LLVM makes into vectors.
        for column in range(samples):
            bits = mix(own + column * STEP)
            places[0, column], places[1, column], places[2, column] = levels(key, column)
            places[3, column] = bits & (_FINE - 1)
            uniforms[column] = np.float32((bits >> 16) & (2**24 - 1)) * np.float32(2**-24)
        for column in range(samples):
            offsets[column] = distance_at(laws, star, NORMAL[places[0, column]])
        level, sweep, c0, c1, c2 = terms[0], terms[1], terms[2], terms[3], terms[4]
        for column in range(samples):
            distance = offsets[column]
            offsets[column] = level + sweep / np.sqrt(c0 + distance * (c1 + distance * c2))
        for member in range(members):
            # The members take the columns in turn, and each star begins with another.
            for start in range(((own >> 8) + member) % members, samples, members * LANES):
                count = min(LANES, -(-(samples - start) // members))
                for lane in range(count):
                    at = np.uint64(start + lane * members)
                    a, b, c = places[0, at], places[1, at], places[2, at]
                    for each in range(passes):
                        mixing[each * LANES + lane] = (
                            weights[0, a, each] + weights[1, b, each] + weights[2, c, each]
                        )
                    chance[lane] = uniforms[at]
                    chance[LANES + lane] = _FINE_NORMAL[places[3, at]]
                drawn = _from_mixture(
                    mixtures[star, member], mixing, load(chance, 0), load(chance, LANES)
                )
                store(chance, 2 * LANES, drawn)
                for lane in range(count):
                    at = np.uint64(start + lane * members)
                    out[star, at] = offsets[at] + chance[2 * LANES + lane]


@inlined
def _from_mixture(mixture: Floats, mixing: Floats, uniform: Any, normal: Any) -> Any:
    """Each lane takes the last component that begins below its uniform."""
    drawn, begins = zeros_like(mixing), zeros_like(mixing) - 1
    for component in range(mixture.shape[1]):
        value = ends = zeros_like(mixing)
        for each in range(mixture.shape[2]):
            weight = load(mixing, each * LANES)
            ends = ends + weight * mixture[0, component, each]
            value = value + weight * (
                mixture[1, component, each] + normal * mixture[2, component, each]
            )
        drawn, begins = drawn + where_positive(uniform - begins, value - drawn), ends
    return drawn
