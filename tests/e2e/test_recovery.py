"""lhashd's state is lost or rolled back: it is noticed, and `recover` rebuilds it."""

import json
import os
import shutil
import signal
from pathlib import Path
from typing import Any, Optional

import pytest

from harness import Site, pattern, run, spawn, wait_until, write_synced
from harness.people import add_host, add_user, administrator, join, saved

MIB = 1 << 20


def state_of(site: Site) -> Path:
    return site.path / "lhashd" / "state"


def recover_command(site: Site, *arguments: object) -> list[object]:
    return [*site.programs.command("safius-admin"), "recover", "--config",
            site.path / "lhashd" / "lhashd.conf", *arguments]


def recover(site: Site, *arguments: object) -> Any:
    return json.loads(run(*recover_command(site, "--json", *arguments)).stdout)


def refusal(site: Site, status: int, *arguments: object) -> str:
    return run(*recover_command(site, *arguments), status=status).stderr


def copy_of(site: Site, directory: Path) -> Path:
    return Path(shutil.copytree(directory, site.sandbox.new_path("copy")))


def put_back(copy: Path, directory: Path) -> None:
    shutil.rmtree(directory)
    shutil.copytree(copy, directory)


def lose_lhashd(site: Site) -> None:
    if site.running("fs"):
        site.safius("unmount", site.mnt)
    site.kill("lhashd")
    shutil.rmtree(state_of(site))


def inodes(report: Any, fate: str, name: Optional[str] = "main") -> set[int]:
    return {inode for group in report["lost_inodes"] for inode in group["inodes"]
            if (group["fate"], group["name"]) == (fate, name)}


def assert_repairable(site: Site) -> None:
    site.admin("fsck", "--repair")
    site.admin("fsck")
    site.admin("gc")
    site.admin("audit")
    assert site.status()["healthy"]


@pytest.fixture
def calm(sandbox: Any) -> Site:
    """A site that takes a checkpoint only for `gc`."""
    site = Site(sandbox).up()
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    return site


def test_recovery_after_a_clean_stop_loses_nothing(site: Site) -> None:
    data = pattern("file", 3 * MIB)
    write_synced(site.mnt / "file", data)
    site.admin("snapshot", "create", "before")
    site.down()
    shutil.rmtree(state_of(site))
    assert "safius-admin recover" in site.safius("up", site.path, status=1).stderr
    site.down()

    report = recover(site)
    assert report["lost_commits"] == report["lost_inodes"] == report["lost_rules"] == []
    assert recover(site) == report
    site.up()
    assert (site.mnt / "file").read_bytes() == data
    snapshot = site.mount("--snapshot", "before")
    assert (snapshot.path / "file").read_bytes() == data
    snapshot.unmount()
    findings = json.loads(site.admin("dispute", "list", "--json").stdout)["findings"]
    assert [(one["kind"], one["state"]) for one in findings] == [("recovery", "closed")]
    site.admin("snapshot", "delete", "before")
    assert_repairable(site)
    site.assert_no_leak()


def test_recovery_says_what_was_lost_and_returns_to_the_checkpoint(calm: Site) -> None:
    files = {name: pattern(name, MIB) for name in ("same", "changed", "deleted")}
    for name, data in files.items():
        write_synced(calm.mnt / name, data)
    numbers = {name: (calm.mnt / name).stat().st_ino for name in files}
    calm.admin("gc")
    write_synced(calm.mnt / "changed", pattern("later", MIB))
    (calm.mnt / "deleted").unlink()
    write_synced(calm.mnt / "created", pattern("created", MIB))
    created = (calm.mnt / "created").stat().st_ino
    calm.admin("volume", "create", "later", "1M")
    calm.admin("prune")
    lose_lhashd(calm)

    report = recover(calm)
    assert len(report["lost_commits"]) == 2
    changed = inodes(report, "changed")
    assert {numbers["changed"], numbers["deleted"]} < changed and len(changed) == 3
    assert numbers["same"] not in changed and inodes(report, "created") == {created}
    assert len(inodes(report, "created", None)) == 1
    assert len(report["lost_rules"]) == 1
    assert "owner of the new filegroup" in report["lost_rules"][0]
    calm.up()
    assert_repairable(calm)
    calm.restart()
    assert {path.name: path.read_bytes() for path in calm.mnt.iterdir()} == files
    write_synced(calm.mnt / "new", b"new")
    assert (calm.mnt / "new").stat().st_ino >> 32 > created >> 32
    calm.assert_no_leak()


