"""Pruning while writes go on and servers are killed. Nobody is blamed, and nothing is lost."""

import contextlib
import json
import os

import pytest

from accounts import report
from harness import Background, Site, pattern, wait_until, write_synced
from harness.people import add_user
from writers import FileWriter

MIB = 1 << 20


def assert_nobody_blamed(site: Site) -> None:
    assert report(site, "audit")["lost_blocks"] == 0
    site.assert_no_alarm()
    for finding in report(site, "dispute", "list")["findings"]:
        assert (finding["kind"], finding["state"]) == ("unresponsive", "mended")


def test_prune_drops_the_signatures_and_keeps_the_ledger(site: Site) -> None:
    site.config("lhashd").set("checkpoint-interval", 0)
    for number in range(20):
        write_synced(site.mnt / "file", pattern(number, 5000))
    site.mounted = False
    site.restart()

    first = report(site, "prune")
    assert first["signatures_before"] >= 60 and first["signatures_after"] <= 2
    assert first["bytes_after"] < first["bytes_before"] / 20
    site.restart()
    status = site.status()
    assert status["lhashd"]["sealed_sequence"] == first["sequence"]
    assert status["storaged"]["sequence"] == first["sequence"]
    assert status["lhashd"]["signatures"] == first["signatures_after"]
    assert status["lhashd"]["last_prune"]
    assert first["root"] in site.admin("prune").stdout

    mount = site.mount()
    assert (mount.path / "file").read_bytes() == pattern(19, 5000)
    write_synced(mount.path / "file", b"changed")
    assert report(site, "prune")["root"] != first["root"]
    assert "administrator" in add_user(site, "bob").admin("prune", status=1).stderr


def test_prunes_and_audits_under_load(site: Site) -> None:
    writer = FileWriter(site.mnt)
    writer.start()
    sequences = []
    for _ in range(4):
        writer.wait_for_syncs(2)
        sequences.append(report(site, "prune")["sequence"])
        assert report(site, "audit")["findings"] == []
    writer.stop()
    assert sequences == sorted(set(sequences))
    site.restart()
    writer.verify()
    assert report(site, "dispute", "list")["findings"] == []
    site.assert_no_leak()


@pytest.mark.parametrize("victims", ["storaged", "lhashd", "storaged+lhashd+fs"])
def test_kills_during_scheduled_prunes_and_audits(site: Site, victims: str) -> None:
    site.config("lhashd").set("prune-interval", "1ms")
    site.config("lhashd").set("audit-interval", "50ms")
    site.restart()
    writer = FileWriter(site.mnt)
    writer.start()
    for _ in range(5):
        writer.wait_for_syncs(2)
        asked = Background(lambda: site.admin("prune", status=None))
        writer.wait_for_syncs(1)
        site.kill(*victims.split("+"))
        if "fs" in victims:
            writer.wait_until_broken()
        site.up()
        assert asked.result().returncode in (0, 1)
        if "fs" in victims:
            writer.verify()
            writer.start()
    writer.wait_for_syncs(1)
    writer.stop()
    written = site.status(None, patient=True)["storaged"]["sequence"]
    wait_until(lambda: site.status(None, patient=True)["lhashd"]["sealed_sequence"] >= written,
               "a prune")
    site.restart()
    writer.verify()
    assert_nobody_blamed(site)


def test_prune_picks_up_grants_that_were_withheld(servers: Site) -> None:
    def storaged_bytes() -> int:
        done = servers.safius("status", "-p", servers.profile, "--json", "--timeout=1s", status=1)
        return json.loads(done.stdout)["storaged"]["block_bytes"] or 0

    servers.set_lease("1h")
    mount = servers.mount(profile=servers.new_profile())
    file = os.open(mount.path / "file", os.O_CREAT | os.O_WRONLY)
    os.write(file, b"first")
    os.fsync(file)
    with servers.paused("lhashd"):
        writing = Background(lambda: os.write(file, pattern("withheld", 4 * MIB)))
        wait_until(lambda: storaged_bytes() >= MIB // 2, "a grant")
        mount.process.kill()
        servers.kill("lhashd")
    wait_until(writing.done, "the write to end")
    with contextlib.suppress(OSError):
        os.close(file)
    servers.up()

    granted = servers.status()["storaged"]["sequence"]
    assert report(servers, "prune")["sequence"] >= granted
    assert report(servers, "usage")["users"][0]["bytes"] >= MIB // 2
    assert_nobody_blamed(servers)


def test_an_outage_is_recorded_and_passes(servers: Site) -> None:
    servers.kill("storaged")
    for command in ("prune", "audit", "usage"):
        assert "storage" in servers.admin(command, status=1).stderr
    (finding,) = report(servers, "dispute", "chain", status=1)["findings"]
    assert (finding["kind"], finding["guilty"], finding["has_proof"]) == ("unresponsive", [], False)
    assert servers.status(status=1)["findings"] == [finding]
    servers.up()
    assert servers.status()["findings"] == []
    assert_nobody_blamed(servers)
