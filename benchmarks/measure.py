"""The yardsticks that the benchmarks share."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from benchmarks.direct import direct_draws
from rvdask.compute.devices import has_bfloat16
from rvdask.compute.local import WORKER_ENVIRONMENT
from rvdask.models.bnn import BayesianNetwork

PAPER_SIZES = (5, *[64] * 8, 1)
SAMPLES = 250
# Those that this processor multiplies in hardware. The last is what "auto" chooses.
PRECISIONS = ("float32", "bfloat16") if has_bfloat16() else ("float32",)


# An amount of work, and the call that does it.
Work = tuple[float, Callable[[], object]]


def rates(works: dict[str, Work], rounds: int) -> dict[str, float]:
    """Median amounts a second on one core. They take turns, as a shared machine's speed drifts."""
    torch.set_num_threads(1)
    found: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(rounds + 1):
        for name, (amount, work) in works.items():
            began = time.perf_counter()
            work()
            found[name].append(amount / (time.perf_counter() - began))
    return {name: statistics.median(each[1:]) for name, each in found.items()}


def as_on_a_worker() -> None:
    """Start again with a worker's memory settings, which favour every method alike."""
    if not WORKER_ENVIRONMENT.keys() <= os.environ.keys():
        os.execve(sys.executable, sys.orig_argv, WORKER_ENVIRONMENT | os.environ)


def direct_sampling() -> Work:
    """For the 8x64 network alone."""
    network, inputs = BayesianNetwork(PAPER_SIZES).requires_grad_(False), torch.randn(10, 5)
    return len(inputs), lambda: direct_draws(network, inputs, SAMPLES)


def direct_rate() -> float:
    return rates({"direct": direct_sampling()}, 9)["direct"]


@dataclass(frozen=True)
class Cost:
    """`peak_gb` is the most memory that any one process held."""

    seconds: float
    peak_gb: float


def command(*arguments: object, watch: Callable[[int, int], None] | None = None) -> Cost:
    """Run `rvdask` as a user would. `watch` is given each process's id and memory as it goes."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "rvdask", *map(str, arguments)], stdout=sys.stderr
    )
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for each in (process, *process.children(recursive=True)):
                memory = each.memory_info().rss
                peak = max(peak, memory)
                if watch:
                    watch(each.pid, memory)
        with suppress(psutil.TimeoutExpired):
            process.wait(0.5)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - began, peak / 1e9)


def size_on_disk(*paths: Path) -> tuple[int, int]:
    """Bytes and files."""
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    return sum(file.stat().st_size for file in files), len(files)


def print_table(header: str, rows: list[str]) -> None:
    """As Markdown. Cells are separated by |."""
    rule = "|".join("---" for _ in header.split("|"))
    print("", f"| {header} |", f"|{rule}|", *(f"| {row} |" for row in rows), sep="\n", flush=True)
