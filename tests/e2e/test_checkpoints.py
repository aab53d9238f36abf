"""lhashd's checkpoints: when they are taken, what they store, and that crashes leak nothing."""

import random
import time
from typing import Any

import pytest

from harness import Background, Site, pattern, sync_path, wait_until, write_synced
from harness.people import add_user

MIB = 1 << 20


def set_interval(site: Site, interval: str) -> None:
    site.config("lhashd").set("checkpoint-interval", interval)
    site.restart()


def store(site: Site) -> Any:
    return site.status()["storaged"]


def make_files(site: Site, count: int) -> None:
    for index in range(count):
        (site.mnt / f"file{index}").touch()
    sync_path(site.mnt)


def test_checkpoint_after_a_small_change_stores_little(site: Site) -> None:
    set_interval(site, "0")
    make_files(site, 8000)
    site.admin("snapshot", "create", "first")
    whole = store(site)["checkpoint_bytes"]
    assert whole > 8000 * 50

    # After a restart lhashd does not know what has changed, and compares every row.
    for restarts in (False, True):
        if restarts:
            site.restart()
        before = sum(pack.stat().st_size for pack in site.packs())
        write_synced(site.mnt / "file4000", b"changed %d" % restarts)
        site.admin("snapshot", "create", f"later{int(restarts)}")
        assert sum(pack.stat().st_size for pack in site.packs()) - before < whole / 4

    for index in range(1, 8000):
        if index % 1000:
            (site.mnt / f"file{index}").unlink()
    site.restart()
    site.admin("snapshot", "create", "last")
    assert store(site)["checkpoint_bytes"] < whole / 10
    for name, count in (("first", 8000), ("last", 8)):
        sizes = [path.stat().st_size for path in site.mount("--snapshot", name).path.iterdir()]
        assert len(sizes) == count


def test_checkpoints_follow_changes_and_then_stop(site: Site) -> None:
    set_interval(site, "50ms")
    write_synced(site.mnt / "file", pattern("file", MIB))
    wait_until(lambda: store(site)["checkpoint_bytes"] > 0, "a checkpoint")

    def is_idle() -> bool:
        before = store(site)["sequence"]
        time.sleep(1)
        return bool(store(site)["sequence"] == before)

    wait_until(is_idle, "the chain to stand still")
    site.assert_no_alarm()


def test_new_user_and_clean_stop_do_not_wait_for_the_interval(site: Site) -> None:
    set_interval(site, "1h")
    site.admin("gc")
    before = store(site)["checkpoint_bytes"]
    add_user(site, "ada")
    wait_until(lambda: store(site)["checkpoint_bytes"] > before + 300, "a checkpoint with the user")

    make_files(site, 500)
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    assert store(site)["checkpoint_bytes"] > before + 500 * 50


def test_store_shows_no_names_from_the_tables(servers: Site) -> None:
    names = ["user-hieronymus", "volume-bartholomew", "snapshot-wilhelmina"]
    add_user(servers, names[0])
    servers.admin("volume", "create", names[1], "1M")
    servers.admin("snapshot", "create", names[2])
    assert store(servers)["checkpoint_bytes"] > 0
    servers.down()
    stored = b"".join(path.read_bytes() for path in servers.data.rglob("*") if path.is_file())
    assert [name for name in names if name.encode() in stored] == []


def test_any_user_can_return_what_the_checkpoint_keeps(site: Site) -> None:
    ada = add_user(site, "ada")
    write_synced(site.mnt / "file", pattern("file", 8 * MIB))
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    (site.mnt / "file").unlink()
    site.restart()
    assert store(site)["held_bytes"] >= 8 * MIB
    ada.admin("gc")
    assert store(site)["held_blocks"] == 0


@pytest.mark.parametrize("victim", ["lhashd", "storaged"])
def test_kills_during_checkpoints_leak_and_lose_nothing(site: Site, victim: str) -> None:
    set_interval(site, "1ms")
    write_synced(site.mnt / "kept", pattern("kept", MIB))
    site.admin("snapshot", "create", "kept")
    (site.mnt / "kept").unlink()
    pauses = random.Random(victim)
    for index in range(8):
        write_synced(site.mnt / "file", pattern(index, MIB))
        before = store(site)["sequence"]
        busy = Background(lambda: [site.admin(*words, status=None) for words in (
            ("snapshot", "create", "brief"), ("snapshot", "delete", "brief"))])
        wait_until(lambda: store(site)["sequence"] > before or busy.done(), "a checkpoint to start")
        time.sleep(pauses.random() / 50)
        site.kill(victim)
        site.up()
        busy.result()

    site.admin("snapshot", "delete", "brief", status=None)
    site.admin("gc")
    viewer = site.mount("--snapshot", "kept")
    assert (viewer.path / "kept").read_bytes() == pattern("kept", MIB)
    viewer.unmount()
    site.admin("snapshot", "delete", "kept")
    set_interval(site, "0")
    site.assert_no_leak()
    before = store(site)
    assert before["held_blocks"] == 0
    # The tables fit in one page. A snapshot keeps that one, and so shows whether there are others.
    site.admin("snapshot", "create", "last")
    assert store(site)["held_blocks"] == 1
    assert store(site)["held_bytes"] == before["checkpoint_bytes"]
    site.assert_no_alarm()
