"""The yardsticks that the benchmarks share."""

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
from rvdask.models.bnn import BayesianNetwork

PAPER_SIZES = (5, *[64] * 8, 1)
SAMPLES = 250


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The quickest of a few calls, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def direct_rate() -> float:
    """Stars a second by the direct method on one core, for the 8x64 network alone."""
    torch.set_num_threads(1)
    network, inputs = BayesianNetwork(PAPER_SIZES).requires_grad_(False), torch.randn(20, 5)
    return len(inputs) / best_seconds(lambda: direct_draws(network, inputs, SAMPLES))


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
            process.wait(0.25)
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
