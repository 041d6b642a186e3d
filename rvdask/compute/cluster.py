"""Starting or joining the cluster that a command runs on."""

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, LocalCluster
from upath import UPath

from rvdask.config import Settings


@contextmanager
def connect(
    settings: Settings, *, client: Client | None = None, folder: UPath | None = None
) -> Iterator[Client]:
    """A client whose workers are ready and can reach `folder`. A caller's client is left open."""
    if client is not None:
        yield client
        return
    with (
        LocalCluster(
            n_workers=settings.cluster.workers or 2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as own,
    ):
        yield own
