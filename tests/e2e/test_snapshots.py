"""Taking, reading, restoring and deleting snapshots."""

import errno
import fcntl
import json
import os
import shutil
import threading
from pathlib import Path
from typing import Any

import nbd
import pytest

from harness import (Background, Sandbox, Site, assert_same_tree, empty_directory, pattern, run,
                     spawn, sync_path, wait_until, write_synced)
from harness.people import add_host, add_user, administrator

MIB = 1 << 20


def take(site: Site, name: str = "then") -> None:
    if site.mounted:
        sync_path(site.mnt)
    site.admin("snapshot", "create", name)


def restore(site: Site, *what: str) -> Any:
    return json.loads(site.admin("snapshot", "restore", "then", *what, "--json").stdout)


def listed(site: Site) -> list[str]:
    report = json.loads(site.admin("snapshot", "list", "--json").stdout)
    return [snapshot["name"] for snapshot in report["snapshots"]]


def pack_bytes(site: Site) -> int:
    return int(site.status()["storaged"]["pack_bytes"])


def make_tree(root: Path) -> None:
    (root / "deep" / "er").mkdir(parents=True)
    (root / "deep" / "er" / "large").write_bytes(pattern("large", 3 * MIB + 5))
    (root / "small").write_bytes(b"small")
    (root / "empty").touch()
    os.link(root / "small", root / "deep" / "twin")
    (root / "pointer").symlink_to("deep/er")
    os.mkfifo(root / "pipe")
    with (root / "sparse").open("wb") as sparse:
        sparse.seek(40 * MIB)
        sparse.write(b"island")
        sparse.truncate(48 * MIB)
    os.setxattr(root / "small", "user.colour", b"green")
    os.setxattr(root / "deep", "user.kind", b"folder")
    os.chown(root / "empty", 1234, 5678)
    os.chmod(root / "empty", 0o4711)
    os.chmod(root / "deep", 0o1750)
    os.utime(root / "deep", (1000, 2000))


def assert_is_tree(expected: Path, actual: Path) -> None:
    assert_same_tree(expected, actual)
    assert (actual / "small").stat().st_ino == (actual / "deep" / "twin").stat().st_ino
    for name in ("small", "empty", "sparse", "deep"):
        found = [(path.stat().st_nlink, path.stat().st_atime_ns,
                  {key: os.getxattr(path, key) for key in os.listxattr(path)})
                 for path in (expected / name, actual / name)]
        assert found[0] == found[1], name
    assert (actual / "sparse").stat().st_blocks * 512 < MIB


def error_of_reading(path: Path) -> int:
    try:
        path.read_bytes()
    except OSError as error:
        return error.errno
    return 0


def test_snapshot_copies_no_data_and_deleting_it_returns_the_space(site: Site) -> None:
    write_synced(site.mnt / "file", pattern("file", 32 * MIB))
    before = pack_bytes(site)
    take(site, "z-first")
    take(site)
    assert listed(site) == ["z-first", "then"]
    assert pack_bytes(site) < before + MIB
    assert "exists" in site.admin("snapshot", "create", "then", status=1).stderr

    (site.mnt / "file").unlink()
    site.restart()
    site.admin("snapshot", "delete", "z-first")
    site.admin("gc")
    assert pack_bytes(site) > 32 * MIB
    site.admin("snapshot", "delete", "then")
    assert listed(site) == [] and pack_bytes(site) < 4 * MIB
    assert "no snapshot" in site.admin("snapshot", "delete", "then", status=1).stderr
    site.assert_no_leak()
    site.assert_no_alarm()


def test_snapshots_taken_under_load_are_committed_states(site: Site) -> None:
    stopping = threading.Event()
    written = [0]

    def replace_again_and_again() -> None:
        while not stopping.is_set():
            version = written[0] + 1
            write_synced(site.mnt / "new", b"%08d" % version + pattern(version, 300_000))
            (site.mnt / "new").rename(site.mnt / "current")
            sync_path(site.mnt)
            written[0] = version

    writer = Background(replace_again_and_again)
    bounds = []
    for index in range(5):
        lowest = wait_until(lambda: written[0], "a first version")
        site.admin("snapshot", "create", f"s{index}")
        bounds.append((lowest, written[0] + 1))
    stopping.set()
    writer.result()
    empty_directory(site.mnt)
    site.restart()
    site.admin("gc")

    for index, (lowest, highest) in enumerate(bounds):
        data = (site.mount("--snapshot", f"s{index}").path / "current").read_bytes()
        version = int(data[:8])
        assert lowest <= version <= highest and data[8:] == pattern(version, 300_000)
    site.assert_no_alarm()


