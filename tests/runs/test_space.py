import errno
import os

import pytest

from rvdask import RvdaskError
from rvdask.runs.space import full_disk_explained, warn_if_short
from rvdask.runs.storage import as_path


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.ENOSPC, "full"), "disk is full"),
        (OSError(errno.EDQUOT, "over"), "quota"),
        (OSError(f"Error writing bytes: {os.strerror(errno.ENOSPC)}"), "disk is full"),
    ],
)
def test_a_full_disk_is_explained(tmp_path, error, cause):
    with pytest.raises(RvdaskError, match=cause), full_disk_explained(as_path(tmp_path)):
        raise error


def test_other_errors_pass(tmp_path):
    with pytest.raises(FileNotFoundError), full_disk_explained(as_path(tmp_path)):
        (tmp_path / "absent").read_bytes()


def test_only_output_that_will_not_fit_is_warned_of(tmp_path, caplog):
    warn_if_short(as_path(tmp_path / "not" / "yet"), 1)
    warn_if_short(as_path("memory://run"), 2**60)
    assert not caplog.text
    warn_if_short(as_path(tmp_path / "not" / "yet"), 2**55)
    assert "needs about 32.00 PiB" in caplog.text
