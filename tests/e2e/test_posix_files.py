"""The contents, sizes, times and xattrs of files, on one mount."""

import errno
import fcntl
import mmap
import os

import pytest

from harness import Site, pattern
from posix_calls import (COLLAPSE_RANGE, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, assert_all_fail_with,
                         fails_with, fallocate, opened)

RECORD = 128 * 1024
PIB = 1 << 50


def test_times_keep_nanoseconds_and_reads_leave_them_alone(site: Site) -> None:
    file = site.mnt / "file"
    file.write_text("text")
    times = (-1_000_000_000_000_000_001, 9_000_000_000_123_456_789)
    os.utime(file, ns=times)
    changed = file.stat().st_ctime_ns
    site.restart()
    file.read_text()
    status = file.stat()
    assert (status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns) == (*times, changed)
    file.write_text("more")
    assert changed < file.stat().st_mtime_ns < times[1]


def test_truncation_cuts_and_then_extends_with_zeros(site: Site) -> None:
    file, data = site.mnt / "file", pattern("cut", 5 * RECORD)
    file.write_bytes(data)
    assert file.read_bytes() == data
    os.truncate(file, RECORD + 7)
    os.truncate(file, 3 * RECORD)
    expected = data[:RECORD + 7].ljust(3 * RECORD, b"\0")
    assert file.read_bytes() == expected
    site.restart()
    assert file.read_bytes() == expected


def test_a_file_reaches_one_pebibyte_and_no_further(site: Site) -> None:
    with opened(site.mnt / "file") as file:
        os.pwrite(file, b"end", PIB - 3)
        assert_all_fail_with(errno.EFBIG, lambda: os.pwrite(file, b"x", PIB),
                             lambda: os.ftruncate(file, PIB + 1),
                             lambda: fallocate(file, 0, PIB, 1))
    site.restart()
    with opened(site.mnt / "file") as file:
        assert os.pread(file, 10, PIB - 5) == b"\0\0end"
        assert os.fstat(file).st_blocks * 512 <= 2 * RECORD
        assert os.lseek(file, 0, os.SEEK_DATA) == PIB - RECORD
    site.assert_no_leak()


def test_seeking_finds_holes_and_data(site: Site) -> None:
    with opened(site.mnt / "file") as file:
        os.write(file, pattern("seek", 5 * RECORD + 10))
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, RECORD, 2 * RECORD)
        for _ in ("before a commit", "after it"):
            assert os.lseek(file, 5, os.SEEK_DATA) == 5
            assert os.lseek(file, 5, os.SEEK_HOLE) == RECORD
            assert os.lseek(file, RECORD + 5, os.SEEK_HOLE) == RECORD + 5
            assert os.lseek(file, RECORD + 5, os.SEEK_DATA) == 3 * RECORD
            assert os.lseek(file, 3 * RECORD, os.SEEK_HOLE) == 5 * RECORD + 10
            os.fsync(file)
        os.ftruncate(file, 9 * RECORD)
        for offset, whence in ((6 * RECORD, os.SEEK_DATA), (9 * RECORD, os.SEEK_HOLE)):
            with fails_with(errno.ENXIO):
                os.lseek(file, offset, whence)


@pytest.mark.parametrize("mode", [0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE,
                                  ZERO_RANGE | KEEP_SIZE])
def test_fallocate(site: Site, mode: int) -> None:
    data = pattern("fallocate", 3 * RECORD)
    with opened(site.mnt / "file") as file:
        os.write(file, data)
        fallocate(file, mode, 1000, 4 * RECORD)
    expected = data[:1000] if mode & (PUNCH_HOLE | ZERO_RANGE) else data
    expected = expected.ljust(len(data) if mode & KEEP_SIZE else 1000 + 4 * RECORD, b"\0")
    assert (site.mnt / "file").read_bytes() == expected
    site.restart()
    assert (site.mnt / "file").read_bytes() == expected