def test_all_that_a_fileserver_destroys_is_read_and_restored(site: Site) -> None:
    (site.mnt / "top").mkdir()
    make_tree(site.mnt / "top")
    (site.mnt / "outer" / "team").mkdir(parents=True)
    make_tree(site.mnt / "outer" / "team")
    administrator(site).safius("share", "create", "team", site.mnt / "outer" / "team")
    image = site.sandbox.new_path("image")
    image.write_bytes(pattern("disk", 2 * MIB) + bytes(2 * MIB))
    site.admin("volume", "import", "disk", image)
    take(site)
    original = site.sandbox.new_path("original")
    run("cp", "-a", site.mnt, original)

    empty_directory(site.mnt)
    site.admin("volume", "delete", "disk")
    site.down()
    site.up("--no-mount")
    administrator(site).safius("key", "passwd", "--no-passphrase", "--now")
    site.up()
    site.admin("gc")

    then = site.mount("--snapshot", "then").path
    assert_same_tree(original, then)
    copy = site.sandbox.new_path("copy")
    site.admin("volume", "export", "--snapshot", "then", "disk", copy)
    assert copy.read_bytes() == image.read_bytes()

    report = restore(site, "--share", "team")
    assert report["recreated"] and not report["detached"]
    restore(site, "--share", "main")
    assert restore(site, "--volume", "disk")["written_bytes"] == 2 * MIB
    assert_same_tree(original, site.mnt)
    for tree in ("top", "outer/team"):
        assert_is_tree(then / tree, site.mnt / tree)

    site.admin("snapshot", "delete", "then")
    site.restart()
    assert_same_tree(original, site.mnt)
    site.admin("volume", "export", "disk", copy)
    assert copy.read_bytes() == image.read_bytes()
    site.assert_no_leak()
    assert site.status()["storaged"]["held_blocks"] == 0
    site.assert_no_alarm()


def test_restore_rewrites_only_what_differs(site: Site) -> None:
    root = site.mnt
    make_tree(root)
    take(site)
    (root / "deep" / "er").rename(root / "moved")
    with (root / "moved" / "large").open("r+b") as large:
        large.seek(MIB)
        large.write(b"scribble")
        large.seek(0, os.SEEK_END)
        large.write(pattern("tail", MIB))
    with (root / "sparse").open("r+b") as sparse:
        sparse.write(pattern("filling", 2 * MIB))
    (root / "deep" / "twin").unlink()
    (root / "deep" / "twin").write_bytes(b"no longer a twin")
    (root / "empty").unlink()
    os.link(root / "small", root / "empty")
    (root / "pipe").unlink()
    (root / "pipe" / "inner").mkdir(parents=True)
    (root / "pointer").unlink()
    (root / "pointer").symlink_to("elsewhere/entirely")
    os.removexattr(root / "small", "user.colour")
    os.setxattr(root / "deep", "user.extra", b"")
    sync_path(root)

    assert 0 < restore(site, "--share", "main")["written_bytes"] < MIB / 2
    assert_is_tree(site.mount("--snapshot", "then").path, root)
    again = restore(site, "--share", "main")
    assert again["written_bytes"] == again["changed_inodes"] == again["removed_names"] == 0


def test_restore_gives_nothing_to_whoever_took_the_name(site: Site) -> None:
    owner, squatter = administrator(site), add_user(site, "squatter", "write")
    (site.mnt / "secret").mkdir()
    write_synced(site.mnt / "secret" / "plan", b"not for the squatter")
    owner.safius("share", "create", "secret", site.mnt / "secret")
    site.admin("volume", "create", "disk", "1M")
    take(site)
    shutil.rmtree(site.mnt / "secret")
    sync_path(site.mnt)
    site.admin("volume", "delete", "disk")

    trap = squatter.mount().path / "trap"
    trap.mkdir()
    squatter.safius("share", "create", "secret", trap)
    squatter.admin("volume", "create", "disk", "1M")
    for option, name in [("--share", "secret"), ("--volume", "disk")]:
        squatter.let(owner, "write", name)
        refusal = site.admin("snapshot", "restore", "then", option, name, status=1)
        assert "belongs to 'squatter'" in refusal.stderr
    assert list(trap.iterdir()) == []


def test_restore_carries_on_after_a_kill(site: Site) -> None:
    for index in range(24):
        (site.mnt / f"file{index}").write_bytes(pattern(index, 2 * MIB))
    take(site)
    empty_directory(site.mnt)
    sync_path(site.mnt)
    site.restart()
    before = pack_bytes(site)
    first = spawn([*site.programs.command("safius-admin"), "snapshot", "restore", "then", "--share",
                   "main", "-p", site.profile], site.sandbox.new_path("log"))
    wait_until(lambda: pack_bytes(site) > before + 8 * MIB, "the restore to get under way")
    first.kill()
    restore(site, "--share", "main")
    assert_same_tree(site.mount("--snapshot", "then").path, site.mnt)
    site.admin("snapshot", "delete", "then")
    site.assert_no_leak()


