"""Mapping a function over the pieces of a stage on the workers, resumably."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from distributed import Client, as_completed
from upath import UPath

from rvdask.compute.progress import Progress
from rvdask.storage import read_json, write_json

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def fan_out(
    client: Client,
    name: str,
    function: Callable[[Piece], Result],
    pieces: Sequence[Piece],
    *,
    sizes: Sequence[int] | None = None,
    unit: str = "stars",
    receipts: UPath | None = None,
    gpu: bool = False,
) -> list[Result]:
    """The small results of `function` on every piece, in order. Tasks are called `name`.

    `sizes` weighs the pieces, in `unit`, for the progress display. With a `receipts` folder, each
    result (which must be JSON) is kept there, and pieces that have one are not done again. With
    `gpu`, tasks go to the workers that declare a GPU, if any does.
    """
    if sizes is None:
        sizes, unit = [1] * len(pieces), "pieces"
    results: dict[int, Any] = {}
    if receipts is not None and receipts.exists():
        kept = (path for path in receipts.iterdir() if path.suffix == ".json")
        results = {int(path.stem): read_json(path) for path in kept}
    todo = [index for index in range(len(pieces)) if index not in results]
    token = uuid.uuid4().hex
    futures = client.map(
        partial(_do, function, receipts),
        todo,
        [_Opaque(pieces[index]) for index in todo],
        key=[(f"{name}-{token}", index) for index in todo],  # type: ignore[misc]
        resources={"GPU": 1} if gpu and gpu_workers(client) else None,
    )
    try:
        already = sum(sizes[index] for index in results)
        with Progress(client, name, sum(sizes), done=already, unit=unit) as progress:
            for future in as_completed(futures):
                index = future.key[1]
                results[index] = future.result()
                progress.advance(sizes[index])
    finally:
        client.cancel(futures)
    return [results[index] for index in range(len(pieces))]


def gpu_workers(client: Client) -> list[str]:
    """The addresses of the workers that declare a GPU resource."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return sorted(address for address, info in workers.items() if info["resources"].get("GPU"))


class _Opaque:
    """Keeps Dask from searching a piece for tasks and rebuilding it."""

    def __init__(self, piece: Any) -> None:
        self.piece = piece


def _do(function: Callable[[Any], Any], receipts: UPath | None, index: int, held: _Opaque) -> Any:
    result = function(held.piece)
    if receipts is not None:
        write_json(receipts / f"{index}.json", result)
    return result
