"""The store is damaged or rolled back. Reads give the latest bytes or EIO, and the log says why."""

import errno
import os
import random
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import nbd
import pytest

from accounts import copy_of_store, flip, replace_store
from harness import Site, pattern, sync_path, write_synced

MIB = 1 << 20
PIECE = 128 << 10
BYSTANDER = pattern("bystander", 2 * MIB)

Reader = Callable[[int, int], bytes]  # (length, offset); raises OSError


class FileSubject:
    """Files in a directory of the site's mount."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def create(self, name: str) -> None:
        (self._site.mnt / name).touch()

    def write(self, name: str, data: bytes, offset: int = 0) -> None:
        with (self._site.mnt / name).open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), data, offset)
            os.fsync(file.fileno())

    @contextmanager
    def reader(self, name: str) -> Iterator[Reader]:
        def read(length: int, offset: int) -> bytes:
            with (self._site.mnt / name).open("rb") as file:
                file.seek(offset)
                return file.read(length)

        yield read

    def log(self) -> str:
        return self._site.log("fs")


class VolumeSubject:
    """Volumes, each served by a fresh nbdkit so that nothing is cached."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._log = ""

    def create(self, name: str) -> None:
        self._site.admin("volume", "create", name, "4G")

    def write(self, name: str, data: bytes, offset: int = 0) -> None:
        with self._connect(name) as connect:
            connect().pwrite(data, offset, nbd.CMD_FLAG_FUA)

    @contextmanager
    def reader(self, name: str) -> Iterator[Reader]:
        with self._connect(name) as connect:
            def read(length: int, offset: int) -> bytes:
                try:
                    return bytes(connect().pread(length, offset))
                except nbd.Error as error:
                    # A volume whose inode is gone is refused in the handshake, which has no EIO.
                    code = errno.EIO if "connect" in error.string else error.errnum
                    raise OSError(code, error.string)

            yield read

    def log(self) -> str:
        return self._log

    @contextmanager
    def _connect(self, name: str) -> Iterator[Callable[[], nbd.NBD]]:
        export = self._site.export()
        try:
            with ExitStack() as stack:
                yield cache(lambda: stack.enter_context(export.connect(name)))
        finally:
            export.process.stop()
            self._log += export.log()


Subject = FileSubject | VolumeSubject


@pytest.fixture(params=[FileSubject, VolumeSubject], ids=["file", "volume"])
def subject(request: pytest.FixtureRequest, site: Site) -> Subject:
    made: Subject = request.param(site)
    made.create("victim")
    made.create("bystander")
    made.write("bystander", BYSTANDER)
    return made


def count_unreadable(subject: Subject, name: str, expected: bytes) -> int:
    """Asserts that each piece is right or gives EIO, and counts the second kind."""
    unreadable = 0
    with subject.reader(name) as read:
        for offset in range(0, len(expected), PIECE):
            try:
                right = read(PIECE, offset) == expected[offset:offset + PIECE]
                assert right, f"wrong bytes at {offset} of {name}"
            except OSError as error:
                assert error.errno == errno.EIO
                unreadable += 1
    return unreadable


def assert_reported(subject: Subject, cause: str) -> None:
    lines = [line for line in subject.log().splitlines() if cause in line]
    assert any(re.search(r"\b[0-9a-f]{64}\b", line) for line in lines), subject.log()


def fill_a_pack(site: Site, subject: Subject) -> tuple[bytes, Path]:
    """Writes until a closed pack holds only the victim's blocks. Returns its bytes and the pack."""
    earlier = set(site.packs())
    data = b""
    while len(new := sorted(set(site.packs()) - earlier)) < 2:
        more = pattern(len(data), 16 * MIB)
        subject.write("victim", more, len(data))
        data += more
    return data, new[0]