def test_share_made_after_the_checkpoint_is_undone(calm: Site) -> None:
    (calm.mnt / "dir").mkdir()
    write_synced(calm.mnt / "dir" / "file", pattern("file", MIB))
    calm.admin("gc")
    administrator(calm).safius("share", "create", "later", calm.mnt / "dir")
    lose_lhashd(calm)

    assert len(inodes(recover(calm), "changed")) >= 2
    calm.up()
    assert_repairable(calm)
    assert (calm.mnt / "dir" / "file").read_bytes() == pattern("file", MIB)
    calm.assert_no_leak()


def test_what_was_taken_away_stays_away(calm: Site) -> None:
    admin = administrator(calm)
    gone, reader, outsider = (add_user(calm, name, "write") for name in ("gone", "reader", "out"))
    host = add_host(calm, "host")
    admin.trust(host)
    invite = saved(calm, calm.admin("user", "add", "late"))
    calm.admin("volume", "create", "deleted", "1M")
    write_synced(calm.mnt / "file", b"data")
    calm.admin("gc")
    epoch = admin.share("main")["key_epoch"]
    calm.admin("user", "remove", "gone")
    admin.let(reader, "read")
    admin.safius("share", "remove", "main", "out")
    admin.safius("fileserver", "revoke", "host")
    calm.admin("quota", "set", "reader", "1M")
    calm.admin("volume", "delete", "deleted")
    late = join(calm, "late", invite)
    calm.admin("prune")
    lose_lhashd(calm)

    report = recover(calm)
    assert {"'reader' became a reader of 'main'", "'out' lost all access to 'main'",
            "the quota of 'reader' became 1 MiB"} <= set(report["kept_rules"])
    assert len(report["lost_rules"]) == 1 and "'late' was enrolled" in report["lost_rules"][0]
    calm.up()
    assert "was removed" in gone.safius("share", "list", status=1).stderr
    late.safius("share", "list", status=1)
    calm.safius("join", "-p", calm.sandbox.new_path("again"), invite, status=1)
    outsider.safius("share", "list", "main", status=1)
    host.admin("volume", "list", "--as", "admin", status=1)
    assert calm.volumes() == {}
    mount = reader.mount()
    assert (mount.path / "file").read_bytes() == b"data"
    with pytest.raises(OSError):
        write_synced(mount.path / "file", b"other")
    mount.unmount()
    write_synced(calm.mnt / "file", b"next")
    assert admin.share("main")["key_epoch"] > epoch
    add_user(calm, "late", "write")
    assert_repairable(calm)


@pytest.mark.parametrize("is_killed", [False, True], ids=["live", "from-its-log"])
def test_fileserver_from_before_can_neither_free_nor_commit(calm: Site, is_killed: bool) -> None:
    data = pattern("old", 2 * MIB)
    write_synced(calm.mnt / "file", data)
    calm.admin("gc")
    old = calm.mount()
    write_synced(old.path / "file", pattern("lost", 2 * MIB))
    old.process.send(signal.SIGKILL if is_killed else signal.SIGSTOP)
    lose_lhashd(calm)
    recover(calm)
    calm.up()
    if not is_killed:
        old.process.send(signal.SIGCONT)
        wait_until(lambda: "mount again" in old.log(), "the old mount to be cut off")
        with pytest.raises(OSError):
            write_synced(old.path / "file", b"late")
        calm.safius("unmount", old.path, status=None)
        old.process.wait()

    assert_repairable(calm)
    calm.restart()
    assert (calm.mnt / "file").read_bytes() == data
    calm.assert_no_leak()