def test_served_volume_is_read_from_a_snapshot_and_restored(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1G")
    live = servers.export("volume=disk")
    with live.connect() as handle:
        handle.pwrite(pattern("old", 4 * MIB), 0)
        handle.flush()
        take(servers)
        handle.pwrite(b"new", MIB)
        handle.pwrite(pattern("new", MIB), 512 * MIB)
        handle.flush()

        assert "disk" in servers.admin("volume", "list", "--snapshot", "then").stdout
        old = servers.export("snapshot=then")
        with old.connect("disk") as reader:
            assert reader.is_read_only()
            with pytest.raises(nbd.Error):
                reader.pwrite(b"x", 0)
            servers.kill("lhashd", "storaged")
            servers.up()
            assert reader.pread(4 * MIB, 0) == pattern("old", 4 * MIB)
        old.stop()
        handle.pwrite(b"still the writer", 2 * MIB, nbd.CMD_FLAG_FUA)
    assert "in use" in servers.admin("snapshot", "restore", "then", "--volume", "disk",
                                     status=1).stderr
    live.stop()

    servers.admin("volume", "resize", "disk", "2G")
    assert restore(servers, "--volume", "disk")["written_bytes"] == 2 * 16384
    volume = servers.volumes()["disk"]
    assert (volume["size"], volume["allocated_bytes"]) == (1024 * MIB, 4 * MIB)
    with servers.export("volume=disk").connect() as handle:
        assert handle.pread(4 * MIB, 0) == pattern("old", 4 * MIB)


def test_only_the_administrators_own_key_creates_and_deletes(servers: Site) -> None:
    ada = add_user(servers, "ada", "write")
    host = add_host(servers, "host")
    administrator(servers).trust(host)
    take(servers)
    for words in (("create", "other"), ("delete", "then")):
        assert "administrator" in ada.admin("snapshot", *words, status=1).stderr
        assert "own key" in host.admin("snapshot", *words, "--as", "admin", status=1).stderr
    assert "then" in ada.admin("snapshot", "list").stdout
    assert listed(servers) == ["then"]
    for wrong in ("create a/b", "restore then", "restore then --share main --volume disk"):
        servers.admin("snapshot", *wrong.split(), status=2)
    servers.admin("volume", "list", "--snapshot", "", status=2)
    assert "no snapshot" in servers.admin("volume", "list", "--snapshot", "x", status=1).stderr


def test_access_follows_the_present_rights(site: Site) -> None:
    admin = administrator(site)
    former = add_user(site, "former", "read")
    writer = add_user(site, "writer", "write")
    for name in ("open", "private"):
        (site.mnt / name).mkdir()
        (site.mnt / name / "file").write_bytes(name.encode())
    take(site)
    formers = former.mount("--snapshot", "then").path
    assert (formers / "open" / "file").read_bytes() == b"open"

    admin.safius("share", "remove", "main", "former")
    write_synced(site.mnt / "later", b"in a new key epoch")
    writer.safius("share", "create", "private", writer.mount().path / "private")
    newcomer = add_user(site, "newcomer", "read")
    wait_until(lambda: error_of_reading(formers / "open" / "file"), "the removal to take effect")

    newcomers = newcomer.mount("--snapshot", "then").path
    assert (newcomers / "open" / "file").read_bytes() == b"open"
    assert error_of_reading(newcomers / "private" / "file") == errno.EACCES
    for reader in (writer, admin):
        path = reader.mount("--snapshot", "then").path
        assert (path / "private" / "file").read_bytes() == b"private"
    newcomer.admin("snapshot", "restore", "then", "--share", "main", status=1)
    assert restore(site, "--share", "main")["conflicting_names"] == ["private"]
    assert sorted(os.listdir(site.mnt)) == ["open", "private"]


def test_mounted_snapshot_is_read_only_and_fails_once_deleted(site: Site) -> None:
    for name in ("read", "unread"):
        (site.mnt / name).write_bytes(pattern(name, MIB))
    take(site)
    empty_directory(site.mnt)
    viewer = site.mount("-o", "snapshot=then,rw")
    with pytest.raises(OSError) as raised:
        (viewer.path / "new").touch()
    assert raised.value.errno == errno.EROFS
    with (viewer.path / "read").open("rb") as file:
        fcntl.lockf(file, fcntl.LOCK_SH)
        fcntl.flock(file, fcntl.LOCK_EX)
        assert file.read() == pattern("read", MIB)

    site.admin("snapshot", "delete", "then")
    take(site)
    wait_until(lambda: "has been deleted" in viewer.log(), "the mount to notice")
    assert error_of_reading(viewer.path / "unread") == errno.EIO
    viewer.unmount()
    site.assert_no_alarm()


def test_deleting_a_snapshot_makes_room_on_a_full_store(sandbox: Sandbox) -> None:
    site = Site(sandbox).up()
    site.config("storaged").set("capacity", "64M")
    site.restart()
    with pytest.raises(OSError) as raised:
        for index in range(64):
            write_synced(site.mnt / f"file{index}", pattern(index, MIB))
    assert raised.value.errno == errno.ENOSPC
    take(site)
    empty_directory(site.mnt)
    with pytest.raises(OSError) as raised:
        write_synced(site.mnt / "new", pattern("new", 24 * MIB))
    assert raised.value.errno == errno.ENOSPC
    site.admin("snapshot", "delete", "then")
    write_synced(site.mnt / "new", pattern("new", 24 * MIB))
    site.assert_no_alarm()
