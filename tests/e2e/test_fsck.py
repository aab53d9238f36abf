"""fsck finds nothing wrong with honest work, finds and mends what is wrong, and frees leaks."""

import contextlib
import os
import shutil
import stat
import threading
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import Background, Site, pattern, sync_path, wait_until, write_synced
from harness.people import Party, add_user, administrator
from vandal import assert_clean, blocks_of, problems, report, spoil, vandalise
from writers import VolumeWriter

MIB = 1 << 20
RECORD = 128 << 10
DATA = pattern("data", 3 * RECORD)


def populate(top: Path) -> None:
    (top / "a" / "b").mkdir(parents=True)
    (top / "a" / "b" / "small").write_bytes(b"small")
    (top / "a" / "file").write_bytes(DATA)
    sync_path(top)


def stored_blocks(site: Site) -> int:
    return int(site.status()["storaged"]["blocks"])


def test_mixed_work_is_clean(site: Site) -> None:
    admin = administrator(site)
    populate(site.mnt)
    os.link(site.mnt / "a" / "file", site.mnt / "second")
    (site.mnt / "link").symlink_to("a")
    os.mkfifo(site.mnt / "fifo")
    with (site.mnt / "sparse").open("wb") as file:
        for offset in (0, 40 * MIB, 1 << 40):
            os.pwrite(file.fileno(), b"x" * 5000, offset)
    os.truncate(site.mnt / "sparse", 40 * MIB + 7)
    (site.mnt / "many").mkdir()
    for number in range(400):
        (site.mnt / "many" / f"a rather long name {number}").touch()
    (site.mnt / "a" / "b").rename(site.mnt / "many" / "b")
    (site.mnt / "shared").mkdir()
    populate(site.mnt / "shared")
    admin.safius("share", "create", "team", site.mnt / "shared")
    image = site.sandbox.new_path("image")
    image.write_bytes(pattern("image", 3 * MIB))
    site.admin("volume", "import", "disk", image)
    reader = add_user(site, "reader", "read")

    with (site.mnt / "unlinked").open("wb", buffering=0) as orphan:
        orphan.write(DATA)
        (site.mnt / "unlinked").unlink()
        sync_path(site.mnt)
        checked = assert_clean(admin)
        assert (checked["filegroups"], checked["inodes"]) == (3, site.status()["lhashd"]["inodes"])
        assert assert_clean(reader)["inodes"] == checked["inodes"] - 6
    site.admin("prune")
    assert_clean(admin)
    assert report(admin, "fsck", "--repair")["found"] == 0
    assert "no damage" in site.admin("fsck").stdout


def churn(top: Path, stop: threading.Event) -> int:
    top.mkdir()
    rounds = 0
    while not stop.is_set():
        here, there = top / f"d{rounds}", top / f"e{rounds}"
        here.mkdir()
        (here / "brief").write_bytes(DATA)
        (here / "brief").unlink()
        write_synced(here / "kept", DATA)
        os.link(here / "kept", top / f"link{rounds}")
        here.rename(there)
        if rounds:
            (top / f"e{rounds - 1}").rename(there / "older")
            sync_path(top)
            shutil.rmtree(there / "older")
            (top / f"link{rounds - 1}").unlink()
        rounds += 1
    return rounds


def test_work_in_progress_is_no_damage(site: Site, mounts: tuple[Path, Path]) -> None:
    admin = administrator(site)
    site.admin("volume", "create", "disk", "8M")
    volume = VolumeWriter(site.export("volume=disk"), 8 * MIB)
    volume.start()
    stop = threading.Event()
    churners = [Background(lambda top=mount / str(number): churn(top, stop))  # type: ignore[misc]
                for number, mount in enumerate(mounts)]
    for command in [["fsck"], ["fsck", "--repair"]] * 3:
        volume.wait_for_syncs(2)
        checked = report(admin, *command)
        assert (checked["found"], checked["freed_blocks"], checked["barred"]) == (0, 0, [])
    stop.set()
    volume.stop()
    assert all(churner.result() > 0 for churner in churners)
    volume.verify()
    for mount in mounts:
        sync_path(mount)
    assert_clean(admin)
    site.assert_no_alarm()


def test_kills_leave_nothing_to_repair(site: Site) -> None:
    for round_, victims in enumerate([("fs",), ("fs", "lhashd", "storaged")]):
        write_synced(site.mnt / "kept", pattern(round_, MIB))
        (site.mnt / "uncommitted").write_bytes(pattern(round_, 2 * MIB))
        site.kill(*victims)
        site.up()
        assert_clean(administrator(site))