def test_store_behind_what_was_seen_is_refused(site: Site) -> None:
    write_synced(site.mnt / "file", b"old")
    site.down()
    backup = copy_of(site, site.data)
    write_synced(site.up().mnt / "file", b"new")
    site.down()
    put_back(backup, site.data)
    shutil.rmtree(state_of(site))
    elsewhere = (site.profile / "seen").rename(site.sandbox.new_path("seen"))
    garbled = site.sandbox.new_path("seen")
    garbled.write_bytes(elsewhere.read_bytes()[:-1])

    assert "not a sound `seen` file" in refusal(site, 3, "--seen", garbled)
    assert "--stale-store" in refusal(site, 3, "--seen", elsewhere)
    shutil.copy(elsewhere, site.profile / "seen")
    assert "--stale-store" in refusal(site, 3)
    assert sorted(os.listdir(site.path / "lhashd")) == ["lhashd.conf", "lhashd.key"]
    assert "was seen" in recover(site, "--stale-store")["stale"]
    assert (site.up().mnt / "file").read_bytes() == b"old"
    assert_repairable(site)


def test_running_or_sound_lhashd_is_left_alone(site: Site) -> None:
    write_synced(site.mnt / "file", b"data")
    assert "stop lhashd" in refusal(site, 1)
    site.down()
    assert "--force" in refusal(site, 1)
    assert (site.up().mnt / "file").read_bytes() == b"data"
    site.assert_no_alarm()


def test_damaged_state_is_set_aside_and_its_proofs_are_kept(site: Site) -> None:
    site.admin("dispute", "block", "ab" * 32, "--claim", status=3)
    site.down()
    (state_of(site) / "CURRENT").write_text("damaged")

    old = Path(recover(site)["set_aside"])
    assert (old / "CURRENT").read_text() == "damaged"
    proofs = site.sandbox.new_path("proofs")
    site.up().admin("dispute", "list", "--proofs", proofs)
    assert [path.read_bytes() for path in proofs.iterdir()] == [
        (old / "proofs" / "1.proof").read_bytes()]


@pytest.mark.parametrize("victim", ["recover", "storaged"])
def test_interrupted_recovery_is_run_again(calm: Site, victim: str) -> None:
    data = pattern("old", MIB)
    staged = calm.path / "lhashd" / "state.recovering"
    moments = [staged, staged / "restart" / "ledger", calm.data / "offer", staged / "ledger"]
    write_synced(calm.mnt / "file", data)
    for moment in moments:
        calm.admin("gc")
        write_synced(calm.mnt / "file", pattern("lost", MIB))
        lose_lhashd(calm)
        process = spawn(recover_command(calm), calm.sandbox.new_path("output"))
        while process.running() and not moment.exists():
            os.sched_yield()
        if victim == "storaged":
            calm.kill("storaged")
        else:
            process.send(signal.SIGKILL)
        process.wait()
        assert len(inodes(recover(calm), "changed")) == 1
        calm.up()
        assert_repairable(calm)
        assert (calm.mnt / "file").read_bytes() == data
    calm.assert_no_leak()


def assert_halted(site: Site) -> None:
    assert "lhashd was rolled back" in site.safius("up", site.path, status=None).stderr
    assert not (site.mnt / "file").exists()
    problems = " ".join(site.status(status=3)["problems"])
    assert "lhashd was rolled back" in problems and "safius-admin recover" in problems
    site.admin("volume", "create", "new", "1M", status=3)
    site.admin("accept-loss", "--unproven", status=3)
    assert json.loads(site.admin("dispute", "list", "--json").stdout)["findings"] == []


