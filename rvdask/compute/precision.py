"""The precision that suits all of a cluster's workers."""

from distributed import Client

from rvdask.compute.devices import has_bfloat16
from rvdask.compute.tasks import gpu_workers
from rvdask.compute.workers import ask_all, wait_for_workers


def choose_precision(client: Client, wanted: str) -> str:
    """Of a BNN's products. "auto" is bfloat16 only where every worker is faster in it."""
    if wanted != "auto":
        return wanted
    wait_for_workers(client)
    # A worker that is leaving gives an error, and has no say.
    answers = {a for a in ask_all(client, has_bfloat16).values() if isinstance(a, bool)}
    return "bfloat16" if answers == {True} and not gpu_workers(client) else "float32"
