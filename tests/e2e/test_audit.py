"""Damage ends in proofs that an outsider can check, and false claims name who made them."""

import errno
import math
from pathlib import Path
from typing import Any

import pytest

from accounts import RECORD_BYTES, assert_proven, copy_of_store, data_blocks, flip, public_keys
from accounts import replace_store, report, verify
from harness import BUILT, Site, pattern, run, wait_until, write_synced
from harness.people import Party, add_user, administrator

MIB = 1 << 20
DATA = pattern("data", 2 * MIB)

before_and_after_pruning = pytest.mark.parametrize("pruned", [False, True],
                                                   ids=["unpruned", "pruned"])


def store_file(site: Site, pruned: bool = False, data: bytes = DATA) -> None:
    """Leaves the mount's caches cold."""
    write_synced(site.mnt / "file", data)
    if pruned:
        site.admin("prune")
    site.restart()


def judged(party: Site | Party, *arguments: object, proofs: Path, status: int = 3) -> list[Any]:
    return list(report(party, *arguments, "--proofs", proofs, status=status)["findings"])


def await_findings(site: Site) -> list[Any]:
    """Waits for a verdict. An audit that starts before storaged does leaves a passing finding."""
    return wait_until(lambda: [finding for finding in site.status(status=None)["findings"]
                               if finding["kind"] != "unresponsive"], "a finding")


def test_audit_of_a_sound_store(site: Site) -> None:
    store_file(site)
    assert site.status()["lhashd"]["last_audit"] is None
    audit = report(site, "audit")
    assert audit["blocks"] > len(DATA) // RECORD_BYTES and audit["bytes"] > len(DATA)
    assert (audit["lost_blocks"], audit["findings"], audit["sampled"]) == (0, [], False)
    assert "none lost" in site.admin("audit").stdout
    site.restart()
    assert site.status()["lhashd"]["last_audit"]
    assert "administrator" in add_user(site, "bob").admin("audit", status=1).stderr


@before_and_after_pruning
def test_flipped_bytes(site: Site, pruned: bool) -> None:
    store_file(site, pruned)
    proofs = site.sandbox.new_path("proofs")
    first, second = data_blocks(site)[3:5]
    for block in (first, second):
        flip(block.pack, block.offset + 5000)
    (asked,) = judged(site, "dispute", "block", first.address, proofs=proofs)
    findings = judged(site, "audit", proofs=proofs)
    assert findings[0] == asked and findings[1]["block"] == second.address and len(findings) == 2
    assert {finding["inode"] for finding in findings} == {(site.mnt / "file").stat().st_ino}
    shown = site.safius("status", "-p", site.profile, status=3).stdout
    assert asked["explanation"] in shown and "accept-loss" in shown
    assert_proven(site, findings, "lost-block", "storaged")


