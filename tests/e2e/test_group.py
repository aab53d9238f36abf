"""Several lhashd on a real etcd, over TLS."""

import json
import shutil
from pathlib import Path
from subprocess import CompletedProcess
from typing import Optional

import pytest

from harness import (BUILT, Background, Sandbox, Site, pattern, run, sync_path, wait_until,
                     write_synced)
from harness.etcd import Etcd, make_certificate
from harness.group import Group
from harness.people import add_user

DATA = pattern("data", 1 << 20)
# So that a leader on a loaded machine keeps its term.
PATIENT: dict[str, object] = {"takeover-time": "20s"}


@pytest.fixture
def etcd(sandbox: Sandbox) -> Etcd:
    """One member is enough where etcd is not made to fail."""
    return Etcd(sandbox, members=1)


def admin_until_it_works(site: Site, *arguments: object) -> str:
    """A starved leader can step down at any time, and a command does not follow it."""
    def attempt() -> Optional["CompletedProcess[str]"]:
        done = site.admin(*arguments, status=None)
        return done if done.returncode in (0, 3) else None

    return wait_until(attempt, f"{arguments} to work").stdout


def log_in(etcd: Etcd) -> list[str]:
    return [key for key in (etcd.control("get", "--prefix", "--keys-only", "safius/") or "").split()
            if "/log/" in key]


def test_each_member_can_do_all_that_one_did(site: Site, etcd: Etcd) -> None:
    write_synced(site.mnt / "before", DATA)
    site.admin("prune")
    assert json.loads(site.admin("group", "--json").stdout)["leader"] is None
    group = Group(site, etcd, settings=PATIENT).form()
    mount = site.mount()
    for number, member in enumerate(reversed(group.members)):
        group.make_leader(member)
        write_synced(mount.path / f"file{number}", DATA[number:])
        admin_until_it_works(site, "prune")
        assert json.loads(admin_until_it_works(site, "audit", "--json"))["findings"] == []

    # An invite has every address.
    user = add_user(site, "secretive", main="read")
    group.await_followers()
    assert group.leader().process.stop() == 0
    group.report()
    assert (user.mount().path / "before").read_bytes() == DATA
    assert "secretive" not in (etcd.control("get", "--prefix", "safius/") or "secretive")
    assert "follower" in site.admin("group").stdout
    for member in group.members:
        if not member.process.running():
            member.start()

    mount.unmount()
    group.dissolve()
    assert etcd.control("get", "--prefix", "safius/") == ""
    for number in range(3):
        assert (site.mnt / f"file{number}").read_bytes() == DATA[number:]
    site.admin("prune")
    site.admin("fsck")
    site.assert_no_alarm()


def test_a_large_commit_passes_and_etcd_stays_small(site: Site, etcd: Etcd) -> None:
    group = Group(site, etcd, settings={**PATIENT, "etcd-log-size": "1M"}).form()
    leader = group.leader()
    away, present = (member for member in group.members if member is not leader)
    assert away.process.stop() == 0
    mount = site.mount("-o", "commit-interval=1h")
    for number in range(15000):  # At 150 bytes each, more than etcd takes at once.
        (mount.path / str(number)).touch()
    sync_path(mount.path)
    admin_until_it_works(site, "prune")
    wait_until(lambda: "is too far behind" in leader.log() + present.log(), "the log to be cut")
    wait_until(lambda: not log_in(etcd), "an empty log")
    wait_until(lambda: etcd.control("get", "--rev", 2, "x", status=None) is None, "a compaction")

    leader.process.kill()
    away.start()
    group.make_leader(away)
    assert "copied the state from" in away.log()
    assert len(list(site.mount().path.iterdir())) == 15000
    admin_until_it_works(site, "prune")
    site.assert_no_alarm()


def test_a_deposed_leader_neither_commits_nor_serves_old_idata(site: Site, etcd: Etcd) -> None:
    write_synced(site.mnt / "file", b"old")
    site.set_lease("3s")
    group = Group(site, etcd, settings=PATIENT).form()
    old = group.leader()
    loyal = site.mount("-o", "commit-interval=1h",
                       profile=site.new_profile({"lhashd": old.address}))
    other = site.mount()
    (loyal.path / "note").write_bytes(b"from the old term")
    with old.process.paused():
        reading = Background((loyal.path / "file").read_bytes)
        flushing = Background(lambda: sync_path(loyal.path))
        write_synced(other.path / "file", b"new")
        write_synced(other.path / "note", b"from the new term")
        assert group.leader() is not old
    # The calls were waiting in its sockets.
    wait_until(lambda: "no longer leads" in old.log(), "it to step down")
    group.await_followers()
    assert not reading.done() and not flushing.done()

    group.make_leader(old)
    assert reading.result() == b"new"
    with pytest.raises(OSError):
        flushing.result()
    assert (loyal.path / "note").read_bytes() == b"from the new term"
    site.assert_no_alarm()


