"""The precision that suits all of a cluster's workers."""

from distributed import Client

from rvdask.compute.devices import has_bfloat16, has_int16
from rvdask.compute.tasks import gpu_workers
from rvdask.compute.workers import ask_all, wait_for_workers


def choose_precision(client: Client, wanted: str, *, training: bool) -> str:
    """Of a BNN's products. "auto" is a lower one only where every worker is faster in it."""
    lower, has_it = ("bfloat16", has_bfloat16) if training else ("int16", has_int16)
    if wanted != "auto":
        return wanted if wanted == "float32" else lower
    wait_for_workers(client)
    # A worker that is leaving gives an error, and has no say.
    answers = {a for a in ask_all(client, has_it).values() if isinstance(a, bool)}
    return lower if answers == {True} and not gpu_workers(client) else "float32"