def test_flipped_bits_spoil_only_their_blocks(site: Site, subject: Subject) -> None:
    data = pattern("victim", 16 * MIB)
    subject.write("victim", data)
    site.down()
    pack = max(site.packs(), key=lambda path: path.stat().st_size)
    # Several, and spaced oddly, so that they cannot all fall between blocks.
    offsets = [pack.stat().st_size // 2 + step * 300_007 for step in range(4)]
    for offset in offsets:
        flip(pack, offset)
    site.up()

    assert 0 < count_unreadable(subject, "victim", data) < len(data) // PIECE
    assert_reported(subject, "was altered")
    assert count_unreadable(subject, "bystander", BYSTANDER) == 0

    # Failures are not remembered: the right bytes are served as soon as they are back.
    for offset in offsets:
        flip(pack, offset)
    assert count_unreadable(subject, "victim", data) == 0


@pytest.mark.parametrize("damage", ["deleted", "truncated"])
def test_lost_pack_spoils_only_its_blocks(site: Site, subject: Subject, damage: str) -> None:
    data, pack = fill_a_pack(site, subject)
    site.down()
    if damage == "deleted":
        pack.unlink()
    else:
        os.truncate(pack, pack.stat().st_size // 2)
    site.up()

    assert count_unreadable(subject, "victim", data) > 0
    assert_reported(subject, "is missing")
    assert count_unreadable(subject, "bystander", BYSTANDER) == 0
    subject.write("bystander", BYSTANDER[::-1])
    assert count_unreadable(subject, "bystander", BYSTANDER[::-1]) == 0


def test_older_store_never_serves_old_bytes(site: Site, subject: Subject) -> None:
    old, new = pattern("old", 2 * MIB), pattern("new", 2 * MIB)
    subject.write("victim", old)
    older = copy_of_store(site)
    subject.write("victim", new)
    # Not started again, as lhashd would then add a checkpoint that the copy lacks.
    site.down()
    current = shutil.copytree(site.data, site.sandbox.new_path("store"))
    replace_store(site, older)

    assert count_unreadable(subject, "victim", new) == len(new) // PIECE
    assert_reported(subject, "rolled back")
    assert count_unreadable(subject, "bystander", BYSTANDER) == 0
    with pytest.raises((OSError, nbd.Error)):
        subject.write("bystander", new)
    status = site.status(status=3)
    assert not status["healthy"] and "rolled back" in " ".join(status["problems"])

    replace_store(site, current)
    assert count_unreadable(subject, "victim", new) == 0
    assert count_unreadable(subject, "bystander", BYSTANDER) == 0
    assert site.status()["healthy"]


def test_rollback_under_a_running_mount_is_noticed(site: Site) -> None:
    write_synced(site.mnt / "file", b"old")
    older = copy_of_store(site)
    write_synced(site.mnt / "file", b"new")
    site.kill("storaged")
    shutil.rmtree(site.data)
    shutil.copytree(older, site.data)
    site.safius("up", site.path, status=None)

    with pytest.raises(OSError):
        write_synced(site.mnt / "more", pattern("more", MIB))
    assert "rolled back" in site.log("fs")
    site.status(status=3)


def test_scattered_damage_never_gives_wrong_bytes(site: Site) -> None:
    """Hits inodes, directories, tree blocks and the packs' own framing alike."""
    choose = random.Random(4)
    files = {f"dir{n % 8}/file{n}": pattern(n, choose.choice([10, 3000, 20_000, 300_000]))
             for n in range(200)}
    for name, data in files.items():
        (site.mnt / name).parent.mkdir(exist_ok=True)
        (site.mnt / name).write_bytes(data)
    sync_path(site.mnt)
    site.down()
    pack = max(site.packs(), key=lambda path: path.stat().st_size)
    size = pack.stat().st_size
    # The root must stay readable, or there would be no mount; a change to it puts it at the end.
    site.up()
    (site.mnt / "last").mkdir()
    site.down()
    for offset in choose.sample(range(4096, size), 150):
        flip(pack, offset)
    site.up()

    subject = FileSubject(site)
    spoiled = [name for name, data in files.items() if count_unreadable(subject, name, data)]
    assert 0 < len(spoiled) < len(files)


def test_lost_index_is_rebuilt_from_the_packs(site: Site, subject: Subject) -> None:
    data = pattern("victim", 4 * MIB)
    subject.write("victim", data[::-1])
    subject.write("victim", data)
    site.admin("gc")
    site.down()
    shutil.rmtree(site.data / "index")
    site.up()

    assert count_unreadable(subject, "victim", data) == 0
    assert count_unreadable(subject, "bystander", BYSTANDER) == 0
    site.assert_no_leak()
    site.assert_no_alarm()


def test_running_mount_accepts_a_store_that_is_rebuilt_after_a_prune(site: Site) -> None:
    write_synced(site.mnt / "before", BYSTANDER)
    site.finish_frees()
    # The checkpoint moves the chain on, so the mount's last grant goes under the seal.
    site.admin("gc")
    site.admin("prune")
    assert site.status()["storaged"]["evidence_bytes"] == 0
    site.kill("storaged")
    for name in ("index", "ledger"):
        shutil.rmtree(site.data / name)
    site.up()

    write_synced(site.mnt / "after", BYSTANDER[::-1])
    site.admin("prune")
    site.restart()
    assert (site.mnt / "before").read_bytes() == BYSTANDER
    assert (site.mnt / "after").read_bytes() == BYSTANDER[::-1]
    site.admin("audit")
    site.assert_no_alarm()
