"""safius up and safius down, on sites in every state."""

import json
import shutil
import time
from pathlib import Path

import pytest

from harness import (BUILT, Background, Programs, Sandbox, Site, is_mounted, run, spawn, wait_until,
                     write_synced)

PROCESSES = ["storaged", "lhashd", "fs"]


def started_by_up(site: Site) -> list[str]:
    return list(json.loads(site.safius("up", site.path, "--json").stdout)["started"])


def test_up_and_down_may_be_repeated(sandbox: Sandbox) -> None:
    site = Site(sandbox, path=sandbox.path / "new" / "a site #1")
    first = site.safius("up", f"{site.path}/")
    assert str(site.mnt) in first.stdout and first.stderr == ""
    processes = [site.process(name) for name in PROCESSES]
    assert started_by_up(site) == []
    for secret in ("client", "lhashd", "storaged", "run", "client/user.key"):
        assert (site.path / secret).stat().st_mode & 0o077 == 0

    site.down()
    assert [process.wait() for process in processes] == [0, 0, 0] and not is_mounted(site.mnt)
    site.down()
    shutil.rmtree(site.path / "run")
    site.mnt.rmdir()
    site.down()
    assert started_by_up(site) == PROCESSES


@pytest.mark.parametrize("name", PROCESSES)
def test_up_starts_only_what_has_died(site: Site, name: str) -> None:
    write_synced(site.mnt / "file", b"kept")
    # No wait between the two, so the dying process may still hold its lock.
    done = run("sh", "-c", 'kill -9 "$0" && exec "$@"', site.process(name).pid,
               *BUILT.command("safius"), "up", site.path, "--json")
    assert json.loads(done.stdout)["started"] == [name]
    assert (site.mnt / "file").read_bytes() == b"kept"


def test_a_stale_pid_file_means_nothing(servers: Site) -> None:
    servers.down()
    bystander = spawn(["sleep", "1000"], servers.sandbox.new_path("log"))
    for name in PROCESSES:
        (servers.path / "run" / f"{name}.pid").write_text(f"{bystander.pid}\n")
    servers.down()
    assert started_by_up(servers) == PROCESSES and bystander.running()


def test_several_ups_at_once_make_one_site(sandbox: Sandbox) -> None:
    site = Site(sandbox)
    ups = [Background(lambda: site.safius("up", site.path, "--json")) for _ in range(4)]
    reports = [json.loads(up.result().stdout) for up in ups]
    assert sum(report["created"] for report in reports) == 1
    assert sum((report["started"] for report in reports), []) == PROCESSES
    assert site.status()["healthy"]


@pytest.mark.parametrize("sign", [".", "storaged/storaged.key", "client/profile.conf",
                                  "lhashd/state", "run/storaged.log", "run/lhashd.sock", "mnt"])
def test_up_recovers_from_being_killed(sandbox: Sandbox, sign: str) -> None:
    site = Site(sandbox)
    first = spawn([*BUILT.command("safius"), "up", site.path], sandbox.new_path("log"))
    while first.running() and not (site.path / sign).exists():
        time.sleep(0.0005)
    first.kill()
    site.up()
    write_synced(site.mnt / "file", b"data")
    site.assert_no_alarm()
    site.down()


def test_up_leaves_other_directories_alone(sandbox: Sandbox) -> None:
    site = Site(sandbox)
    assert "No such file" in site.safius("down", site.path, status=1).stderr
    (site.path / "client").mkdir(parents=True)
    (site.path / "client" / "notes").write_text("mine")
    for command in ("up", "down"):
        assert "not a site" in site.safius(command, site.path, status=1).stderr
        site.safius(command, site.path / "client" / "notes", status=1)
    assert [path.name for path in site.path.rglob("*")] == ["client", "notes"]


def test_up_does_not_start_over_on_a_site_that_lost_a_file(servers: Site) -> None:
    servers.down()
    state = servers.path / "lhashd" / "state"
    for path, cause in ((servers.config("lhashd").path, "lhashd.conf"), (state, "lhashd did not")):
        aside = path.rename(servers.sandbox.new_path("aside"))
        assert cause in servers.safius("up", servers.path, status=1).stderr
        aside.rename(path)
    assert servers.up().status()["healthy"]


def test_up_gives_the_servers_own_reason(servers: Site) -> None:
    servers.down()
    servers.config("storaged").set("capacity", "plenty")
    error = servers.safius("up", servers.path, status=1).stderr
    assert "storaged did not start" in error and "storaged.conf, line" in error
    assert "'plenty' is not a size" in error
    assert servers.running("lhashd")
    servers.down()
    assert not servers.running("lhashd")


