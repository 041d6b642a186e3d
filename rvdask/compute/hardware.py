"""The device and the precision that suit a cluster's workers."""

import logging
from collections.abc import Collection

from distributed import Client

from rvdask.compute.devices import Gpu, has_bfloat16, has_int16, no_gpu, try_gpu
from rvdask.compute.workers import ask_all, has_gpu, wait_for_workers
from rvdask.errors import RvdaskError

log = logging.getLogger(__name__)


def declared_gpus(client: Client, wanted: str) -> set[str]:
    """The names of the GPUs that workers declare, unless none is wanted. Each must work."""
    if wanted == "cpu":
        return set()
    declaring = [address for address, w in wait_for_workers(client).items() if has_gpu(w)]
    if wanted == "cuda" and not declaring:
        raise RvdaskError(
            "--device cuda: no worker of this cluster declares a GPU. Start one for each GPU with "
            '--resources GPU=1, or in Python with resources={"GPU": 1}.'
        )
    tried = _tried(client, declaring)
    for address, gpu in tried.items():
        if gpu.fault:
            claim = " declares GPU=1, but" if wanted == "auto" else ""
            raise no_gpu(f"Worker {address}{claim}", gpu)
    return {gpu.name for gpu in tried.values() if gpu.name} or {"GPU" for _ in declaring}


def choose_gpus(client: Client, wanted: str, *, training: bool) -> set[str]:
    """The names of those for a stage. Training also takes one that every host merely has."""
    if (names := declared_gpus(client, wanted)) or wanted == "cpu" or not training:
        return names
    workers = sorted(wait_for_workers(client).items(), reverse=True)
    # Each process that tries a GPU takes some of its memory. A host's first is the one to train.
    tried = _tried(client, {worker["host"]: address for address, worker in workers}.values())
    for address, gpu in tried.items():
        if gpu.name and gpu.fault:
            log.warning("Training on the CPU. On worker %s, %s", address, gpu.fault)
    works = not any(gpu.fault for gpu in tried.values())
    return {gpu.name for gpu in tried.values() if gpu.name and works}


def choose_precision(client: Client, wanted: str, *, training: bool, gpu: bool) -> str:
    """Of a BNN's products. "auto" is a lower one only where every worker is faster in it."""
    lower, has_it = ("bfloat16", has_bfloat16) if training else ("int16", has_int16)
    if wanted == "float32" or (gpu and (wanted == "auto" or not training)):
        return "float32"
    if wanted != "auto":
        return lower
    wait_for_workers(client)
    # A worker that is leaving gives an error, and has no say.
    answers = {a for a in ask_all(client, has_it).values() if isinstance(a, bool)}
    return lower if answers == {True} else "float32"


def _tried(client: Client, addresses: Collection[str]) -> dict[str, Gpu]:
    """A worker that gives no answer is leaving, or else tries its GPU with its first task."""
    answers = ask_all(client, try_gpu, workers=list(addresses)) if addresses else {}
    return {address: gpu for address, gpu in answers.items() if isinstance(gpu, Gpu)}
