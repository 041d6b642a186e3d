"""What a worker computes on, and in which precision."""

from contextlib import suppress

import torch
from distributed import Client, get_worker

from rvdask.compute.tasks import gpu_workers
from rvdask.compute.workers import ask_all, wait_for_workers

_BYTES_PER_ROW_AND_UNIT = 32
_CPU_ROWS = 2**12


def worker_device() -> torch.device:
    """The GPU where this process sees one (dask-cuda shows each worker its own), else the CPU."""
    return torch.device("cuda:0" if torch.cuda.is_available() else "cpu")


def sampling_device() -> torch.device:
    """The GPU only on a worker that declares it, or many workers could fill one GPU's memory."""
    with suppress(ValueError):  # This is not a worker.
        if not get_worker().state.total_resources.get("GPU"):
            return torch.device("cpu")
    return worker_device()


def rows_at_once(device: torch.device, width: int) -> int:
    """How many rows to put through a network at once: what fits the cache, or the GPU.

    It goes by the GPU's total memory, not by what is free, so that a resumed run draws the same.
    """
    if device.type != "cuda":
        return _CPU_ROWS
    memory = torch.cuda.get_device_properties(device).total_memory
    return min(2**22, memory // 4 // (_BYTES_PER_ROW_AND_UNIT * width))


def has_bfloat16() -> bool:
    """Whether this process computes on a CPU that multiplies bfloat16 in hardware."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return worker_device().type == "cpu" and torch.backends.mkldnn.is_available() and native()


def choose_precision(client: Client, wanted: str) -> str:
    """Of a BNN's products. "auto" is bfloat16 only where every worker is faster in it."""
    if wanted != "auto":
        return wanted
    wait_for_workers(client)
    # A worker that is leaving gives an error, and has no say.
    answers = {a for a in ask_all(client, has_bfloat16).values() if isinstance(a, bool)}
    return "bfloat16" if answers == {True} and not gpu_workers(client) else "float32"