def test_up_gives_up_on_a_server_that_never_answers(servers: Site) -> None:
    with servers.paused("lhashd"):
        error = servers.safius("up", servers.path, "--timeout", "300ms", status=1).stderr
    assert "lhashd runs, but does not answer" in error


def test_up_wants_the_servers_beside_itself(sandbox: Sandbox) -> None:
    alone = sandbox.directory("bin")
    shutil.copy(BUILT.bin / "safius", alone)
    site = Site(sandbox, programs=Programs(alone, BUILT.plugin))
    assert "safius-lhashd' is missing" in site.safius("up", site.path, status=1).stderr
    assert list(site.path.iterdir()) == []

    (alone / "safius").unlink()
    (alone / "safius").symlink_to(BUILT.bin / "safius")
    assert site.up().status()["healthy"]


def test_storage_is_remembered_and_never_shared(sandbox: Sandbox) -> None:
    storage = sandbox.path / 'my "store" #1'
    site = Site(sandbox).up("--storage", storage)
    write_synced(site.mnt / "file", b"kept")
    site.restart()
    site.up("--storage", storage)
    assert list(storage.glob("packs/*.pack")) and not site.data.exists()
    elsewhere = sandbox.new_path("store")
    assert str(storage) in site.safius("up", site.path, "--storage", elsewhere, status=1).stderr
    site.down()

    other = Site(sandbox)
    assert "not empty" in other.safius("up", other.path, "--storage", storage, status=1).stderr
    for url, complaint in (("s3://a/b", "set AWS_ENDPOINT_URL"),
                           ("ftp://a/b", "s3://BUCKET/PREFIX")):
        assert complaint in other.safius("up", other.path, "--storage", url, status=2).stderr
    run("cp", "-aT", site.path, other.path)
    assert "is a copy of" in other.safius("up", other.path, status=1).stderr
    shutil.rmtree(site.path)
    assert (other.up().mnt / "file").read_bytes() == b"kept"


def test_a_moved_or_copied_site_works(site: Site) -> None:
    write_synced(site.mnt / "file", b"kept")
    site.down()
    moved = Site(site.sandbox, path=site.sandbox.path / ("long" * 40))
    copied = Site(site.sandbox)
    site.path.rename(moved.path)
    run("cp", "-a", moved.path, copied.path)
    write_synced(moved.up().mnt / "only here", b"")
    assert [path.read_bytes() for path in copied.up().mnt.iterdir()] == [b"kept"]
    moved.assert_no_alarm()
    copied.assert_no_alarm()


def test_up_warns_of_a_rollback_and_still_mounts(site: Site) -> None:
    site.admin("volume", "create", "old", "1M")
    site.down()
    backup = Path(shutil.copytree(site.data, site.sandbox.new_path("backup")))
    site.up().admin("volume", "create", "new", "1M")
    site.down()
    shutil.rmtree(site.data)
    backup.rename(site.data)

    assert "rolled back" in site.safius("up", site.path).stderr
    assert list(site.mnt.iterdir()) == [] and is_mounted(site.mnt)
    assert not site.status(status=3)["healthy"]
    volumes = json.loads(site.admin("volume", "list", "--json", status=3).stdout)["volumes"]
    assert {volume["name"]: "damage" in volume for volume in volumes} == {"new": True, "old": False}
    site.admin("gc", status=3)
    site.down()


def test_up_says_when_the_data_is_gone(site: Site) -> None:
    site.down()
    for pack in site.packs():
        pack.unlink()
    assert "cannot read the root directory" in site.safius("up", site.path).stderr
    assert is_mounted(site.mnt)
    site.down()
    shutil.rmtree(site.data)
    assert "emptied" in site.safius("up", site.path, status=1).stderr


def test_down_stops_nothing_while_the_mount_is_busy(site: Site) -> None:
    with (site.mnt / "file").open("w"):
        assert "busy" in site.safius("down", site.path, status=1).stderr
        assert started_by_up(site) == []
    site.down()


@pytest.mark.parametrize("unmounted", [False, True])
def test_down_revives_servers_to_commit(site: Site, unmounted: bool) -> None:
    site.config("client").set("commit-interval", "1h")
    site.restart()
    (site.mnt / "file").write_text("not synced")
    site.kill("storaged", "lhashd")
    if unmounted:
        run("umount", "--no-canonicalize", "--internal-only", site.mnt)
    site.down()
    wait_until(lambda: not any(map(site.running, PROCESSES)), "the processes to be collected")
    assert (site.up().mnt / "file").read_text() == "not synced"


def test_down_clears_a_dead_mount(site: Site) -> None:
    site.kill("fs")
    site.down()
    assert not is_mounted(site.mnt)
