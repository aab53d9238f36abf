"""A fileserver with a real key misbehaves, alone and with storaged's help.

Each attempt fails or is cut off, is recorded, and leaves the victim's data and mount as they were.
"""

import errno
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Optional

import pytest

from harness import Background, Sandbox, Site, pattern, sync_path, wait_until, write_synced
from harness.people import add_host, add_user, administrator, incidents
from rogue import EXCLUSIVE, PEEK, SHARED, Idata, Rogue

RECORD = 128 << 10
FILE_BYTES = 3 * RECORD + RECORD // 2
NONE, WRITE = 0, 2

# Mallory owns `den`. Alice owns the others, and gives her this access.
SHARES = {"private": None, "shown": "read", "team": "write", "den": None}
FORBIDDEN = ["private", "shown"]


def marked(label: str, size: int) -> bytes:
    """Bytes in any part of which Rogue.readable_labels() would find the label."""
    mark = f"<<{label}>>".encode()
    return (mark * (size // len(mark) + 1))[:size]


class World:
    """Alice, with a live mount, and Mallory. Each share holds `file`."""

    def __init__(self, site: Site, through_host: bool) -> None:
        self.site = site
        self.alice = add_user(site, "alice", main="write")
        self.mallory = add_user(site, "mallory", main="write")
        self.mount = self.alice.mount()
        self.root = self.mount.path
        self.inodes = {}
        self.files: dict[str, bytes] = {}
        for share, access in SHARES.items():
            (self.root / share).mkdir()
            self.write(f"{share}/file", marked(f"first-in-{share}", FILE_BYTES))
            for name in (share, f"{share}/file"):
                self.inodes[name] = (self.root / name).stat().st_ino
            owner = self.mallory if share == "den" else self.alice
            owner.safius("share", "create", share, self.root / share)
            if access:
                self.alice.let(self.mallory, access, share)
        del self.files["den/file"]

        self.host = add_host(site, "rack") if through_host else None
        if self.host:
            self.mallory.trust(self.host)
        self.rogue = Rogue(self.mallory, self.host)
        self.den = int(self.rogue.do("keys-of", "den"))
        # It tells the test the numbers that Mallory would have to guess or overhear.
        self.informer = Rogue(self.alice)

    def write(self, name: str, data: bytes) -> None:
        write_synced(self.root / name, data)
        self.files[name] = data

    def file_of(self, share: str) -> tuple[int, Idata]:
        inode = self.inodes[f"{share}/file"]
        self.informer.attach()  # Taking a right away disconnects the mounts of fellow members.
        return inode, self.informer.lock(inode, PEEK)

    def assert_unharmed(self) -> None:
        for share in ("private", "shown", "team"):
            self.write(f"{share}/afterwards", pattern(share, FILE_BYTES))
        for root in (self.root, self.alice.mount().path):
            for name, data in self.files.items():
                assert (root / name).read_bytes() == data, name
        # Alice's mounts ask for a lock in `den` when they come across it.
        assert [one for one in incidents(self.site) if one["user"] == "alice"
                and "without read access" not in one["what"]] == []


def make_world(sandbox: Sandbox, through_host: bool, **lhashd_settings: str) -> World:
    site = Site(sandbox).up()
    site.down()
    site.mounted = False
    for key, value in lhashd_settings.items():
        site.config("lhashd").set(key.replace("_", "-"), value)
    return World(site.up(), through_host)


@pytest.fixture(params=["own-key", "delegate"])
def world(request: pytest.FixtureRequest, sandbox: Sandbox) -> Iterator[World]:
    made = make_world(sandbox, through_host=request.param == "delegate")
    yield made
    made.assert_unharmed()
    made.site.assert_no_alarm()


def test_reading_another_filegroup(world: World) -> None:
    rogue = world.rogue
    inode, idata = world.file_of("private")
    for target, mode in itertools.product([inode, world.inodes["private"]], [PEEK, SHARED]):
        rogue.lhashd_refuses("without read access", "lock", target, mode)
    rogue.lhashd_refuses("GET_FILEGROUP.*may not read", "keys", idata.filegroup)
    rogue.lhashd_refuses("GET_FILEGROUP.*may not read", "keys-of", "private")

    # storaged gives ciphertext to any user who knows its address, so here only the keys protect.
    assert int(rogue.do("load", idata.address)) == idata.size
    for share in ("main", "shown", "team"):
        rogue.do("keys-of", share)
    world.write("private/small", marked("small-secret", 100))
    world.write("private/large", marked("large-secret", FILE_BYTES))
    world.write("private/<<secret-name>>", b"")
    # The first file was in `main` before it moved, and Mallory can read that.
    known = {f"first-in-{share}" for share in SHARES}
    assert rogue.readable_labels() == known
    world.informer.do("keys-of", "private")
    assert world.informer.readable_labels() - known == {"small-secret", "large-secret",
                                                        "secret-name"}


def test_changing_another_filegroup(world: World) -> None:
    rogue = world.rogue
    for share in FORBIDDEN:
        inode, idata = world.file_of(share)
        for target in (inode, rogue.new_inode()):
            rogue.storaged_refuses("may not write filegroup", "store", target, idata.filegroup)
        rogue.storaged_refuses("may not write filegroup", "free", inode, *idata)

        rename_lock = idata.filegroup
        for target in (inode, world.inodes[share], rename_lock):
            rogue.lhashd_refuses("without write access", "lock", target, EXCLUSIVE)
        rogue.lhashd_refuses("RANGE_LOCK.*may not write", "lock-range", inode)
        if share == "shown":
            rogue.lock(inode, SHARED)
        rogue.lhashd_refuses("COMMIT.*may not write", "delete", inode, *idata)
        assert world.file_of(share) == (inode, idata)
    rogue.attach()


def test_freeing_a_victims_block_under_another_filegroup(world: World) -> None:
    """storaged grants such a free, as it does any that matches no reference, to no effect."""
    world.write("private/never-moved", b"precious")
    rogue = world.rogue
    main = int(rogue.do("keys-of", "main"))
    for name, filegroup in itertools.product(["file", "never-moved"], [main, world.den]):
        inode = (world.root / "private" / name).stat().st_ino
        idata = world.informer.lock(inode, PEEK)
        rogue.do("free", inode, *idata._replace(filegroup=filegroup))
        assert int(rogue.do("load", idata.address)) == idata.size
    assert world.site.log("storaged").count("ignores 1 frees") == 2


def test_changing_another_filegroup_with_any_grant(world: World) -> None:
    rogue = world.rogue
    rogue.do("collude")
    for share in FORBIDDEN:
        inode, idata = world.file_of(share)
        rogue.do("store", inode, idata.filegroup)
        rogue.lhashd_refuses("COMMIT.*may not write", "replace", inode, *idata)
        rogue.lhashd_refuses("DEPOSIT.*yet storaged's grant", "deposit")
        rogue.do("free", inode, *idata)
        rogue.lhashd_refuses("DEPOSIT.*yet storaged's grant", "deposit")

        new = rogue.new_inode()
        rogue.do("store", new, idata.filegroup)
        rogue.lhashd_refuses("COMMIT.*may not write", "create", new, idata.filegroup)
        assert "ABSENT" in world.informer.fails("lock", new, PEEK)
        assert world.file_of(share) == (inode, idata)


@pytest.mark.parametrize("colludes", [False, True], ids=["alone", "colluding"])
def test_taking_inodes_and_their_numbers(world: World, colludes: bool) -> None:
    rogue = world.rogue
    if colludes:
        rogue.do("collude")
    unused = max(world.inodes.values()) + 1
    rogue.do("store", unused, world.den)
    rogue.lhashd_refuses("COMMIT.*belongs to another mount", "create", unused, world.den)
    rogue.lhashd_refuses("CREATE_FILEGROUP.*belongs to another mount", "share", unused, 0, "loot")
    world.write("private/next", b"next")
    assert (world.root / "private/next").stat().st_ino == unused

    # Inodes may be moving into a share of her own, but only from the source that she named.
    moving = int(rogue.do("share", world.inodes["den/file"], world.den, "moving"))
    for share in FORBIDDEN:
        inode, idata = world.file_of(share)
        for source in (idata.filegroup, world.den):
            rogue.lhashd_refuses("CREATE_FILEGROUP.*may not write", "share", inode, source, "loot")
        for target in (world.den, moving):
            rogue.do("store", inode, target)
            rogue.lhashd_refuses("COMMIT.*may not write",
                                 "replace", inode, *idata._replace(filegroup=target))
        assert world.file_of(share) == (inode, idata)

    inode = world.inodes["team/file"]
    idata = rogue.lock(inode, EXCLUSIVE)
    for target in (world.den, moving):
        rogue.do("store", inode, target)
        rogue.lhashd_refuses("no such move", "replace", inode, *idata._replace(filegroup=target))
    assert world.file_of("team") == (inode, idata)
    rogue.attach()


def test_planting_a_name_for_a_victims_inode(world: World) -> None:
    """The victim's own mount could otherwise be made to expose, overwrite or delete it."""
    (world.root / "private/folder").mkdir()
    world.write("team/decoy", b"decoy")
    targets = {"a-file": "private/file", "a-folder": "private/folder", "a-share": "private"}
    for name, target in targets.items():
        status = (world.root / target).stat()
        world.rogue.do("plant", world.inodes["team"], status.st_ino, status.st_mode, name)

    team = world.root / "team"
    uses: list[Callable[[Path], object]] = [
        Path.stat, Path.read_bytes, Path.unlink, Path.rmdir, lambda path: path.write_bytes(b"lost"),
        lambda path: path.rename(team / "exposed"), (team / "decoy").rename]
    for name, use in itertools.product(targets, uses):
        logged = world.mount.log().count("is malformed: an entry names")
        with pytest.raises(OSError) as refusal:
            use(team / name)
        assert refusal.value.errno == errno.EIO
        assert world.mount.log().count("is malformed: an entry names") > logged
    assert {"file", "decoy"} <= set(os.listdir(team))
    assert (world.root / "private/folder").is_dir()

    own_mount = world.mallory.mount()
    for name in targets:
        with pytest.raises(PermissionError):
            (own_mount.path / "team" / name).stat()


def overhear(speaker: Rogue, share: str) -> list[str]:
    """The receipt and the commit of a new inode, which both servers accepted."""
    inode, filegroup = speaker.new_inode(), speaker.do("keys-of", share)
    speaker.do("store", inode, filegroup)
    speaker.do("create", inode, filegroup)
    return speaker.do("messages").split()


def test_replaying_another_users_messages(world: World) -> None:
    rogue, alice = world.rogue, world.informer
    # Both may write in `team`, so nothing but the sender is wrong.
    messages = overhear(alice, "team")
    rogue.lhashd_refuses("COMMIT.*not from this connection", "replay-commit", *messages)
    rogue.lhashd_refuses("DEPOSIT.*not from this connection", "replay-receipt", *messages)
    rogue.storaged_refuses("not this connection's key", "replay-request", *messages)
    rogue.lhashd_refuses("ATTACH.*belongs to another key", "attach", alice.nonce)
    # A stream is a user's, so the same nonce opens another one and fences nobody.
    rogue.do("open-stream", alice.nonce)
    rogue.storaged_refuses("not this connection's key", "replay-request", *messages)
    overhear(alice, "team")

    world.alice.trust(add_host(world.site, "desk"))
    rogue.lhashd_refuses("TRUST was refused", "replay-delegation", alice.do("delegation"))


def test_replaying_another_sites_messages(world: World) -> None:
    other = Site(world.site.sandbox).up()
    administrator(other).trust(add_host(other, "rack"))
    stranger = Rogue(administrator(other))
    messages = overhear(stranger, "main")
    rogue = world.rogue
    rogue.lhashd_refuses("COMMIT.*site", "replay-commit", *messages)
    rogue.lhashd_refuses("DEPOSIT.*site", "replay-receipt", *messages)
    rogue.storaged_refuses("site", "replay-request", *messages)
    rogue.lhashd_refuses("TRUST.*(site|delegate key)",
                         "replay-delegation", stranger.do("delegation"))


def test_granting_itself_membership(world: World) -> None:
    rogue = world.rogue
    before = {share: world.alice.share(share) for share in [*FORBIDDEN, "team"]}
    for share in before:
        filegroup = world.file_of(share)[1].filegroup
        rogue.lhashd_refuses("SET_MEMBER", "set-member", filegroup, "mallory", WRITE)
        rogue.lhashd_refuses("SET_MEMBER", "set-member", filegroup, "admin", WRITE)
        rogue.lhashd_refuses("SET_MEMBER", "set-member", filegroup, "alice", NONE)
        rogue.lhashd_refuses("END_EPOCH", "end-epoch", filegroup)
        rogue.storaged_refuses("only lhashd", "append-rule", filegroup)
        if share in FORBIDDEN:
            rogue.lhashd_refuses("START_EPOCH", "start-epoch", filegroup, 2)
            rogue.storaged_refuses("may not write", "store", rogue.new_inode(), filegroup)
    if world.host:
        rogue.lhashd_refuses("SET_MEMBER.*delegate", "set-member", world.den, "admin", WRITE)
    assert {share: world.alice.share(share) for share in before} == before


def test_holding_a_lock_that_is_not_a_volumes(world: World) -> None:
    for name, mode in [("team", EXCLUSIVE), ("team/file", EXCLUSIVE), ("shown", SHARED)]:
        world.rogue.lhashd_refuses("asked to hold", "hold", world.inodes[name], mode)
    rename_lock = world.file_of("team")[1].filegroup
    world.rogue.lhashd_refuses("asked to hold", "hold", rename_lock, EXCLUSIVE)


@pytest.mark.parametrize("share, mode", [("team", EXCLUSIVE), ("shown", SHARED)])
def test_sitting_on_a_lock_while_renewing(sandbox: Sandbox, share: str, mode: int) -> None:
    # The rogue renews only between steps, and is not cut off if a short lease lapses first.
    world = make_world(sandbox, through_host=True, recall_timeout="5s")
    rogue, inode = world.rogue, world.inodes[f"{share}/file"]
    idata = rogue.lock(inode, mode)
    rogue.do("store", inode, world.file_of("team")[1].filegroup)
    sitting = Background(lambda: rogue.fails("sit-on", inode, mode))
    waiting = Background(lambda: world.write(f"{share}/file", b"Alice got her turn"))
    world.write("private/meanwhile", b"other files are not held up")
    waiting.result()
    assert sitting.result() == "the lock is lost"
    assert rogue.count_incidents("was cut off") > 0
    if mode == EXCLUSIVE:
        assert "does not hold the exclusive lock" in rogue.fails("replace", inode, *idata)
    world.assert_unharmed()
    world.site.assert_no_alarm()


def revoke(world: World) -> None:
    world.mallory.safius("fileserver", "revoke", "rack")


def let_expire(world: World) -> None:
    assert world.host
    world.mallory.trust_briefly(world.host)
    wait_until(lambda: "has expired" in world.site.log("lhashd"), "the delegation to expire")
    # It takes a new connection, and lhashd may deliver the new rule on an earlier one.
    wait_until(lambda: world.site.status() and "closing connections" in world.site.log("storaged"),
               "storaged to notice")
    world.site.status()  # storaged logs that first, and has done it before it admits another.


@pytest.mark.parametrize("end, cause", [(revoke, "was revoked"), (let_expire, "has expired")],
                         ids=["revoked", "expired"])
def test_using_a_delegation_that_has_ended(sandbox: Sandbox, end: Callable[[World], None],
                                           cause: str) -> None:
    world = make_world(sandbox, through_host=True, lease="5s", checkpoint_interval="0")
    rogue, inode = world.rogue, world.inodes["team/file"]
    idata = rogue.lock(inode, EXCLUSIVE)
    rogue.do("store", inode, idata.filegroup)
    # Any new connection makes storaged close those of ended keys, before they can be refused.
    # A checkpoint would make one, and so would this mount.
    world.mount.unmount()
    end(world)

    # It has the lock, a real grant, and the connections that it made while it was trusted.
    rogue.fails("replace", inode, *idata)
    rogue.fails("keys", idata.filegroup)
    for step in [("store", inode, idata.filegroup), ("free", inode, *idata),
                 ("load", idata.address), ("open-stream", rogue.nonce)]:
        if end is revoke or step[0] == "open-stream":
            rogue.storaged_refuses("expired or revoked", *step)
        else:
            assert "closed" in rogue.fails(*step)
    for nonce in (rogue.nonce, os.urandom(16).hex()):
        rogue.lhashd_refuses(f"connection was refused.*{cause}", "attach", nonce)
    world.mount.start()
    assert "closing connections" in world.site.log("storaged")
    assert world.file_of("team") == (inode, idata)
    world.write("team/file", b"the lock is free again")
    world.assert_unharmed()
    world.site.assert_no_alarm()


def test_removed_writer_cannot_commit_with_any_grant(sandbox: Sandbox) -> None:
    world = make_world(sandbox, through_host=False, lease="5s")
    rogue, inode = world.rogue, world.inodes["team/file"]
    idata = rogue.lock(inode, EXCLUSIVE)
    rogue.do("store", inode, idata.filegroup)
    world.alice.safius("share", "remove", "team", "mallory")
    rogue.attach()
    rogue.lhashd_refuses("COMMIT.*may not write", "replace", inode, *idata)
    rogue.storaged_refuses("may not write", "free", inode, *idata)
    rogue.lhashd_refuses("GET_FILEGROUP", "keys", idata.filegroup)
    rogue.do("collude")
    rogue.do("store", inode, idata.filegroup)
    rogue.lhashd_refuses("COMMIT.*may not write", "replace", inode, *idata)
    rogue.lhashd_refuses("DEPOSIT.*yet storaged's grant", "deposit")
    world.assert_unharmed()
    world.site.assert_no_alarm()


class LiveWriter:
    """Keeps writing labels through one descriptor and into new files, mostly without syncing."""

    LATE_ROUNDS = 5

    def __init__(self, directory: Path) -> None:
        self.early_rounds = 0
        self._directory = directory
        self._is_late = threading.Event()
        self._work = Background(self._run)
        wait_until(lambda: self.early_rounds > 2 or self._work.done(), "the first writes")

    def finish(self) -> set[str]:
        """Returns the labels of the writes that began after this call did."""
        self._is_late.set()
        return self._work.result()

    def _run(self) -> set[str]:
        with (self._directory / "open").open("wb", buffering=0) as file:
            # The pause only keeps the packs small enough to search.
            while not self._is_late.wait(0.1):
                file.write(marked("early-append", 1000))
                (self._directory / "rewritten").write_bytes(marked("early-rewrite", 1000))
                self.early_rounds += 1
            labels = set()
            for number in range(self.LATE_ROUNDS):
                appended, small, large, name, rewritten = (
                    f"late-{kind}-{number}" for kind in ("append", "small", "large", "name", "new"))
                file.write(marked(appended, RECORD + 20_000))
                (self._directory / f"<<{name}>>").write_bytes(marked(small, 100))
                (self._directory / f"large{number}").write_bytes(marked(large, FILE_BYTES))
                with (self._directory / "file").open("r+b") as old:
                    old.seek(number * RECORD)
                    old.write(marked(rewritten, 1000))
                labels |= {appended, small, large, name, rewritten}
            os.fsync(file.fileno())
        return labels


REMOVALS: dict[str, Callable[[World], object]] = {
    "member": lambda world: world.alice.safius("share", "remove", "team", "mallory"),
    "user": lambda world: world.site.admin("user", "remove", "mallory", "--force"),
    "trust": revoke,
    "host": lambda world: administrator(world.site).safius("fileserver", "remove", "rack"),
}


@pytest.mark.parametrize("removed", REMOVALS)
def test_kept_keys_open_nothing_written_after_a_removal(sandbox: Sandbox, removed: str) -> None:
    world = make_world(sandbox, through_host=removed in ("trust", "host"), lease="5s")
    rogue = world.rogue
    world.write("team/inline", marked("early-inline", 100))
    # Enough records for a level of tree nodes between the inode and the data.
    with (world.root / "team/deep").open("wb") as file:
        file.seek(1000 * RECORD)
        file.write(marked("early-deep", RECORD))
    sync_path(world.root)
    world.alice.safius("share", "rotate", "team")
    world.write("team/second-epoch", marked("early-epoch", FILE_BYTES))
    rogue.attach()
    for share in ("main", "shown", "team"):
        rogue.do("keys-of", share)

    del world.files["team/file"]
    writer = LiveWriter(world.root / "team")
    REMOVALS[removed](world)
    late = writer.finish()
    write_synced(world.alice.mount().path / "team/by-a-new-mount", marked("late-mount", FILE_BYTES))
    late.add("late-mount")

    if removed == "member":
        rogue.attach()
        rogue.lhashd_refuses("GET_FILEGROUP", "keys-of", "team")
    else:
        rogue.lhashd_refuses("connection was refused", "attach", rogue.nonce)
    found = rogue.readable_labels()
    assert {"first-in-team", "early-inline", "early-deep", "early-epoch"} <= found
    assert found & late == set()
    world.informer.attach()
    world.informer.do("keys-of", "team")
    assert late <= world.informer.readable_labels()
    world.assert_unharmed()
    world.site.assert_no_alarm()


def read_record(path: Path, number: int) -> Optional[bytes]:
    """None for EIO."""
    try:
        with path.open("rb") as file:
            file.seek(number * RECORD)
            return file.read(RECORD)
    except OSError as error:
        assert error.errno == errno.EIO
        return None


def test_destroyed_blocks_give_eio_and_never_wrong_bytes(sandbox: Sandbox) -> None:
    world = make_world(sandbox, through_host=False)
    data, inode = world.files.pop("private/file"), world.inodes["private/file"]
    # First the three whole records, and then the inode block too.
    for least_bytes, last_record in [(RECORD, data[3 * RECORD:]), (0, None)]:
        assert int(world.rogue.do("destroy", inode, least_bytes)) >= 3
        mount = world.alice.mount()
        records = [read_record(mount.path / "private/file", number) for number in range(4)]
        assert records == [None, None, None, last_record]
        assert "was altered" in mount.log()
    world.assert_unharmed()