@before_and_after_pruning
def test_deleted_pack_and_its_return(site: Site, pruned: bool) -> None:
    site.config("storaged").set("capacity", "64M")  # for packs of 2 MiB
    site.restart()
    store_file(site, pruned, pattern("long", 8 * MIB))
    site.down()
    blocks = data_blocks(site)
    pack = blocks[len(blocks) // 2].pack
    aside = pack.rename(site.sandbox.new_path("pack"))
    site.up()
    proofs = site.sandbox.new_path("proofs")
    findings = judged(site, "audit", proofs=proofs, status=3)
    lost = [finding for finding in findings if finding["kind"] == "lost-block"]
    assert {block.address for block in blocks if block.pack == pack} <= \
        {finding["block"] for finding in lost}
    assert_proven(site, lost, "lost-block", "storaged")

    aside.rename(pack)
    site.up()
    assert report(site, "audit")["findings"] == []
    assert site.status()["healthy"]
    kept = judged(site, "dispute", "list", proofs=site.sandbox.new_path("proofs"), status=0)
    assert [(one["state"], Path(one["proof"]).is_file()) for one in kept] == \
        [("mended", True)] * len(findings)


@before_and_after_pruning
def test_old_copy_of_the_store(site: Site, pruned: bool) -> None:
    older = copy_of_store(site)
    store_file(site, pruned)
    site.mounted = False
    current = replace_store(site, older)

    (finding,) = site.status(status=3)["findings"]
    assert finding["kind"] == "rollback"
    site.admin("prune", status=3)
    assert not report(site, "usage", status=3)["pruned"]
    audit = report(site, "audit", "--proofs", site.sandbox.new_path("proofs"), status=3)
    assert audit["lost_blocks"] == audit["unrecorded_blocks"] > len(DATA) // RECORD_BYTES
    # A claim has no place in a chain that cannot be followed, so none is signed.
    assert report(site, "dispute", "block", "ab" * 32, "--claim", status=3)["claim"] is None
    assert_proven(site, audit["findings"], "rollback", "storaged")

    replace_store(site, current)
    assert site.status()["findings"] == []
    assert report(site, "audit")["lost_blocks"] == 0


def test_losses_past_the_limit_are_counted(servers: Site) -> None:
    image = servers.sandbox.new_path("image")
    image.write_bytes(pattern("image", 1100 * 4096))
    servers.admin("volume", "import", "disk", image, "--block-size", "4k")
    servers.restart()
    blocks = data_blocks(servers, 4096)
    for block in blocks:
        flip(block.pack, block.offset)
    audit = report(servers, "audit", status=3)
    assert (audit["lost_blocks"], len(audit["findings"])) == (len(blocks), 1024)
    assert audit["unrecorded_blocks"] == len(blocks) - 1024 > 0


def test_failed_read_opens_a_dispute(site: Site) -> None:
    bob = add_user(site, "bob")
    store_file(site)
    block = data_blocks(site)[0]
    flip(block.pack, block.offset)
    with pytest.raises(OSError) as failure:
        (site.mnt / "file").read_bytes()
    assert failure.value.errno == errno.EIO
    (finding,) = await_findings(site)
    assert (finding["kind"], finding["block"]) == ("lost-block", block.address)
    assert not site.status(status=3)["healthy"]
    # Who may not read the share learns that there is damage, and not where.
    assert block.address not in bob.safius("status", status=3).stdout


def test_short_lived_fileserver_opens_its_dispute_before_it_ends(servers: Site) -> None:
    image = servers.sandbox.new_path("image")
    image.write_bytes(DATA)
    servers.admin("volume", "import", "disk", image)
    block = data_blocks(servers, 16384)[7]
    flip(block.pack, block.offset)
    servers.admin("volume", "export", "disk", image, status=3)
    assert [finding["block"] for finding in await_findings(servers)] == [block.address]


def test_fileserver_disputes_a_rollback(servers: Site) -> None:
    older = copy_of_store(servers)
    servers.admin("volume", "create", "disk", "1M")
    replace_store(servers, older)
    servers.admin("volume", "list", status=3)
    findings: list[Any] = wait_until(
        lambda: report(servers, "dispute", "list", status=None)["findings"], "a finding")
    assert [finding["kind"] for finding in findings] == ["rollback"]


def test_sampled_audit(site: Site) -> None:
    site.config("lhashd").set("checkpoint-interval", 0)
    store_file(site)
    audit = report(site, "audit", "--sample", 100)
    owed = audit["owed_chunks"]
    assert audit["chunks"] == 100 and owed == report(site, "audit")["chunks"]
    assert audit["detection_probability"] == pytest.approx({
        name: 1 - math.comb(owed - lost, 100) / math.comb(owed, 100)
        for name, lost in [("one_percent", math.ceil(owed / 100)),
                           ("tenth_of_a_percent", math.ceil(owed / 1000)), ("one_block", 1)]})
    assert "probability" in site.admin("audit", "--sample", 100).stdout
    whole = report(site, "audit", "--sample", 1_000_000)
    assert (whole["chunks"], whole["detection_probability"]["one_block"]) == (owed, 1)

    # A draw that is always the same would never come to every block.
    blocks = data_blocks(site)
    for block in blocks:
        for chunk in range(0, RECORD_BYTES, 4096):
            flip(block.pack, block.offset + chunk)
    wait_until(lambda: len(report(site, "audit", "--sample", 8, status=None)["findings"])
               == len(blocks), "samples to meet every block")


def test_scheduled_audit_finds_damage(servers: Site) -> None:
    mount = servers.mount()
    write_synced(mount.path / "file", DATA)
    mount.unmount()
    block = data_blocks(servers)[1]
    flip(block.pack, block.offset)
    servers.config("lhashd").set("audit-interval", "20ms")
    servers.config("lhashd").set("audit-sample", 200)
    servers.restart()
    assert [finding["block"] for finding in await_findings(servers)] == [block.address]


@before_and_after_pruning
def test_claims(site: Site, pruned: bool) -> None:
    site.config("lhashd").set("checkpoint-interval", 0)
    site.restart()
    bob = add_user(site, "bob", "write")
    (site.mnt / "shared").mkdir()
    (site.mnt / "shared").chmod(0o777)
    mount = bob.mount()
    write_synced(mount.path / "shared" / "kept", pattern("kept", RECORD_BYTES))
    write_synced(mount.path / "shared" / "gone", pattern("gone", RECORD_BYTES))
    kept, freed = (block.address for block in data_blocks(site))
    (mount.path / "shared" / "gone").unlink()
    mount.unmount()
    if pruned:
        site.admin("prune")

    for party in (administrator(site), bob):
        for question in ("block", "charge"):
            answer = report(party, "dispute", question, kept)
            assert (answer["outcome"], answer["charged"]) == ("intact", ["bob"])
            for address in (freed, "AB" * 32):
                assert report(party, "dispute", question, address)["outcome"] == "not-owed"
    assert report(bob, "dispute", "block", kept, "--claim")["claim"] is True
    assert report(site, "dispute", "charge", kept, "--claim")["claim"] is True
    assert report(bob, "dispute", "charge", freed, "--claim")["claim"] is True
    assert report(site, "dispute", "list")["findings"] == []

    proofs = site.sandbox.new_path("proofs")
    findings = [finding for question in [("block", freed), ("block", "ab" * 32), ("charge", kept)]
                for finding in judged(bob, "dispute", *question, "--claim", proofs=proofs)]
    assert len(findings) == 3 and site.status()["healthy"]
    assert_proven(site, findings, "false-claim", "bob")


def test_verify_accepts_nothing_but_a_proof(servers: Site) -> None:
    new_path = servers.sandbox.new_path
    (finding,) = judged(servers, "dispute", "block", "ab" * 32, "--claim", proofs=new_path("dir"))
    keys, proof = public_keys(servers), Path(finding["proof"])
    servers.down()
    command = [*BUILT.command("safius-admin"), "verify"]
    assert finding["explanation"] in run(*command, "--keys", keys, proof).stdout
    assert "--keys" in run(*command, proof, status=2).stderr
    as_windows_saves_it = new_path("keys")
    as_windows_saves_it.write_bytes(keys.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert verify(as_windows_saves_it, proof)["guilty"] == ["admin"]

    sound = proof.read_bytes()
    others = [new_path("absent"), servers.sandbox.path, keys]
    for contents in (b"", sound[:-1], sound + b"\0", sound[:-1] + bytes([sound[-1] ^ 1])):
        others.append(new_path("proof"))
        others[-1].write_bytes(contents)
    others.append(new_path("huge"))
    run("truncate", "--size=1T", others[-1])
    for other in others:
        refusal = verify(keys, other, status=1)
        assert (refusal["valid"], refusal["verdict"], refusal["guilty"]) == (False, None, [])
    for other in (others[0], others[-1], proof, public_keys(Site(servers.sandbox, False).up())):
        assert not verify(other, proof, status=1)["valid"]
