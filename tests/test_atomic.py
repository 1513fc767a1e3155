import errno
import os
import stat

import pytest

from mpp_dist.system.atomic import replace_file, sync_to_disk


def fail_syncs(monkeypatch, number, is_affected):
    def fsync(descriptor):
        if is_affected(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP])
def test_a_file_system_that_cannot_sync_a_folder_is_usable(tmp_path, monkeypatch, number):
    fail_syncs(monkeypatch, number, stat.S_ISDIR)
    replace_file(tmp_path / "a", b"whole")
    assert (tmp_path / "a").read_bytes() == b"whole"


def test_a_failing_disk_and_a_file_that_cannot_be_synced_are_errors(tmp_path, monkeypatch):
    fail_syncs(monkeypatch, errno.EIO, stat.S_ISDIR)
    with pytest.raises(OSError, match="Input/output"):
        replace_file(tmp_path / "a", b"whole")
    fail_syncs(monkeypatch, errno.EINVAL, stat.S_ISREG)
    with pytest.raises(OSError, match="Invalid"):
        sync_to_disk(tmp_path / "a")
