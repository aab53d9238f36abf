"""One mount's changes to contents and attributes show at once on another, with no close or sync.

A mount lets the kernel cache an inode only while nobody else has wanted it, or its directory,
lately. So the writing mount makes the files, and each kind of change is the first to one of them.
"""

import errno
import mmap
import os
import random
import stat
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pytest

from harness import Site, pattern, wait_until
from posix_calls import (ACCESS_ACL, KEEP_SIZE, PUNCH_HOLE, acl, as_user, fails_with, fallocate,
                         opened)
from together import repeat_during, together

Mounts = tuple[Path, Path]
PAGE = 4096


def rewrite_and_restore_time(file: int, size: int) -> None:
    before = os.fstat(file)
    os.pwrite(file, os.urandom(size // 2), size // 4)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def cut_and_extend(file: int, size: int) -> None:
    os.ftruncate(file, size // 3)
    os.ftruncate(file, size)


CHANGES: dict[str, Callable[[int, int], object]] = {
    "overwrite": lambda file, size: os.pwrite(file, os.urandom(9), size // 2),
    "same size and time": rewrite_and_restore_time,
    "grow": lambda file, size: os.pwrite(file, os.urandom(5000), size + 10),
    "shrink": lambda file, size: os.ftruncate(file, size * 2 // 3),
    "cut and extend": cut_and_extend,
    "punch": lambda file, size: fallocate(file, PUNCH_HOLE | KEEP_SIZE, size // 5, size // 2),
}


@pytest.mark.parametrize("first_look", ["read", "fstat", "stat", "open", "listing"])
def test_an_open_file_shows_each_change(mounts: Mounts, first_look: str) -> None:
    def follow(name: str, size: int) -> None:
        here, there = (mount / f"{name} {size}" / "file" for mount in mounts)
        with opened(there) as writer, opened(here, os.O_RDONLY) as reader:
            for change in [name, *CHANGES]:
                size = len(os.pread(reader, 1 << 20, 0))
                CHANGES[change](writer, size)
                expected, truth = os.pread(writer, 1 << 20, 0), os.fstat(writer)
                if first_look == "open":
                    assert here.read_bytes() == expected, change
                elif first_look != "read":
                    if first_look == "listing":
                        os.listdir(here.parent)
                    seen = os.stat(reader if first_look == "fstat" else here)
                    assert (seen.st_size, seen.st_mtime_ns) == (truth.st_size, truth.st_mtime_ns)
                assert os.pread(reader, 1 << 20, 0) == expected, change

    cases = [(name, size) for name in CHANGES for size in (500, 400_000)]
    for name, size in cases:
        (mounts[1] / f"{name} {size}").mkdir()
        (mounts[1] / f"{name} {size}" / "file").write_bytes(pattern(name, size))
    together(partial(follow, *case) for case in cases)


def test_writers_of_parts_of_one_page_keep_each_others_bytes(mounts: Mounts) -> None:
    (mounts[0] / "file").write_bytes(bytes(PAGE))

    def write_part(index: int) -> None:
        with opened(mounts[index % 2] / "file") as file:
            for value in range(1, 101):
                os.pwrite(file, bytes([value]) * 1024, index * 1024)
                assert os.pread(file, PAGE, 0)[index * 1024:][:1024] == bytes([value]) * 1024

    together(partial(write_part, index) for index in range(4))
    for mount in mounts:
        assert (mount / "file").read_bytes() == bytes([100]) * PAGE


@pytest.mark.parametrize("restores_time", [False, True])
def test_concurrent_readers_never_see_an_older_version(mounts: Mounts, restores_time: bool) -> None:
    pages = 64
    versions = [0] * pages
    (mounts[0] / "file").write_bytes(bytes(pages * PAGE))
    with opened(mounts[0] / "file") as writer, opened(mounts[1] / "file", os.O_RDONLY) as reader:
        def write() -> None:
            for version in range(1, 250):
                page = random.randrange(pages)
                os.pwrite(writer, version.to_bytes(8, "big"), page * PAGE)
                if restores_time:
                    os.utime(writer, (1, 1))
                versions[page] = version
                read()

        def read() -> None:
            floor = versions[:]
            data = os.pread(reader, pages * PAGE, 0)
            for page in range(pages):
                assert int.from_bytes(data[page * PAGE:page * PAGE + 8], "big") >= floor[page]

        repeat_during(write, [read] * 3)


@pytest.mark.parametrize("direction", ["growing", "shrinking"])
def test_concurrent_readers_follow_the_size(mounts: Mounts, direction: str) -> None:
    step = 1300
    data = pattern("size", 200 * step)
    sizes = range(0, len(data) + 1, step)[::1 if direction == "growing" else -1]
    begun, latest = [sizes[0]], [sizes[0]]
    (mounts[0] / "file").write_bytes(data[:sizes[0]])
    with opened(mounts[0] / "file") as writer, opened(mounts[1] / "file", os.O_RDONLY) as reader:
        def write() -> None:
            for size in sizes[1:]:
                begun[0] = size
                if size > latest[0]:
                    os.pwrite(writer, data[latest[0]:size], latest[0])
                else:
                    os.ftruncate(writer, size)
                latest[0] = size
                read()
                measure()

        def assert_current(before: int, size: int) -> None:
            assert size >= before if direction == "growing" else size <= before

        def read() -> None:
            before, found = latest[0], os.pread(reader, len(data), 0)
            kept = begun[0]
            if kept < before:
                # The documented limit: zeros may replace what is cut off during the read.
                cut = data[kept:before].ljust(len(data), b"\0")
                assert len(found) >= kept
                assert all(byte in (0, old) for byte, old in zip(found[kept:], cut))
                found = found[:kept]
            assert_current(before, len(found))
            is_exact = data.startswith(found)
            assert is_exact, f"{len(found)} bytes, with {found[-8:]!r} at the end"

        def measure() -> None:
            assert_current(latest[0], os.fstat(reader).st_size)

        repeat_during(write, [read, read, measure])


@pytest.mark.parametrize("first_call", ["read", "read past the end", "seek"])
def test_the_first_call_finds_the_end_of_a_shortened_file(mounts: Mounts, first_call: str) -> None:
    data = pattern("end", 6 << 20)
    (mounts[0] / "file").write_bytes(data)
    with opened(mounts[0] / "file") as writer, opened(mounts[1] / "file", os.O_RDONLY) as reader:
        assert os.pread(reader, len(data), 0) == data
        for size in (4_500_000, 3 << 20, (1 << 20) + 1, 5000, 4000, 0):
            os.ftruncate(writer, size)
            if first_call == "read past the end":
                assert os.pread(reader, len(data), size + 2 * PAGE) == b""
            elif first_call == "seek":
                assert os.lseek(reader, 0, os.SEEK_END) == size
            found = os.pread(reader, len(data), 0)
            assert len(found) == size and data.startswith(found)


def test_attributes_and_xattrs(mounts: Mounts) -> None:
    def facts(path: Path) -> object:
        info = path.stat()
        return (info.st_ino, info.st_mode, info.st_nlink, info.st_uid, info.st_gid,
                info.st_atime_ns, info.st_mtime_ns, info.st_ctime_ns,
                {name: os.getxattr(path, name) for name in os.listxattr(path)})

    changes: list[Callable[[Path], object]] = [
        lambda path: path.chmod(0o4751),
        lambda path: os.chown(path, 12, 34),
        lambda path: os.utime(path, ns=(123_456_789, 987_654_321)),
        lambda path: os.link(path, path.with_name("link")),
        lambda path: os.setxattr(path, "user.new", b"new"),
        lambda path: os.setxattr(path, "user.old", b"two"),
        lambda path: os.removexattr(path, "user.old"),
        lambda path: os.setxattr(path, ACCESS_ACL,
                                 acl("user::6 user:9:4 group::0 mask::4 other::0"))]

    def follow(first: int) -> None:
        here, there = (mount / str(first) / "file" for mount in mounts)
        there.touch()
        os.setxattr(there, "user.old", b"one")
        for change in (changes[first:] + changes[:first])[:4]:
            before = facts(here)
            change(there)
            assert facts(here) == facts(there) != before

    for first in range(len(changes)):
        (mounts[1] / str(first)).mkdir()
    together(partial(follow, first) for first in range(len(changes)))


@pytest.mark.parametrize("closed", ["file", "."])
def test_access_ends_as_soon_as_another_mount_takes_it_away(mounts: Mounts, closed: str) -> None:
    (mounts[1] / "file").write_bytes(b"secret")
    assert as_user(1000, mounts[0], Path("file").read_bytes) == b"secret"
    (mounts[1] / closed).chmod(stat.S_IRWXU)
    with fails_with(errno.EACCES):
        as_user(1000, mounts[0], Path("file").read_bytes)


def test_appends_from_two_mounts_give_every_line_once_and_whole(mounts: Mounts) -> None:
    def lines_of(writer: int) -> list[bytes]:
        return [b"%d %d " % (writer, number) + b"x" * (200_000 if number % 50 == 7 else number * 17)
                for number in range(300)]

    def append(writer: int) -> None:
        access = os.O_WRONLY if writer < 2 else os.O_RDWR
        with opened(mounts[writer % 2] / "log", access | os.O_CREAT | os.O_APPEND) as file:
            for line in lines_of(writer):
                assert os.write(file, line + b"\n") == len(line) + 1

    together(partial(append, writer) for writer in range(4))
    for mount in mounts:
        lines = (mount / "log").read_bytes().splitlines()
        assert len(lines) == 4 * 300
        for writer in range(4):
            assert [line for line in lines if line.startswith(b"%d " % writer)] == lines_of(writer)


def test_busy_mounts_take_turns(site: Site, mounts: Mounts) -> None:
    """Nobody stops until everybody has had its turns, so a starved one would hang the test."""
    (site.mnt / "file").write_bytes(bytes(16))
    third = site.mount().path
    roles = [(mounts[0], True)] * 3 + [(mounts[1], True), (mounts[1], False)] + [(third, False)] * 3
    satisfied = [threading.Event() for _ in roles]

    def take_turns(index: int) -> None:
        mount, writes = roles[index]
        turns, seen = 0, b""
        with opened(mount / "file") as file:
            while not all(each.is_set() for each in satisfied):
                # A turn is a call that finds the other writing mount's work.
                found = os.pread(file, 16, 0)
                theirs = found[8:] if mount == mounts[0] else found[:8]
                turns, seen = turns + (theirs != seen), theirs
                if writes:
                    os.pwrite(file, os.urandom(8), 0 if mount == mounts[0] else 8)
                if turns >= 50:
                    satisfied[index].set()

    together(partial(take_turns, index) for index in range(len(roles)))
    assert all(each.is_set() for each in satisfied)


def test_idle_locks_are_dropped_after_the_set_time(site: Site) -> None:
    hasty, patient = (site.mount("-o", f"lock-idle-time={time}") for time in ("2s", "1h"))
    for mount in (patient, hasty):
        (mount.path / mount.path.name).mkdir()
    for mount in (patient, hasty):
        for number in range(20):
            (mount.path / mount.path.name / str(number)).write_bytes(b"old")
    file = Path(hasty.path.name, "0")
    with opened(hasty.path / file) as reader:
        assert os.pread(reader, 3, 0) == b"old"
        os.fsync(reader)
        wait_until(lambda: site.fileserver(patient)["locks"] >= 20, "the commit")
        wait_until(lambda: site.fileserver(hasty)["locks"] == 0, "idle locks to go")
        assert site.fileserver(patient)["locks"] >= 20

        # With the lock gone there is no recall, and the kernel's pages must still go.
        with opened(site.mnt / file) as writer:
            rewrite_and_restore_time(writer, 3)
            assert os.pread(reader, 3, 0) == os.pread(writer, 3, 0)


@pytest.mark.parametrize("refresh", ["open", "read", "stat"])
def test_mappings_meet_at_msync_and_at_the_next_call(mounts: Mounts, refresh: str) -> None:
    here, there = (mount / "file" for mount in mounts)
    here.write_bytes(bytes(2 * PAGE))
    with (opened(here) as reader, mmap.mmap(reader, 0) as view,
          opened(there) as writer, mmap.mmap(writer, 0) as stores):
        for value in range(1, 6):
            assert view[PAGE] == value - 1
            stores[PAGE] = value
            stores.flush()
            if refresh == "open":
                os.close(os.open(here, os.O_RDONLY))
            elif refresh == "read":
                os.pread(reader, 1, 0)
            else:
                here.stat()
            assert view[PAGE] == value


def test_a_mapped_store_overwrites_its_own_page_and_no_other(mounts: Mounts) -> None:
    here, there = (mount / "file" for mount in mounts)
    here.write_bytes(bytes(2 * PAGE))
    with opened(here) as file, mmap.mmap(file, 0) as stores, opened(there) as writer:
        assert stores[:] == bytes(2 * PAGE)
        for offset in (1, PAGE + 1):
            os.pwrite(writer, b"w", offset)
        stores[0:1] = b"m"
        stores.flush()
        assert os.pread(writer, 2, PAGE) == b"\0w"
        # The second result is for a kernel that dropped the clean page by itself.
        assert os.pread(writer, 2, 0) in (b"m\0", b"mw")
