"""A whole catalogue, as one Parquet file for each range of source_id."""

import logging
import re
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq
from upath import UPath

from rvdask.archives import jobs
from rvdask.archives.account import Account
from rvdask.archives.queries import ALL_IDS, Query, todays_recipe
from rvdask.archives.session import ArchiveSession
from rvdask.catalogue.destination import RECIPE, filling, write_part
from rvdask.compute.progress import Progress
from rvdask.errors import RvdaskError
from rvdask.runs.storage import read_json, write_bytes, write_json

log = logging.getLogger(__name__)

JOBS_AT_ONCE = 3
# An archive that runs out of time on 3 square degrees has some other trouble.
SMALLEST_SLOW_RANGE = len(ALL_IDS) // 12_288


def download(query: Query, folder: UPath) -> int:
    """Fill a new or empty folder, or resume one begun with the same query; gives the star count."""
    account, ranges, signals = Account(query), query.ranges(), jobs.Signals()
    if account.anonymous and query.archive.one_anonymous_job:
        signals.crowded.set()
    _update_recipe(folder)
    with filling(folder, query.recipe()) as parts:
        done = {ids for name in parts if (ids := _ids_of(name))}

        def fetch(ids: range) -> int:
            """How many ranges arrived: none, if another has failed. That one's error is told."""
            with ArchiveSession(account) as session, suppress(CancelledError):
                _fetch(jobs.Jobs(query, session, signals), folder, ids, done)
                return 1
            return 0

        todo = [ids for ids in ranges if ids not in done]
        already = len(ranges) - len(todo)
        with (
            _logging_out(account),
            Progress(None, "fetch", len(ranges), done=already, unit="ranges") as progress,
            ThreadPoolExecutor(JOBS_AT_ONCE) as pool,
        ):
            try:
                for future in as_completed([pool.submit(fetch, ids) for ids in todo]):
                    progress.advance(future.result())
            finally:
                signals.stop.set()
        return _count_stars(query, folder)


@contextmanager
def _logging_out(account: Account) -> Iterator[None]:
    try:
        yield
    finally:
        with ArchiveSession(account) as session:
            account.log_out(session)


def _update_recipe(folder: UPath) -> None:
    """So that a download which an earlier version began is compared by what it asked for."""
    if (folder / RECIPE).is_file() and any(folder.glob("*part-*")):
        recorded = read_json(folder / RECIPE)
        if (recipe := todays_recipe(recorded)) != recorded:
            write_json(folder / RECIPE, recipe)


def _fetch(archive: jobs.Jobs, folder: UPath, ids: range, done: set[range]) -> None:
    """Save one range, in halves if it is too much for one job."""
    if ids in done:
        return
    # Halving always cuts at the same ids, so a resumed download meets its earlier parts exactly.
    split_before = any(part.start in ids for part in done)
    if split_before or not _save_whole(archive, folder, ids):
        middle = len(ids) // 2
        _fetch(archive, folder, ids[:middle], done)
        _fetch(archive, folder, ids[middle:], done)


def _save_whole(archive: jobs.Jobs, folder: UPath, ids: range) -> bool:
    """Save a range from one job, or say that it cannot be."""
    url = archive.query.url
    try:
        result = archive.run(ids)
    except jobs.TooSlow as cause:
        if len(ids) <= SMALLEST_SLOW_RANGE:
            raise RvdaskError(
                f"{url} does not finish even very small jobs ({cause}). What has arrived is kept; "
                "repeat the command later to resume."
            ) from None
        log.warning("%s: %s. Asking for half as much.", url, cause)
        return False
    # Not every service marks a result that it has cut at MAXREC.
    if result.overflowed or result.stars.num_rows >= jobs.MAX_ROWS:
        if len(ids) == 1:
            raise RvdaskError(f"{url} cuts off even the result for one source_id. Check --url.")
        return False
    name = f"part-{ids.start:019d}-{ids.stop:019d}"
    if result.stars.num_rows:
        stars = _checked(result.stars, archive.query, ids)
        write_part(folder / f"{name}.parquet", stars, result.units)
    else:
        write_bytes(folder / f"_{name}.empty", b"")
    return True


def _ids_of(name: str) -> range | None:
    match = re.fullmatch(r"_?part-(\d{19})-(\d{19})\.(parquet|empty)", name)
    return range(int(match[1]), int(match[2])) if match else None


def _checked(stars: pa.Table, query: Query, ids: range) -> pa.Table:
    """The columns asked for, sorted by id, if they answer the question that was put."""
    if missing := [name for name in query.columns if name not in stars.column_names]:
        fault = f"lacks {', '.join(missing)}"
    elif stars["source_id"].type != pa.int64() or stars["source_id"].null_count:
        fault = "does not give every source_id as a 64-bit integer, so ids are lost"
    else:
        stars = stars.select(query.columns).sort_by("source_id")
        if stars["source_id"][0].as_py() in ids and stars["source_id"][-1].as_py() in ids:
            return stars
        fault = "holds stars outside the source_id range that was asked for"
    raise RvdaskError(
        f"The result from {query.url} {fault}. "
        f"Use a service that has {query.archive.table} as its archive publishes it."
    )


def _count_stars(query: Query, folder: UPath) -> int:
    count = 0
    for path in folder.glob("part-*.parquet"):
        with path.open("rb") as file:
            count += pq.read_metadata(file).num_rows
    if not count:
        raise RvdaskError(
            f"{query.url} has no stars for this query. "
            "Widen --magnitudes or raise --fraction, and give a new folder as --out."
        )
    return count
