"""A site that format 1 wrote opens whole, and a later version of each stored thing is refused.

The archive in tests/formats/1 never changes to suit these tests: users have such sites too.
"""

import json
import os
import shutil
import struct
from pathlib import Path
from typing import Any

import pytest

from harness import SOURCE, Config, Sandbox, Site, pattern, run, write_synced
from harness.people import administrator
from stored_site import describe_tree, describe_volume, stored_user
from vandal import assert_clean, blocks_of, report

LATER = struct.pack(">H", 2)


@pytest.fixture
def stored(sandbox: Sandbox) -> Site:
    """It is down, and takes no checkpoint and no prune by itself."""
    run("tar", "--extract", "--file", SOURCE / "tests" / "formats" / "1" / "site.tar.xz",
        "--directory", sandbox.path)
    return Site(sandbox, path=sandbox.path / "site")


def expected(site: Site, kind: str, state: str) -> Any:
    return json.loads((site.path / "expected.json").read_text())[kind][state]


def verify(site: Site, status: int = 0) -> str:
    (proof,) = (site.path / "proofs").iterdir()
    done = run(*site.programs.command("safius-admin"), "verify", "--json", "--keys",
               site.path / "public-keys", proof, status=status)
    return done.stdout + done.stderr


def assert_whole(site: Site, state: str, *snapshots: str) -> None:
    assert describe_tree(site.mnt) == expected(site, "trees", state)
    assert describe_volume(site.export("volume=disk")) == expected(site, "volumes", "unsealed")
    for name in snapshots:
        mount = site.mount("--snapshot", name)
        assert describe_tree(mount.path) == expected(site, "trees", name)
        mount.unmount()
        volume = describe_volume(site.export("volume=disk", f"snapshot={name}"))
        assert volume == expected(site, "volumes", name)
    assert_clean(administrator(site))
    site.admin("audit")
    site.assert_no_alarm()


def assert_takes_writes(site: Site) -> None:
    data = pattern("new", 300_000)
    for name in ("new", "sparse", "pages/new"):
        write_synced(site.mnt / name, data)
    site.admin("snapshot", "delete", "sealed")
    site.admin("gc")
    site.restart()
    assert {(site.mnt / name).read_bytes() for name in ("new", "sparse", "pages/new")} == {data}
    assert_clean(administrator(site))
    site.admin("audit")


def test_site_opens_whole(stored: Site) -> None:
    (log,) = (stored.profile / "logs").glob("*.log")
    admin = administrator(stored.up())
    assert not log.exists() and "cannot recover" not in stored.log("fs")
    status = stored.status()["lhashd"]
    assert status["orphans"] == 0 and status["sealed_sequence"] > 0

    # So that the comparisons are of something.
    tree = expected(stored, "trees", "live")
    assert {facts["mode"][0] for facts in tree.values()} == set("-dlpscb")
    assert tree["empty"]["links"] == 61 and len(tree["record"]["xattrs"]) == 3
    assert set(tree["acl"]["xattrs"]) == {"system.posix_acl_access", "system.posix_acl_default"}
    assert str(1 << 40) in tree["sparse"]["chunks"]
    assert len(blocks_of(admin, "main:/sparse", "node")) > 4
    assert len(blocks_of(admin, "main:/pages", "record")) > 2
    assert "deleted" in expected(stored, "trees", "sealed").keys() - tree.keys()
    assert (stored.mnt / "record").read_bytes() == pattern("record", 20_000)
    assert admin.share("main")["key_epoch"] == 2
    assert all(block["size"] < 100 for block in blocks_of(admin, "main:/compressed", "record"))
    assert admin.share("disk")["compression"] == "zstd"

    assert_whole(stored, "live", "sealed", "unsealed")
    assert_takes_writes(stored)


def test_users_have_their_keys_and_rights(stored: Site) -> None:
    stored.up()
    ada, bob = stored_user(stored, "ada"), stored_user(stored, "bob")
    rights = {user.name: {share["name"]: share["access"] for share in
                          json.loads(user.safius("share", "list", "--json").stdout)["shares"]}
              for user in (ada, bob)}
    assert rights == {"ada": {"main": "write", "project": "own"},
                      "bob": {"main": "read", "disk": "write"}}
    usage = {user["name"]: user for user in report(administrator(stored), "usage")["users"]}
    assert usage["ada"]["quota"] == 1 << 30

    mount = bob.mount()
    assert (mount.path / "inline").read_bytes() == b"first key epoch\n"
    assert (mount.path / "replaced").read_bytes() == b"second key epoch\n"
    with pytest.raises(PermissionError):
        os.listdir(mount.path / "project")
    with pytest.raises(OSError):
        write_synced(mount.path / "inline", b"bob's")
    mount.unmount()
    volume = describe_volume(stored.export("volume=disk", profile=bob.profile))
    assert volume == expected(stored, "volumes", "unsealed")

    wrong = stored.sandbox.new_path("passphrase")
    wrong.write_text("another\n")
    assert "passphrase" in ada.safius("share", "list", "--passphrase-file", wrong, status=1).stderr
    (ada.profile / "user.key").unlink()
    Config(ada.profile / "profile.conf").set("passphrase-file")
    ada.safius("key", "restore", stored.path / "ada.sheet")
    mount = ada.mount()
    assert describe_tree(mount.path) == expected(stored, "trees", "live")
    write_synced(mount.path / "project" / "own", b"restored")
    assert (stored.mnt / "project" / "own").read_bytes() == b"restored"


