"""What a worker computes on."""

import sys
from contextlib import suppress

import torch


def worker_device() -> torch.device:
    """The GPU where this process sees one (dask-cuda shows each worker its own), else the CPU."""
    return torch.device("cuda:0" if torch.cuda.is_available() else "cpu")


def sampling_device() -> torch.device:
    """The GPU only on a worker that declares it, or many workers could fill one GPU's memory."""
    if distributed := sys.modules.get("distributed"):  # It is slow to import, and any worker has.
        with suppress(ValueError):  # This is not a worker.
            if not distributed.get_worker().state.total_resources.get("GPU"):
                return torch.device("cpu")
    return worker_device()


def has_bfloat16() -> bool:
    """Whether this process computes on a CPU that multiplies bfloat16 in hardware."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return worker_device().type == "cpu" and torch.backends.mkldnn.is_available() and native()


def has_int16() -> bool:
    """The same for pairs of 16-bit integers."""
    return torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
