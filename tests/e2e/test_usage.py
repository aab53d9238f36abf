"""Who is charged for what, and quotas."""

import errno
import os
from pathlib import Path
from typing import Any

import nbd
import pytest

from accounts import report
from harness import Site, pattern, sync_path, wait_until, write_synced
from harness.people import Party, add_user

MIB = 1 << 20
PIECE = pattern("piece", MIB)


@pytest.fixture
def bob(site: Site) -> Party:
    """A writer in `main`, whose root anybody may change."""
    site.mnt.chmod(0o777)
    return add_user(site, "bob", "write")


def users(party: Site | Party) -> dict[str, Any]:
    return {user["name"]: user for user in report(party, "usage")["users"]}


def charged_mib(site: Site) -> dict[str, int]:
    return {name: user["bytes"] // MIB for name, user in users(site).items()}


def write_until_refused(path: Path) -> int:
    """Returns how much write() accepted, all of which must then be durable."""
    with path.open("wb", buffering=0) as file:
        with pytest.raises(OSError) as refusal:
            for _ in range(256):
                file.write(PIECE)
        assert refusal.value.errno == errno.EDQUOT
        os.fsync(file.fileno())
        return file.tell()


def test_a_free_releases_the_storers_charge(site: Site, bob: Party) -> None:
    mount = bob.mount()
    write_synced(mount.path / "bob's", pattern("bob", 3 * MIB))
    write_synced(site.mnt / "admin's", pattern("admin", 2 * MIB))
    assert charged_mib(site) == {"admin": 2, "bob": 3}
    own = report(bob, "usage")
    assert [user["name"] for user in own["users"]] == ["bob"] and own["held"] is None
    assert "Both servers signed" in bob.admin("usage").stdout

    (site.mnt / "bob's").unlink()
    wait_until(lambda: charged_mib(site) == {"admin": 2, "bob": 0}, "the frees")
    write_synced(mount.path / "left", PIECE)
    mount.unmount()
    site.admin("user", "remove", "bob")
    site.config("lhashd").set("checkpoint-interval", 0)
    site.mounted = False
    site.restart()
    usage, store = report(site, "usage"), site.status()["storaged"]
    assert [(user["name"], user["removed"]) for user in usage["users"]] == \
        [("admin", False), ("bob", True)]
    assert sum(user["bytes"] for user in usage["users"]) == store["block_bytes"]
    assert usage["held"]["bytes"] == store["held_bytes"]
    assert usage["checkpoints"]["bytes"] == store["checkpoint_bytes"]
    assert usage["root"] == report(site, "prune")["root"]


def test_quota_refuses_the_write_and_lets_the_user_delete(site: Site, bob: Party) -> None:
    site.admin("quota", "set", "bob", "8M")
    assert users(bob)["bob"]["quota"] == 8 * MIB
    mount = bob.mount()
    space = os.statvfs(mount.path)
    assert space.f_blocks * space.f_frsize == space.f_bavail * space.f_frsize == 8 * MIB

    accepted = write_until_refused(mount.path / "file")
    assert 6 * MIB <= accepted <= 8 * MIB
    assert (site.mnt / "file").read_bytes() == (PIECE * 8)[:accepted]
    assert users(site)["bob"]["bytes"] <= 8 * MIB
    space = os.statvfs(mount.path)
    assert space.f_bavail * space.f_frsize <= 2 * MIB
    with (mount.path / "file").open("ab") as file, pytest.raises(OSError) as refusal:
        os.posix_fallocate(file.fileno(), 0, 64 * MIB)
    assert refusal.value.errno == errno.EDQUOT
    write_synced(site.mnt / "others", PIECE * 10)

    # Far over its quota, a user can still make room.
    site.admin("quota", "set", "bob", "2M")
    os.truncate(mount.path / "file", 5 * MIB + 1)
    sync_path(mount.path)
    (mount.path / "file").unlink()
    sync_path(mount.path)
    wait_until(lambda: charged_mib(site)["bob"] == 0, "the frees")
    write_synced(mount.path / "small", PIECE[:100_000])

    site.admin("quota", "remove", "bob")
    assert users(site)["bob"]["quota"] is None
    write_synced(mount.path / "large", PIECE * 10)
    site.assert_no_alarm()


def test_quota_reaches_a_running_mount_and_outlives_a_prune(site: Site) -> None:
    write_synced(site.mnt / "first", PIECE)
    site.admin("quota", "set", "admin", "4M")
    write_until_refused(site.mnt / "file")
    (site.mnt / "file").unlink()
    site.admin("prune")
    site.restart()
    assert write_until_refused(site.mnt / "file") <= 3 * MIB


def test_quota_over_nbd(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1G")
    servers.admin("quota", "set", "admin", "4M")
    with servers.export("volume=disk").connect() as handle:
        with pytest.raises(nbd.Error) as refusal:
            for offset in range(0, 8 * MIB, MIB):
                handle.pwrite(PIECE, offset)
        assert refusal.value.errnum == errno.ENOSPC
        handle.flush()
        handle.trim(8 * MIB, 0)
        handle.pwrite(PIECE, 0, nbd.CMD_FLAG_FUA)
        assert handle.pread(MIB, 0) == PIECE


def test_who_may_set_quotas_and_for_whom(servers: Site) -> None:
    bob = add_user(servers, "bob")
    assert "administrator" in bob.admin("quota", "remove", "bob", status=1).stderr
    assert "nobody" in servers.admin("quota", "set", "nobody", "1G", status=1).stderr
    assert report(servers, "quota", "set", "bob", "0") == {"user": "bob", "quota": 0}
    assert users(bob)["bob"]["quota"] == 0
    assert "storage server" in servers.admin("user", "add", "storaged", status=2).stderr
