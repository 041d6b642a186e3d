"""Running out of disk space: a warning beforehand, and a clear error when it happens."""

import errno
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from dask.utils import format_bytes
from upath import UPath

from rvdask.errors import RvdaskError
from rvdask.runs.storage import is_local

log = logging.getLogger(__name__)

_CAUSES = {errno.ENOSPC: "the disk is full", errno.EDQUOT: "your disk quota is used up"}


@contextmanager
def full_disk_explained(folder: UPath) -> Iterator[None]:
    """Turns a full disk or quota, here or on a worker, into an `RvdaskError`."""
    try:
        yield
    except OSError as error:
        for number, cause in _CAUSES.items():
            # Libraries that wrap the system's error often keep only its words.
            if error.errno == number or os.strerror(number) in str(error):
                elsewhere = error.filename and not str(error.filename).startswith(str(folder))
                raise RvdaskError(
                    f"{error.filename if elsewhere else folder}: {cause}. Make room, then run the "
                    "same command again: it goes on from the last finished piece."
                ) from error
        raise


def warn_if_short(folder: UPath, needed_bytes: float) -> None:
    """Warn if the folder's disk has less room than this. Object stores have no such limit."""
    if not is_local(folder):
        return
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    free = shutil.disk_usage(str(existing)).free
    if free < needed_bytes:
        log.warning(
            "%s: the output needs about %s, and the disk has %s free. "
            "Make room, or choose another --out.",
            folder,
            format_bytes(int(needed_bytes)),
            format_bytes(free),
        )