def test_proof_verifies(stored: Site) -> None:
    verdict = json.loads(verify(stored))
    assert (verdict["verdict"], verdict["guilty"]) == ("false-claim", ["admin"])
    (proof,) = (stored.path / "proofs").iterdir()
    again = stored.sandbox.new_path("proofs")
    stored.up().admin("dispute", "list", "--proofs", again)
    assert (again / proof.name).read_bytes() == proof.read_bytes()


def test_storaged_is_rebuilt_from_the_packs(stored: Site) -> None:
    for name in ("index", "ledger"):
        shutil.rmtree(stored.data / name)
    (stored.data / "rules").unlink()
    assert_whole(stored.up(), "live", "sealed", "unsealed")
    assert_takes_writes(stored)


def recover(site: Site, status: int) -> str:
    return run(*site.programs.command("safius-admin"), "recover", "--force", "--config",
               site.config("lhashd").path, status=status).stderr


def test_lhashd_is_rebuilt_from_its_checkpoint(stored: Site) -> None:
    shutil.rmtree(stored.path / "lhashd" / "state")
    recover(stored, 0)
    stored.up().admin("fsck", "--repair")
    assert_whole(stored, "unsealed", "sealed")
    assert_takes_writes(stored)


def crc32c(data: bytes) -> int:
    crc = 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82f63b78 * (crc & 1)
    return crc ^ 0xffffffff


def put_row(database: Path, key: bytes, value: bytes) -> None:
    """Adds a LevelDB log with one write, which is later than all others."""
    def sized(data: bytes) -> bytes:
        return bytes([len(data) & 127 | 128, len(data) >> 7]) + data

    record = b"\x01" + struct.pack("<QI", 1 << 40, 1) + b"\x01" + sized(key) + sized(value)
    crc = crc32c(record)
    masked = (crc >> 15 | crc << 17) + 0xa282ead8 & 0xffffffff
    (database / "999999.log").write_bytes(struct.pack("<IH", masked, len(record) - 1) + record)


def replace_once(path: Path, old: bytes, new: bytes) -> None:
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


def advance(path: Path, kind: bytes) -> None:
    replace_once(path, kind + b"\0\1", kind + LATER)


def refusal_to_start(site: Site) -> str:
    return site.safius("up", site.path, status=1).stderr


@pytest.mark.parametrize("key", ["client/user.key", "lhashd/lhashd.key", "storaged/storaged.key"])
def test_later_key_file_is_refused(stored: Site, key: str) -> None:
    replace_once(stored.path / key, b"safius-private-key 1", b"safius-private-key 2")
    refusal = refusal_to_start(stored)
    assert Path(key).name in refusal and "version '2'" in refusal


def test_later_pack_is_refused(stored: Site) -> None:
    pack = stored.packs()[-1]
    advance(pack, b"SPAK")
    held = pack.read_bytes()
    pack.write_bytes(held[:54] + struct.pack(">I", crc32c(held[:54])) + held[58:])
    assert "'SPAK' record has format version 2" in refusal_to_start(stored)


def test_later_state_is_neither_opened_nor_recovered(stored: Site) -> None:
    state = stored.path / "lhashd" / "state"
    put_row(state, b"F", LATER)
    assert f"{state}' has format version 2" in refusal_to_start(stored)
    assert f"{state}' has format version 2" in recover(stored, 1)
    assert sorted(os.listdir(state.parent)) == ["lhashd.conf", "lhashd.key", "state"]


def test_later_ledgers_are_refused(stored: Site) -> None:
    seal = b"SSEL" + LATER + bytes(300)
    head = bytes(80) + struct.pack(">I", len(seal)) + seal
    put_row(stored.data / "ledger", b"S", head)
    assert "'SSEL' record has format version 2" in stored.up().admin("prune", status=1).stderr
    stored.down()
    put_row(stored.path / "lhashd" / "state" / "ledger", b"S", head)
    assert "'SSEL' record has format version 2" in refusal_to_start(stored)


def test_later_proof_and_public_keys_are_refused(stored: Site) -> None:
    (proof,) = (stored.path / "proofs").iterdir()
    sound = proof.read_bytes()
    for kind in (b"SPRF", b"SCLM", b"SSEL", b"SGRT"):
        proof.write_bytes(sound)
        advance(proof, kind)
        assert f"'{kind.decode()}' record has format version 2" in verify(stored, 1)
    replace_once(stored.path / "public-keys", b"safius-public-keys 1", b"safius-public-keys 2")
    assert "format version '2'" in verify(stored, 1)


def test_later_index_log_and_marks_are_named_and_not_used(stored: Site) -> None:
    put_row(stored.data / "index", b"h", LATER)
    (log,) = (stored.profile / "logs").glob("*.log")
    advance(log, b"SLOG")
    before = log.read_bytes()
    stored.safius("up", stored.path, "--no-mount")
    assert "the index has format 2" in stored.log("storaged")
    advance(stored.path / "ada" / "seen", b"SSEN")
    warnings = stored_user(stored, "ada").admin("volume", "list").stderr
    assert "'SSEN' record has format version 2" in warnings
    assert "'SLOG' record has format version 2" in stored.admin("volume", "list").stderr
    assert log.read_bytes() == before