def test_fallocate_refuses_what_it_cannot_do(site: Site) -> None:
    with opened(site.mnt / "file") as file:
        with fails_with(errno.ENOSPC):
            fallocate(file, 0, 0, PIB)
        with fails_with(errno.EOPNOTSUPP):
            fallocate(file, COLLAPSE_RANGE, 0, 4096)
        assert os.fstat(file).st_size == 0


def test_a_shared_mapping_agrees_with_read_and_write(site: Site) -> None:
    path = site.mnt / "file"
    path.write_bytes(bytes(10_000))
    with opened(path) as file, opened(path, os.O_WRONLY) as writer, mmap.mmap(file, 0) as mapped:
        mapped[5000:5006] = b"mapped"
        assert os.pread(file, 6, 5000) == b"mapped"
        os.pwrite(writer, b"written", 5010)
        assert mapped[5000:5017] == b"mapped\0\0\0\0written"
        mapped[9997:] = b"end"
    site.restart()
    assert path.read_bytes() == (bytes(5000) + b"mapped\0\0\0\0written").ljust(9997, b"\0") + b"end"


def test_appending_follows_the_end_however_the_flag_was_set(site: Site) -> None:
    path = site.mnt / "file"
    with opened(path) as plain, opened(path, os.O_RDWR | os.O_APPEND) as appender:
        os.write(plain, b"one ")
        os.write(appender, b"two ")
        assert os.pread(plain, 100, 0) == b"one two "
        fcntl.fcntl(plain, fcntl.F_SETFL, os.O_APPEND)
        os.write(plain, b"three")
        fcntl.fcntl(appender, fcntl.F_SETFL, 0)
        os.pwrite(appender, b"ONE", 0)
        assert os.pread(plain, 100, 0) == os.pread(appender, 100, 0) == b"ONE two three"


@pytest.mark.parametrize("flags", [os.O_WRONLY | os.O_SYNC, os.O_RDWR | os.O_DSYNC])
def test_a_synchronous_write_is_committed_when_it_returns(servers: Site, flags: int) -> None:
    mount = servers.mount("-o", "commit-interval=1h")
    file = os.open(mount.path / "file", flags | os.O_CREAT)
    os.write(file, b"synchronous")
    mount.process.kill()
    with fails_with(errno.ENOTCONN):
        os.close(file)
    mount.start()
    assert (mount.path / "file").read_bytes() == b"synchronous"


def test_xattrs(site: Site) -> None:
    file = site.mnt / "file"
    file.touch()
    values = {"user.empty": b"", "trusted.large": pattern("xattr", 65536), "security.label": b"x"}
    for name, value in values.items():
        os.setxattr(file, name, value, os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(file, "user.empty", b"", os.XATTR_CREATE)
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(file, "other.name", b"")
    assert_all_fail_with(errno.ENODATA, lambda: os.getxattr(file, "user.absent"),
                         lambda: os.setxattr(file, "user.absent", b"", os.XATTR_REPLACE),
                         lambda: os.removexattr(file, "user.absent"))
    site.restart()
    assert {name: os.getxattr(file, name) for name in os.listxattr(file)} == values


def test_xattrs_fill_up_and_make_room_again(site: Site) -> None:
    for number in range(3):
        os.setxattr(site.mnt, f"user.{number}", bytes(65536))
    with fails_with(errno.ENOSPC):
        os.setxattr(site.mnt, "user.3", bytes(65536))
    os.removexattr(site.mnt, "user.0")
    os.setxattr(site.mnt, "user.3", bytes(65536))
    site.restart()
    assert os.listxattr(site.mnt) == ["user.1", "user.2", "user.3"]


def test_statfs_reports_the_store(site: Site) -> None:
    site.config("storaged").set("capacity", "1G")
    site.restart()
    before = os.statvfs(site.mnt)
    with opened(site.mnt / "file") as file:
        os.write(file, pattern("statfs", 20 << 20))
        os.fsync(file)
    after = os.statvfs(site.mnt)
    assert (after.f_blocks * after.f_frsize, after.f_namemax) == (1 << 30, 255)
    assert (before.f_bavail - after.f_bavail) * after.f_frsize >= 20 << 20
    assert after.f_files - after.f_ffree == 2