def leave_work_undone(site: Site, top: Path) -> list[int]:
    """Leaves an orphan and uncommitted stores. Returns the descriptors that keep them so."""
    descriptors = [os.open(top / name, os.O_CREAT | os.O_WRONLY) for name in ("orphan", "kept")]
    os.write(descriptors[0], DATA)
    os.unlink(top / "orphan")
    sync_path(top)
    before = stored_blocks(site)
    os.write(descriptors[1], pattern("uncommitted", 16 * RECORD))
    wait_until(lambda: stored_blocks(site) >= before + 8, "uncommitted stores")
    return descriptors


def close_all(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        with contextlib.suppress(OSError):  # its mount may have gone
            os.close(descriptor)


def test_what_a_lost_log_leaked_is_returned(servers: Site) -> None:
    site, admin = servers, administrator(servers)
    site.set_lease("3s")
    profile = site.new_profile()
    mount = site.mount("-o", "commit-interval=1h", profile=profile)
    descriptors = leave_work_undone(site, mount.path)
    mount.process.kill()
    close_all(descriptors)
    (profile / "logs").rename(profile / "lost logs")

    wait_until(lambda: site.fileserver(mount)["state"] == "lapsed", "the lease to lapse")
    assert problems(report(admin, "fsck", status=3)) == {("leak", "/kept"),
                                                         ("abandoned-orphan", None)}
    # Only its own user and the administrator may end a fileserver.
    writer = add_user(site, "writer", "write")
    refused = report(writer, "fsck", "--repair", status=3)
    assert (refused["freed_blocks"], refused["barred"]) == (0, [])

    repaired = report(admin, "fsck", "--repair")
    assert len(repaired["barred"]) == 1 and repaired["freed_blocks"] >= 8 + 4
    assert site.fileserver(mount) is None
    assert_clean(admin)

    (profile / "lost logs").rename(profile / "logs")
    mount.start()
    assert len(list((profile / "logs").glob("*.log"))) == 1
    (mount.path / "kept").unlink()
    mount.unmount()
    assert_clean(admin)
    site.admin("gc")
    status = site.status()
    assert (status["storaged"]["blocks"], status["lhashd"]["inodes"]) == (1, 1)
    assert status["lhashd"]["orphans"] == 0


def test_a_barred_fileserver_cannot_commit_what_was_freed(servers: Site) -> None:
    site, admin = servers, administrator(servers)
    site.set_lease("3s")
    mount = site.mount("-o", "commit-interval=1h", profile=site.new_profile())
    close_all(leave_work_undone(site, mount.path))
    with mount.process.paused():
        assert report(admin, "fsck", "--repair")["freed_blocks"] >= 8
    wait_until(lambda: "took this mount for dead" in mount.log(), "the mount to be refused")
    assert "rolled back" not in mount.log()
    mount.process.kill()
    report(admin, "fsck", "--repair")
    assert_clean(admin)
    assert report(admin, "inspect", "inode", "main:/kept")["size"] == 0


def test_a_removed_users_shares_are_freed(site: Site) -> None:
    admin, leaver = administrator(site), add_user(site, "leaver", "write")
    mount = leaver.mount()
    (mount.path / "private").mkdir()
    populate(mount.path / "private")
    leaver.safius("share", "create", "private", mount.path / "private")
    mount.unmount()
    image = site.sandbox.new_path("image")
    image.write_bytes(DATA)
    leaver.admin("volume", "import", "disk", image)
    assert_clean(admin)
    site.admin("user", "remove", "leaver", "--force")

    assert problems(report(admin, "fsck", status=3)) == {("leak", None)}
    repaired = report(admin, "fsck", "--repair")
    assert problems(repaired) == {("leak", None), ("dangling-entry", "/private")}
    assert_clean(admin)
    assert os.listdir(site.mnt) == []
    site.assert_no_leak()


def test_forfeited_frees_and_a_deleted_volumes_leak_are_freed(site: Site) -> None:
    admin, writer = administrator(site), add_user(site, "writer", "write")
    mount = writer.mount("-o", "commit-interval=1h")
    descriptors = leave_work_undone(site, mount.path)
    admin.let(writer, "read")
    close_all(descriptors)
    site.safius("unmount", mount.path, status=None)
    mount.process.wait()
    site.admin("volume", "create", "disk", "1M")
    vandalise(admin, "leak", "disk:")
    site.admin("volume", "delete", "disk")

    repaired = report(admin, "fsck", "--repair")
    assert {("leak", None), ("leak", "/kept")} <= problems(repaired)
    assert_clean(admin)
    site.assert_no_leak()


def number_of(user: Party, path: str) -> int:
    return int(report(user, "inspect", "inode", f"main:{path}")["inode"])


def make_circle(user: Party) -> None:
    outer, inner = number_of(user, "/a"), number_of(user, "/a/b")
    vandalise(user, "plant", inner, "circle", outer, stat.S_IFDIR)
    vandalise(user, "parent", outer, inner)
    vandalise(user, "unname", "main:", "a")


def step(*words: object) -> Callable[[Party], object]:
    return lambda user: vandalise(user, str(words[0]), *words[1:])


def plant(target: str, mode: int) -> Callable[[Party], object]:
    return lambda user: vandalise(user, "plant", "main:", "extra", number_of(user, target), mode)


FILE, SMALL = "main:/a/file", "main:/a/b/small"
# What is done, a problem that it makes, and how many of the two files the repair must keep.
DAMAGE: dict[str, tuple[Callable[[Party], object], tuple[str, object], int]] = {
    "leak": (step("leak", FILE), ("leak", "/a/file"), 2),
    "links": (step("links", FILE, 3), ("wrong-link-count", "/a/file"), 2),
    "no-links": (step("links", FILE, 0), ("wrong-link-count", "/a/file"), 2),
    "directory-links": (step("links", "main:/a", 9), ("wrong-link-count", "/a"), 2),
    "allocated": (step("allocated", FILE, 1), ("wrong-allocated-size", "/a/file"), 2),
    "parent": (step("parent", "main:/a/b", 1 << 40), ("wrong-parent", "/a/b"), 2),
    "second-name": (plant("/a/b", stat.S_IFDIR), ("wrong-parent", "/extra"), 2),
    "entry-type": (plant("/a/file", stat.S_IFIFO), ("malformed", "/extra"), 2),
    "entry-of-root": (plant("/", stat.S_IFDIR), ("malformed", "/extra"), 2),
    "nameless-file": (step("unname", "main:/a", "file"), ("nameless", None), 2),
    "nameless-directory": (step("unname", "main:", "a"), ("nameless", None), 2),
    "circle": (make_circle, ("nameless", ...), 2),
    "page": (step("scribble", "main:/a", 0), ("malformed", "/a"), 2),
    "directory-block": (step("bad-inode", "main:/a"), ("malformed", "/a"), 2),
    "root-block": (step("bad-inode", "main:"), ("malformed", "/"), 2),
    "inode-block": (step("bad-inode", FILE), ("malformed", "/a/file"), 1),
    "mode": (step("mode", FILE, 0), ("malformed", "/a/file"), 1),
    "dangling-entry": (step("delete", SMALL), ("dangling-entry", "/a/b/small"), 1),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_found_and_repaired(servers: Site, kind: str) -> None:
    site, admin = servers, administrator(servers)
    damage, (flaw, path), survivors = DAMAGE[kind]
    mount = site.mount()
    populate(mount.path)
    mount.unmount()
    damage(admin)

    found = problems(report(admin, "fsck", status=3))
    assert any(each[0] == flaw and path in (each[1], ...) for each in found), found
    assert report(admin, "fsck", "--repair")["repaired"] > 0
    assert_clean(admin)

    mount.start()
    kept = [file.read_bytes() for file in mount.path.rglob("*") if file.is_file()]
    assert len(kept) == survivors and set(kept) <= {DATA, b"small"}
    for entry in mount.path.iterdir():
        shutil.rmtree(entry)
    mount.unmount()
    assert stored_blocks(site) == 1


def test_a_reader_repairs_nothing(site: Site) -> None:
    admin, reader = administrator(site), add_user(site, "reader", "read")
    populate(site.mnt)
    vandalise(admin, "links", FILE, 2)
    vandalise(admin, "leak", FILE)
    checked = report(reader, "fsck", "--repair", status=3)
    assert (checked["found"], checked["repaired"]) == (2, 0)
    assert report(admin, "incidents")["incidents"] == []
    assert assert_clean(add_user(site, "stranger"))["inodes"] == 0


def test_a_damaged_page_costs_only_its_own_names(site: Site) -> None:
    admin = administrator(site)
    (site.mnt / "many").mkdir()
    for number in range(300):
        (site.mnt / "many" / f"a rather long name {number}").touch()
    sync_path(site.mnt)
    vandalise(admin, "scribble", "main:/many", 1)
    report(admin, "fsck", "--repair")
    assert_clean(admin)
    named, homeless = (len(os.listdir(site.mnt / name)) for name in ("many", "lost+found"))
    assert named > 0 and homeless > 0 and named + homeless == 300


def test_a_bad_tree_is_never_filled_with_zeros(site: Site) -> None:
    admin = administrator(site)
    populate(site.mnt)
    record = blocks_of(admin, FILE, "record")[1]
    vandalise(admin, "free", FILE, record["address"], record["size"])
    vandalise(admin, "bad-node", SMALL)

    checked = report(admin, "fsck", "--repair", status=3)
    assert problems(checked) == {("dangling-pointer", "/a/file"), ("malformed", "/a/b/small")}
    assert f"{RECORD} bytes at {RECORD}" in str(checked["problems"])
    assert checked["repaired"] == 0
    site.assert_no_leak()


def test_a_loss_is_repaired_only_once_it_is_accepted(site: Site) -> None:
    admin = administrator(site)
    populate(site.mnt)
    (site.mnt / "gone").write_bytes(DATA)
    sync_path(site.mnt)
    image = site.sandbox.new_path("image")
    image.write_bytes(pattern("image", 3 * MIB))
    site.admin("volume", "import", "disk", image)
    assert report(admin, "dispute", "files")["files"] == []
    spoil(admin, ("main:/gone", blocks_of(admin, "main:/gone", "inode")[0]),
          ("disk:", blocks_of(admin, "disk:", "node")[1]),
          *((FILE, record) for record in blocks_of(admin, FILE, "record")[1:]))
    site.admin("audit", status=3)

    def affected() -> object:
        files = report(admin, "dispute", "files", status=3)["files"]
        return {(file["share"], file["path"]): file["whole"] or file["ranges"] for file in files}

    expected: dict[object, object] = {
        ("main", "/a/file"): [{"offset": RECORD, "length": 2 * RECORD}],
        ("disk", "/"): [{"offset": 2 * MIB, "length": MIB}]}
    assert affected() == expected | {("main", "/gone"): True}
    checked = report(admin, "fsck", "--repair", status=3)
    assert problems(checked) == {("unreadable", "/gone"), ("unreadable", "/")}
    assert checked["repaired"] == 0
    ruling = report(admin, "dispute", "tree", "disk:", "--proofs", site.sandbox.path, status=3)
    assert ruling["findings"] == []

    site.safius("unmount", site.mnt)
    site.admin("accept-loss")
    site.up()
    checked = report(admin, "fsck", "--repair", status=3)
    assert problems(checked) == {("written-off", "/a/file"), ("written-off", "/")}
    assert "gone" not in os.listdir(site.mnt)
    assert affected() == expected
    ruling = report(admin, "dispute", "tree", FILE, "--proofs", site.sandbox.path, status=3)
    assert ruling["findings"] == []

    site.admin("volume", "delete", "disk")
    (site.mnt / "a" / "file").unlink()
    site.restart()
    report(admin, "fsck", "--repair")
    site.assert_no_leak()


def test_a_lost_block_that_only_a_snapshot_keeps_is_said_to_be_so(site: Site) -> None:
    admin = administrator(site)
    populate(site.mnt)
    record = blocks_of(admin, FILE, "record")[0]
    site.admin("snapshot", "create", "then")
    spoil(admin, (FILE, record))
    (site.mnt / "a" / "file").unlink()
    site.restart()
    site.admin("dispute", "block", record["address"], status=3)
    affected = report(admin, "dispute", "files")
    assert affected["files"] == []
    assert [(block["block"], block["reason"]) for block in affected["other_blocks"]] == [
        (record["address"], "snapshot")]
    assert report(admin, "fsck", "--repair")["found"] == 0
    assert report(admin, "inspect", "block", record["address"])["held"]


def test_inspect(site: Site) -> None:
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    admin, stranger = administrator(site), add_user(site, "stranger")
    populate(site.mnt)
    path = site.mnt / "a" / "file"
    number = path.stat().st_ino
    inode = report(admin, "inspect", "inode", path)
    for name in (number, hex(number), FILE):
        assert report(admin, "inspect", "inode", name) == inode
    assert (inode["inode"], inode["size"], inode["links"]) == (number, len(DATA), 1)
    assert report(admin, "inspect", "inode", site.mnt)["inode"] == site.mnt.stat().st_ino
    assert [block["kind"] for block in inode["blocks"]] == ["inode", "record", "record", "record"]
    address = inode["blocks"][1]["address"]
    assert address in site.admin("inspect", "inode", path).stdout

    assert report(admin, "inspect", "block", address)["references"] == [
        {"inode": number, "filegroup": inode["filegroup"], "count": 1, "charged": "admin"}]

    grants: list[str] = []
    while (shown := site.admin("inspect", "grant", len(grants) + 1, status=None)).returncode == 0:
        grants.append(shown.stdout)
    assert "the chain ends" in shown.stderr and "rule change 1" in grants[0]
    sequence = 1 + next(index for index, text in enumerate(grants) if address in text)
    assert report(admin, "inspect", "grant", sequence)["grants"] == "a request of admin"

    for kind, operand in (("inode", number), ("block", address), ("grant", sequence)):
        assert stranger.admin("inspect", kind, operand, status=1).stdout == ""
    for kind, operand, status in (("inode", "main:/none", 1), ("inode", site.sandbox.path, 1),
                                  ("block", "12", 2), ("grant", "0", 2), ("grant", "1x", 2)):
        site.admin("inspect", kind, operand, status=status)
    site.admin("prune")
    assert "pruned" in site.admin("inspect", "grant", sequence, status=1).stderr