@pytest.mark.parametrize("witness", ["order", "seal", "rule", "seen"])
def test_rolled_back_lhashd_is_noticed_and_recovered(calm: Site, witness: str) -> None:
    write_synced(calm.mnt / "file", b"old")
    calm.admin("gc")
    calm.down()
    older = copy_of(calm, state_of(calm))
    write_synced(calm.up().mnt / "file", b"new")
    if witness != "seen":
        calm.admin(*{"order": ["snapshot", "create", "now"], "seal": ["prune"],
                     "rule": ["quota", "set", "admin", "1G"]}[witness])
    calm.down()
    if witness != "seen":
        (calm.profile / "seen").unlink()
    latest = copy_of(calm, state_of(calm))
    put_back(older, state_of(calm))
    assert_halted(calm)
    calm.down()
    halted = copy_of(calm, state_of(calm))

    put_back(latest, state_of(calm))
    assert (calm.up().mnt / "file").read_bytes() == b"new"
    assert calm.status()["healthy"]
    calm.down()

    put_back(halted, state_of(calm))
    assert Path(recover(calm)["set_aside"]).is_dir()
    assert (calm.up().mnt / "file").read_bytes() == (b"new" if witness == "order" else b"old")
    assert_repairable(calm)


def test_checkpoint_of_an_unnoticed_rollback_is_recovered(calm: Site) -> None:
    data = pattern("old", MIB)
    write_synced(calm.mnt / "file", data)
    calm.admin("gc")
    calm.down()
    older = copy_of(calm, state_of(calm))
    write_synced(calm.up().mnt / "file", pattern("new", MIB))
    calm.down()
    put_back(older, state_of(calm))
    (calm.profile / "seen").unlink()
    calm.safius("up", calm.path, "--no-mount")
    calm.admin("snapshot", "create", "unaware")
    lose_lhashd(calm)

    assert len(inodes(recover(calm), "changed")) == 1
    calm.up()
    assert_repairable(calm)
    assert (calm.mnt / "file").read_bytes() == data


def test_later_work_does_not_hide_a_rollback(calm: Site) -> None:
    other = calm.new_profile()
    calm.down()
    older = copy_of(calm, state_of(calm))
    calm.up().down()
    seen = (calm.profile / "seen").rename(calm.sandbox.new_path("seen"))
    put_back(older, state_of(calm))
    calm.up()
    for number in range(8):
        write_synced(calm.mnt / "busy", bytes(number))
        calm.volumes()

    shutil.copy(seen, other / "seen")
    assert "lhashd was rolled back" in calm.safius("status", "-p", other, status=3).stderr
    wait_until(lambda: "rolled back" in calm.log("fs"), "the mount to be refused")
    with pytest.raises(OSError):
        write_synced(calm.mnt / "busy", b"more")


def test_unsigned_word_stops_nobody(site: Site) -> None:
    foreign = Site(site.sandbox, mounted=False).up()
    user = add_user(site, "user", "write")
    user.admin("volume", "create", "own", "1M")
    honest = (user.profile / "seen").read_bytes()
    ahead = honest[:56] + b"\xff" + honest[57:]
    for forged in (ahead, (foreign.profile / "seen").read_bytes(), b"", bytes(MIB)):
        (user.profile / "seen").write_bytes(forged)
        assert "being replaced" in user.admin("volume", "list").stderr
        assert user.admin("volume", "list").stderr == ""
    write_synced(site.mnt / "file", b"data")
    site.assert_no_alarm()


def test_many_fileservers_share_one_seen_file(calm: Site) -> None:
    calm.admin("gc")
    command = [*calm.programs.command("safius-admin"), "volume", "create", "-p", calm.profile]
    makers = [spawn([*command, f"v{number}", "1M"], calm.sandbox.new_path("output"))
              for number in range(8)]
    assert [maker.wait() for maker in makers] == [0] * 8
    lose_lhashd(calm)
    assert len(recover(calm)["lost_commits"]) == 8
