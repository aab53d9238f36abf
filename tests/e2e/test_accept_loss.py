"""After a proven loss, `accept-loss` leaves a healthy, writable site with all that was intact."""

import json
import os
import shutil
import signal
from pathlib import Path
from typing import Any

import pytest

from harness import Site, pattern, run, spawn, sync_path, wait_until, write_synced
from harness.people import add_user, saved
from harness.trees import contents_of

MIB = 1 << 20
BACKED_UP = {"same": pattern("same", MIB), "changed": pattern("changed", MIB),
             "deleted": pattern("deleted", MIB), "dir/inner": b"inner", "gone/inner": b"gone"}


def accept(site: Site, *arguments: object) -> Any:
    return json.loads(site.admin("accept-loss", "--json", *arguments).stdout)


def fates(report: Any) -> dict[int, str]:
    return {inode: group["fate"] for group in report["inodes"] for inode in group["inodes"]}


def contents(root: Path) -> dict[str, bytes]:
    return {str(path.relative_to(root)): path.read_bytes()
            for path in root.rglob("*") if path.is_file()}


def assert_carries_on(site: Site) -> None:
    assert site.status()["healthy"]
    site.admin("audit")
    write_synced(site.mnt / "afterwards", pattern("afterwards", MIB))
    site.admin("gc")
    site.restart()
    assert (site.mnt / "afterwards").read_bytes() == pattern("afterwards", MIB)
    (site.mnt / "afterwards").unlink()
    assert "no loss to accept" in site.admin("accept-loss", status=1).stderr


def assert_proofs_are_kept(site: Site, kind: str) -> None:
    proofs = site.sandbox.new_path("proofs")
    listed = site.admin("dispute", "list", "--proofs", proofs, "--json")
    findings = json.loads(listed.stdout)["findings"]
    assert {(one["kind"], one["state"]) for one in findings} == {(kind, "accepted")}
    run(*site.programs.command("safius-admin"), "verify", "--keys",
        saved(site, site.admin("keys")), findings[0]["proof"])


