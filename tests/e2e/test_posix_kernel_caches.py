"""What one mount's kernel has cached never hides what another mount has done since."""

import errno
import os
from pathlib import Path

import pytest

from harness import Background, Site, pattern
from posix_calls import ACCESS_ACL, acl, as_user, fails_with, opened

USER = 61001


@pytest.fixture
def other(site: Site) -> Path:
    return site.mount().path


def test_entries_and_their_absence(site: Site, other: Path) -> None:
    for name in ("made", "removed", "renamed"):
        (site.mnt / name).mkdir()
    (site.mnt / "removed" / "file").touch()
    (site.mnt / "renamed" / "file").touch()
    assert not (other / "made" / "file").exists()
    (site.mnt / "made" / "file").touch()
    assert (other / "made" / "file").exists()

    assert (other / "removed" / "file").exists()
    (site.mnt / "removed" / "file").unlink()
    assert not (other / "removed" / "file").exists()

    assert os.listdir(other / "renamed") == ["file"]
    (site.mnt / "renamed" / "file").rename(site.mnt / "renamed" / "new")
    assert not (other / "renamed" / "file").exists()


def test_an_entry_that_the_kernel_moved_between_directories(site: Site, other: Path) -> None:
    for name in ("from", "to"):
        (other / name).mkdir()
    (other / "from" / "file").touch()
    (other / "from" / "file").rename(other / "to" / "file")
    (site.mnt / "to" / "file").rename(site.mnt / "to" / "new")
    assert not (other / "to" / "file").exists()


def test_an_open_file_follows_rewrites_growth_and_truncation(site: Site, other: Path) -> None:
    with opened(site.mnt / "file") as writer, opened(other / "file") as reader:
        for turn, size in enumerate([9000, 9000, 20000, 100, 100, 0, 300_000, 5000] * 3):
            data = pattern(turn, size)
            os.pwrite(writer, data, 0)
            os.ftruncate(writer, size)
            os.utime(writer, (1, 1))
            if turn % 3 == 1:
                assert os.lseek(reader, 0, os.SEEK_END) == size
            if turn % 3 == 2:
                assert os.fstat(reader).st_size == size
            assert os.pread(reader, 400_000, 0) == data


def test_reopening_finds_a_rewrite_of_the_same_size_and_time(site: Site, other: Path) -> None:
    for text in ("one", "two", "six"):
        (site.mnt / "file").write_text(text)
        os.utime(site.mnt / "file", (1, 1))
        assert (other / "file").read_text() == text


def test_concurrent_readers_never_see_less_than_was_written(site: Site, other: Path) -> None:
    def follow() -> None:
        with opened(other / "file") as reader:
            while (least := written) < last:
                data = os.pread(reader, 8192, 0)
                assert len(data) >= 8 + least and int.from_bytes(data[:8], "big") >= least

    written, last = 0, 200
    with opened(site.mnt / "file") as writer:
        os.write(writer, bytes(8))
        readers = [Background(follow) for _ in range(4)]
        for number in range(1, last + 1):
            os.pwrite(writer, number.to_bytes(8, "big") + bytes(number), 0)
            written = number
    for reader in readers:
        reader.result()


def test_permissions_that_change_along_with_the_contents(site: Site, other: Path) -> None:
    file = site.mnt / "file"
    file.write_text("public")
    assert as_user(USER, other, Path("file").read_text) == "public"
    file.write_text("secret")
    file.chmod(0o640)
    with fails_with(errno.EACCES):
        as_user(USER, other, Path("file").read_text)
    os.setxattr(file, ACCESS_ACL, acl(f"user::6 user:{USER}:4 group::4 mask::4 other::0"))
    assert as_user(USER, other, Path("file").read_text) == "secret"


def test_appends_from_both_mounts_are_whole(site: Site, other: Path) -> None:
    def append(root: Path, letter: str) -> None:
        with opened(root / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT) as log:
            for number in range(100):
                os.write(log, f"{letter * 5000}{number}\n".encode())

    writer = Background(lambda: append(site.mnt, "a"))
    append(other, "b")
    writer.result()
    assert sorted((other / "log").read_text().split()) == sorted(
        f"{letter * 5000}{number}" for letter in "ab" for number in range(100))


def test_a_file_unlinked_elsewhere_is_stale(site: Site, other: Path) -> None:
    with opened(site.mnt / "file") as here, opened(other / "file") as there:
        os.write(here, b"text")
        assert os.pread(there, 4, 0) == b"text"
        (site.mnt / "file").unlink()
        assert os.pread(here, 4, 0) == b"text"
        with fails_with(errno.ESTALE):
            os.pread(there, 4, 0)