def test_proofs_and_a_restarted_chain_reach_every_member(site: Site, etcd: Etcd) -> None:
    def saved_proofs() -> list[bytes]:
        directory = site.sandbox.directory("proofs")
        admin_until_it_works(site, "dispute", "list", "--proofs", directory)
        return sorted(path.read_bytes() for path in directory.iterdir())

    write_synced(site.mnt / "kept", DATA)
    site.down()
    backup = Path(shutil.copytree(site.data, site.sandbox.new_path("backup")))
    site.up()
    group = Group(site, etcd, settings={"takeover-time": "10m"}).form()
    mount = site.mount()
    write_synced(mount.path / "lost", DATA)
    mount.unmount()
    site.kill("storaged")
    shutil.rmtree(site.data)
    backup.rename(site.data)
    group.start_storaged()
    wait_until(lambda: site.admin("audit", status=None) and saved_proofs(), "a verdict")
    proofs = saved_proofs()

    group.make_leader(group.members[1])
    assert saved_proofs() == proofs
    group.await_followers()
    site.admin("accept-loss")
    # Whichever member restarted the chain, the others must copy its state.
    restarter = group.leader()
    others = [member for member in group.members if member is not restarter]
    wait_until(lambda: all(f", as {restarter.address} has restarted" in each.log()
                           for each in others), "new copies")
    group.make_leader(others[0])
    assert saved_proofs() == proofs
    mount.start()
    assert [path.name for path in mount.path.iterdir()] == ["kept"]
    write_synced(mount.path / "later", DATA)
    mount.unmount()
    admin_until_it_works(site, "gc")

    print("every member's disk is lost")
    group.stop()
    for member in group.members:
        shutil.rmtree(member.state)
    first = group.members[0]
    site.admin("recover", "--config", first.config.path)
    assert "--force" in first.run("--form-group", status=1).stderr
    group.form("--force")
    mount.start()
    assert (mount.path / "later").read_bytes() == DATA


def test_mistakes_are_refused_and_lose_nothing(site: Site, etcd: Etcd) -> None:
    write_synced(site.mnt / "file", DATA)
    group = Group(site, etcd, settings=PATIENT)
    first, second, third = group.members
    assert "--form-group" in first.run(status=1).stderr
    assert "holds no state" in second.run("--form-group", status=1).stderr
    assert "has no TLS" in first.run("--etcd", "http://127.0.0.1:1", status=2).stderr
    assert "fixed port" in first.run("--listen", "127.0.0.1:0", status=2).stderr
    make_certificate(etcd.home, "stranger", "127.0.0.1")
    for options in (["--etcd-ca-file", etcd.home / "stranger.crt"],
                    ["--etcd-cert-file", etcd.home / "stranger.crt",
                     "--etcd-key-file", etcd.home / "stranger.key"]):
        assert "etcd at https://" in first.run("--form-group", *options, status=1).stderr
    shutil.copytree(first.state, site.path / "copy")

    group.form()
    assert "already has a group" in second.run("--form-group", "--state-dir", site.path / "copy",
                                               status=1).stderr
    assert third.process.stop() == 0
    wait_until(lambda: "stop all of them" in third.run("--dissolve-group", status=1).stderr,
               "a refusal")
    alone = run(*BUILT.command("safius-lhashd"), "--config", site.config("lhashd").path,
                "--state-dir", third.state, status=1)
    assert "--dissolve-group" in alone.stderr

    print("a damaged state is set aside")
    (third.state / "CURRENT").write_text("junk")
    third.start()
    group.make_leader(third)
    assert (third.home / "state.old-1" / "CURRENT").read_text() == "junk"

    print("etcd loses everything")
    mount = site.mount()
    write_synced(mount.path / "last", DATA)
    leader = group.leader()
    etcd.control("del", "--prefix", "safius/")
    wait_until(lambda: all("etcd has no group" in member.log() for member in group.members),
               "every member to say so")
    group.stop()
    assert "add --force" in leader.run("--form-group", status=1).stderr
    group.members.sort(key=lambda member: member is not leader)
    group.form("--force")
    group.make_leader(group.members[1])
    assert (site.mount().path / "last").read_bytes() == DATA
    site.assert_no_alarm()