def spoil(site: Site, address: str) -> None:
    """Zeroes the start of a block's body, which follows its address and an 8-byte tag."""
    hits = 0
    for pack, held in contents_of(site.packs()):
        start = held.find(bytes.fromhex(address))
        while start >= 0:
            if held[start - 9:start - 4] == b"\xf5SRC\x01":
                size = int.from_bytes(held[start - 4:start], "big")
                with pack.open("r+b") as file:
                    file.seek(start + 40 + 32 * -(-size // 4096))
                    file.write(bytes(16))
                hits += 1
            start = held.find(bytes.fromhex(address), start + 1)
    assert hits > 0


def blocks_of(site: Site, path: Path, kind: str) -> list[str]:
    inspected = site.admin("inspect", "inode", path.stat().st_ino, "--json")
    return [block["address"] for block in json.loads(inspected.stdout)["blocks"]
            if block["kind"] == kind]


def back_up(site: Site) -> Path:
    for name, data in BACKED_UP.items():
        (site.mnt / name).parent.mkdir(exist_ok=True)
        write_synced(site.mnt / name, data)
    site.admin("volume", "create", "old", "1M")
    site.down()
    return Path(shutil.copytree(site.data, site.sandbox.new_path("backup")))


def work_on(site: Site) -> None:
    site.up()
    write_synced(site.mnt / "changed", pattern("later", 2 * MIB))
    (site.mnt / "deleted").unlink()
    shutil.rmtree(site.mnt / "gone")
    (site.mnt / "dir").rename(site.mnt / "renamed")
    write_synced(site.mnt / "created", pattern("created", MIB))
    site.admin("volume", "create", "new", "1M")


def restore(site: Site, backup: Path) -> None:
    shutil.rmtree(site.data)
    shutil.copytree(backup, site.data)
    site.safius("up", site.path, "--no-mount")


def test_sound_site_has_no_loss_to_accept(site: Site) -> None:
    write_synced(site.mnt / "file", b"data")
    assert "no loss to accept" in site.admin("accept-loss", status=1).stderr
    assert "administrator" in add_user(site, "user").admin("accept-loss", status=1).stderr
    site.kill("storaged")
    site.admin("accept-loss", "--unproven", status=1)
    write_synced(site.up().mnt / "file", b"more")
    site.assert_no_alarm()


@pytest.mark.parametrize("record", ["checkpoint", "commits"])
def test_store_restored_from_an_old_backup(site: Site, record: str) -> None:
    if record == "commits":
        site.config("lhashd").set("checkpoint-interval", "0")
        site.restart()
    else:
        site.admin("snapshot", "create", "early")
    backup = back_up(site)
    work_on(site)
    user = add_user(site, "later", "write")
    numbers = {name: (site.mnt / name).stat().st_ino for name in ("changed", "created")}
    if record == "checkpoint":
        site.admin("snapshot", "create", "late")
        site.admin("gc")
    site.down()
    restore(site, backup)
    site.status(status=3)

    report = accept(site)
    assert report["restarted"] and report["lost_filegroups"] == ["new"]
    assert report["lost_snapshots"] == (["late"] if record == "checkpoint" else [])
    assert [fates(report)[numbers[name]] for name in numbers] == ["reverted", "dropped"]
    assert list(fates(report).values()).count("restored") == 3
    assert contents(site.up().mnt) == BACKED_UP and list(site.volumes()) == ["old"]
    site.admin("fsck")
    user.admin("volume", "create", "new", "1M")
    user.admin("volume", "delete", "new")
    assert_proofs_are_kept(site, "rollback")
    assert_carries_on(site)
    assert contents(site.mnt) == BACKED_UP
    if record == "checkpoint":
        site.admin("snapshot", "delete", "early")
    site.assert_no_leak()


def test_forked_store_is_given_up(site: Site) -> None:
    back_up(site)
    twin = Site(site.sandbox)
    run("cp", "-a", site.path, twin.path)
    twin.config("lhashd").set("checkpoint-interval", "0")
    work_on(site)
    site.down()
    twin.up()
    for number in range(40):
        write_synced(twin.mnt / "stranger", pattern(number, 10_000))
    twin.down()
    restore(site, twin.data)

    assert accept(site)["restarted"]
    assert contents(site.up().mnt) == BACKED_UP
    assert_proofs_are_kept(site, "fork")
    assert_carries_on(site)
    site.assert_no_leak()


def test_share_made_after_the_backup_is_undone(site: Site) -> None:
    backup = back_up(site)
    site.up().safius("share", "create", "later", site.mnt / "dir", "-p", site.profile)
    site.down()
    restore(site, backup)

    assert accept(site)["lost_filegroups"] == ["later"]
    assert contents(site.up().mnt) == BACKED_UP
    assert_carries_on(site)
    site.assert_no_leak()


def test_live_fileserver_is_cut_off(site: Site) -> None:
    backup = back_up(site)
    work_on(site)
    sync_path(site.mnt)
    site.kill("storaged")
    restore(site, backup)
    assert "mount again" in site.admin("accept-loss").stdout
    wait_until(lambda: "mount again" in site.log("fs"), "the mount to be cut off")
    with pytest.raises(OSError):
        write_synced(site.mnt / "changed", b"late")
    site.safius("unmount", site.mnt, status=None)
    assert contents(site.up().mnt) == BACKED_UP
    assert_carries_on(site)
    site.assert_no_leak()


def test_lost_data_is_written_off_under_a_running_mount(site: Site) -> None:
    write_synced(site.mnt / "victim", pattern("victim", 4 * MIB))
    write_synced(site.mnt / "bystander", b"data")
    site.admin("snapshot", "create", "all")
    victim = (site.mnt / "victim").stat().st_ino
    for address in blocks_of(site, site.mnt / "victim", "record")[8:12]:
        spoil(site, address)

    report = accept(site)
    assert not report["restarted"] and report["lost_blocks"] == 4
    assert fates(report) == {victim: "damaged"} and report["damaged_snapshots"] == ["all"]
    assert_proofs_are_kept(site, "lost-block")
    assert_carries_on(site)
    assert (site.mnt / "bystander").read_bytes() == b"data"
    with pytest.raises(OSError):
        (site.mnt / "victim").read_bytes()


def test_inode_that_lost_its_block_falls_back_or_goes(site: Site) -> None:
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    write_synced(site.mnt / "changed", BACKED_UP["changed"])
    site.admin("gc")
    write_synced(site.mnt / "changed", pattern("later", MIB))
    write_synced(site.mnt / "created", pattern("created", MIB))
    numbers = {(site.mnt / name).stat().st_ino: fate
               for name, fate in (("changed", "reverted"), ("created", "dropped"))}
    blocks = [blocks_of(site, site.mnt / name, "inode")[0] for name in ("changed", "created")]
    site.down()
    for address in blocks:
        spoil(site, address)
    site.up()

    report = accept(site)
    assert report["restarted"] and fates(report) == numbers
    site.restart()
    assert contents(site.mnt) == {"changed": BACKED_UP["changed"]}
    site.admin("fsck")
    assert_carries_on(site)
    site.assert_no_leak()


def test_emptied_store_starts_afresh(site: Site) -> None:
    write_synced(site.mnt / "file", b"data")
    site.down()
    shutil.rmtree(site.data)
    site.safius("up", site.path, "--no-mount", status=1)
    assert accept(site)["lost_filegroups"] == ["main"]
    assert contents(site.up().mnt) == {}
    assert_carries_on(site)


@pytest.mark.parametrize("victim", ["lhashd", "storaged", "command"])
def test_interrupted_acceptance_is_run_again(site: Site, victim: str) -> None:
    plan = site.path / "lhashd" / "state" / "restart"
    command = [*site.programs.command("safius-admin"), "accept-loss", "-p", site.profile]
    for moment in (plan / "versions", plan / "ledger", site.data / "offer"):
        backup = back_up(site)
        work_on(site)
        site.down()
        restore(site, backup)
        process = spawn(command, site.sandbox.new_path("output"))
        while process.running() and not moment.exists():
            os.sched_yield()
        if victim != "command":
            site.kill(victim)
        process.send(signal.SIGKILL)
        process.wait()
        site.safius("up", site.path, "--no-mount", status=None)
        again = site.admin("accept-loss", status=None)
        assert again.returncode == 0 or "no loss to accept" in again.stderr, again.stderr
        assert contents(site.up().mnt) == BACKED_UP
        site.admin("volume", "delete", "old")
    assert_carries_on(site)
    site.assert_no_leak()
