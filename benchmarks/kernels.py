"""The sampler and a training step on one core, against the machine and the direct method.

python -m benchmarks.kernels [--profile]
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from rvdask.models.bnn.draws import GROUPS, GroupedSampler

from benchmarks.direct import direct_draws
from benchmarks.measure import (
    PAPER_SIZES,
    PRECISIONS,
    SAMPLES,
    Work,
    as_on_a_worker,
    direct_sampling,
    print_table,
    rates,
)
from rvdask.models.bnn.kernel import kernel_loss
from rvdask.models.bnn.network import BayesianNetwork
from rvdask.models.encoding import Encoding
from rvdask.models.extent import Extent
from rvdask.models.model import Description
from rvdask.presets import load_settings
from rvdask.training.descent import Trainer

FLOPS_A_DRAW = 2 * sum(a * b for a, b in pairwise(PAPER_SIZES))


def products(dtype: torch.dtype) -> dict[str, Work]:
    """Large square matrix products in FLOPs, by torch's default library and by oneDNN."""
    works: dict[str, Work] = {}
    for size in (512, 1024, 2048):
        matrix = torch.randn(size, size).to(dtype)
        one_dnn = partial(torch.ops.mkldnn._linear_pointwise, matrix, matrix, None, "none", [], "")
        works[f"product {size}"] = 2 * size**3, partial(matrix.mm, matrix)
        works[f"product {size}, oneDNN"] = 2 * size**3, one_dnn
    return works


def sampling(dtype: torch.dtype) -> Work:
    stars, network = GROUPS * SAMPLES, BayesianNetwork(PAPER_SIZES).requires_grad_(False)
    inputs, rng = torch.randn(stars, 5), np.random.default_rng(0)

    def work() -> object:
        sampler = GroupedSampler([network], stars, dtype, rng)
        return [sampler(0, inputs) for _ in range(SAMPLES)]

    return stars, work


def training(precision: str) -> Work:
    """One of the paper's steps: 6,000 stars, 250 draws."""
    settings, cpu = (
        load_settings("edr3", {"training": {"precision": precision}}),
        torch.device("cpu"),
    )
    about = Description("bnn", "", PAPER_SIZES, Encoding((), (), 40), Extent(()))
    trainer, rng = Trainer(about, settings, 0, None, cpu), np.random.default_rng(0)
    loss, batch = trainer.loss(rng), torch.randn(6000, 7)
    return len(batch), lambda: trainer.step(batch, loss)


def direct_training() -> Work:
    network, batch = BayesianNetwork(PAPER_SIZES), torch.randn(16, 6)
    optimiser = torch.optim.Adam(network.parameters())

    def step() -> None:
        optimiser.zero_grad()
        for star in batch.split(1):  # One at a time is quickest, since its weights fit the cache.
            kernel_loss(direct_draws(network, star[:, :5], SAMPLES), star[:, 5]).backward()
        optimiser.step()

    return len(batch), step


def print_profile(title: str, work: Callable[[], object]) -> None:
    work()  # Else the profile is of fresh pages being faulted in.
    with torch.profiler.profile() as profile:
        work()
    events = sorted(profile.key_averages(), key=lambda event: -event.self_cpu_time_total)
    total = sum(event.self_cpu_time_total for event in events)
    print(title, *(f"{e.key} {e.self_cpu_time_total / total:.0%}" for e in events[:7]), sep="; ")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", action="store_true")
    profile = parser.parse_args().profile
    rows = []
    for precision in PRECISIONS:
        dtype = getattr(torch, precision)
        ours = {"sampling": sampling(dtype), "training": training(precision)}
        direct = {"direct sampling": direct_sampling(), "direct training": direct_training()}
        rate = rates(ours | direct | products(dtype), 9)
        peak = max(value for name, value in rate.items() if name.startswith("product"))
        cells = [f"{rate[n]:,.0f}, {rate[n] / rate[f'direct {n}']:.0f}x direct" for n in ours]
        share = rate["sampling"] * SAMPLES * FLOPS_A_DRAW / peak
        rows.append(f"{precision} | {peak / 1e9:.0f} | {cells[0]} | {share:.0%} | {cells[1]}")
        for name, (_, work) in ours.items() if profile else ():
            print_profile(f"{name} in {precision}", work)
    print_table(
        "Precision | Best matrix product, GFLOP/s | Sampler, stars/s | Its share of that rate | "
        "Training, stars/s",
        rows,
    )


if __name__ == "__main__":
    as_on_a_worker()
    main()
