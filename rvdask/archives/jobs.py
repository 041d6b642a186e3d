"""One query as an asynchronous TAP job, seen through to its result despite a poor connection."""

import logging
import re
import tempfile
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress

import requests
import urllib3
from pyvo.dal import AsyncTAPJob, DALAccessError, DALQueryError

from rvdask.archives.queries import Query
from rvdask.archives.results import FailedJob, Result, read_result
from rvdask.archives.session import ArchiveSession
from rvdask.errors import RvdaskError

log = logging.getLogger(__name__)

MAX_ROWS = 200_000
ATTEMPTS = 6
FIRST_RETRY_SECONDS = 5.0
FIRST_POLL_SECONDS = 0.25
LONGEST_POLL_SECONDS = 30.0
LONGEST_RETRY_SECONDS = 900.0
LONGEST_JOB_HOURS = 12

# pyvo lets urllib3's errors through, and a ValueError when a job's description is cut short.
_MISHAPS = (DALAccessError, requests.RequestException, urllib3.exceptions.HTTPError, ValueError)
_OUT_OF_TIME = re.compile(r"timed?[ -]?out|time limit|execution (time|duration)", re.IGNORECASE)


class TooSlow(Exception):
    """The archive ended the job at its time limit; a smaller one may finish."""


class Jobs:
    """Runs one job at a time, for one thread, until `stop` is set."""

    def __init__(self, query: Query, session: ArchiveSession, stop: threading.Event) -> None:
        self.query, self.session, self.stop = query, session, stop
        self._job: AsyncTAPJob | None = None

    def run(self, ids: range) -> Result:
        """The archive's answer for these ids. The job is then deleted, to spare the quota."""
        try:
            attempt, pause = 1, 0.0
            while True:
                self._wait(pause)
                try:
                    return self._attempt(ids)
                except (FailedJob, *_MISHAPS) as error:
                    pause = self._recover(error, attempt)
                attempt += 1
        finally:
            self._delete()

    def _attempt(self, ids: range) -> Result:
        if self._job is None:
            queue = {"queue": self.query.archive.queue} if self.query.archive.queue else {}
            self._job = AsyncTAPJob.create(
                self.query.url, self.query.adql(ids), maxrec=MAX_ROWS, session=self.session, **queue
            )
        job = self._job
        if job.phase == "PENDING":
            job.run()
        # pyvo's own wait cannot be interrupted from another thread.
        pause, deadline = FIRST_POLL_SECONDS, time.monotonic() + 3600 * LONGEST_JOB_HOURS
        while (phase := job.phase) not in ("COMPLETED", "ERROR", "ABORTED", "ARCHIVED"):
            if time.monotonic() > deadline:
                raise FailedJob(f"the job is still {phase} after {LONGEST_JOB_HOURS} hours")
            self._wait(pause)
            pause = min(1.5 * pause, LONGEST_POLL_SECONDS)
        if phase == "ABORTED":
            raise TooSlow("the job was aborted")
        try:
            job.raise_if_error()
        except DALQueryError as error:
            raise FailedJob(error.reason) from None
        if job.result_uri is None:
            raise FailedJob(f"the job is {phase}, but has no result")
        return self._download(job.result_uri)

    def _download(self, url: str) -> Result:
        with tempfile.TemporaryFile() as file, self.session.get(url, stream=True) as response:
            response.raise_for_status()
            for chunk in response.iter_content(2**16):
                self._wait(0)
                file.write(chunk)
            file.seek(0)
            return read_result(file)

    def _recover(self, error: Exception, attempt: int) -> float:
        """Seconds to wait before the next attempt; raises if there should be none."""
        url, variable = self.query.url, self.query.archive.token_variable
        cause = " ".join(self.session.without_token(str(error)).split())[:500]
        response = getattr(getattr(error, "cause", error), "response", None)
        status = 0 if response is None else response.status_code
        if isinstance(error, FailedJob) and _OUT_OF_TIME.search(cause):
            raise TooSlow(cause) from None
        # `from None`, because the first error may quote the token.
        if status in (401, 403):
            remedy = f"Set {variable} to your API token." if variable else "Check --url."
            raise RvdaskError(f"{url} refused access ({cause}). {remedy}") from None
        if self._job is None and status in (400, 404, 405):
            raise RvdaskError(
                f"{url} did not accept the query ({cause}). Check that this is the root of a TAP "
                f"service that has {self.query.archive.table}; --dry-run shows the query."
            ) from None
        if attempt == ATTEMPTS:
            raise RvdaskError(
                f"{url} failed {ATTEMPTS} times, at last with: {cause}. What has arrived is kept; "
                "repeat the command later to resume."
            ) from None
        # A job outlives a dropped connection, and may have taken hours.
        if isinstance(error, FailedJob) or status in (404, 410):
            self._delete()
        asked = getattr(error, "retry_after_seconds", None) or 0
        pause = min(max(FIRST_RETRY_SECONDS * 2 ** (attempt - 1), asked), LONGEST_RETRY_SECONDS)
        log.warning("%s: %s. Trying again in %.0f s.", url, cause, pause)
        return pause

    def _delete(self) -> None:
        job, self._job = self._job, None
        if job is not None:
            with suppress(*_MISHAPS):  # The archive deletes old jobs in the end.
                job.delete()

    def _wait(self, seconds: float) -> None:
        if self.stop.wait(seconds):
            raise CancelledError
