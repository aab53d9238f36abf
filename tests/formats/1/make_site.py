#!/usr/bin/python3
"""Makes site.tar.xz beside this file, with the programs in SAFIUS_BUILD. It needs root.

Once format 1 is released, neither this script nor the archive changes.
"""

import contextlib
import json
import os
import shutil
import socket
import stat
import sys
import tarfile
from pathlib import Path
from typing import Any, Optional

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "e2e"))

from harness import (BUILD, SOURCE, Config, Sandbox, Site, pattern, run, spawn,  # noqa: E402
                     sync_path, wait_until, write_synced)
from harness.people import Party, administrator, saved  # noqa: E402
from stored_site import describe_tree, describe_volume, stored_user  # noqa: E402

HOST = "test-host"
SCRATCH = Path("/run")
WARNING = "A TEST KEY, published with SAFIUS's tests. It protects nothing.\n"
INTENT_RECORD = 5
LINK_HEADER = b"\xf5SRC\x02"


def enrol(site: Site, name: str, passphrase: Optional[str] = None) -> Party:
    user = stored_user(site, name)
    locking: list[object] = []
    if passphrase:
        (site.path / f"{name}.passphrase").write_text(passphrase + "\n")
        locking = ["--passphrase-file", site.path / f"{name}.passphrase"]
    user.safius("join", saved(site, site.admin("user", "add", name)), *locking)
    config = Config(user.profile / "profile.conf")
    for server in ("storaged", "lhashd"):
        config.set(server, f"unix:../run/{server}.sock")
    if passphrase:
        config.set("passphrase-file", f"../{name}.passphrase")
    return user


def make_files(root: Path) -> None:
    (root / "empty").touch()
    (root / "inline").write_bytes(b"first key epoch\n")
    (root / "record").write_bytes(pattern("record", 20_000))
    (root / "replaced").write_bytes(pattern("replaced", 9_000))
    (root / "deleted").write_bytes(b"only a snapshot has this\n")
    (root / os.fsdecode(b"any \xff\n\xc3\xa9 name")).touch()
    with (root / "sparse").open("wb") as file:
        for offset in (0, 20 << 20, 3 << 30, 1 << 40):
            os.pwrite(file.fileno(), pattern(offset, 100), offset)
        file.truncate(1 << 41)

    (root / "symlink").symlink_to("inline")
    os.mkfifo(root / "fifo")
    os.mknod(root / "socket", stat.S_IFSOCK | 0o600)
    os.mknod(root / "character", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.mknod(root / "block", stat.S_IFBLK | 0o600, os.makedev(259, 70_000))

    (root / "pages").mkdir()
    for number in range(60):
        os.link(root / "empty", root / "pages" / f"{number:0200}")
    (root / "acl" / "inner").mkdir(parents=True)
    run("setfacl", "--modify", "user:42:rwx,default:group:43:rx", root / "acl")
    (root / "acl" / "inherits").touch()
    (root / "acl" / "inner").chmod(0o3770)
    for space in ("user", "trusted", "security"):
        os.setxattr(root / "record", f"{space}.note", b"\0" + space.encode())
    os.chown(root / "record", 1234, 5678)
    (root / "record").chmod(0o4751)
    os.utime(root / "record", ns=(-1, 4_102_444_800_123_456_789))

    (root / "project").mkdir()
    (root / "project" / "moved").write_bytes(pattern("moved", 9_000))
    sync_path(root)


def write_volume(site: Site, *offsets: int) -> dict[str, Any]:
    export = site.export("volume=disk")
    with export.connect() as handle:
        for offset in offsets:
            handle.pwrite(pattern((offsets, offset), 1000), offset)
        handle.flush()
    return describe_volume(export)


def prove_false_claim(site: Site) -> None:
    inspected = json.loads(site.admin("inspect", "inode", "main:/record", "--json").stdout)
    site.admin("dispute", "charge", inspected["blocks"][-1]["address"], "--claim",
               "--proofs", site.path / "proofs", status=3)
    (site.path / "public-keys").write_text(site.admin("keys").stdout)


def record_types(log: Path) -> list[int]:
    types, rest = [], log.read_bytes()[22 + 16:]
    while rest:
        types.append(rest[0])
        rest = rest[9 + int.from_bytes(rest[1:5], "big"):]
    return types


def kill_mount_within_a_commit(site: Site) -> dict[str, Any]:
    """Leaves an orphan, and stores that no commit keeps. Returns the tree as last committed."""
    site.restart()
    (site.mnt / "orphan").write_bytes(b"open, with no name\n")
    orphan = os.open(site.mnt / "orphan", os.O_RDONLY)
    (site.mnt / "orphan").unlink()
    write_synced(site.mnt / "last", b"after the last checkpoint\n")
    sync_path(site.mnt)
    committed = describe_tree(site.mnt)

    (site.mnt / "uncommitted").write_bytes(pattern("uncommitted", 9_000))
    (log,) = (site.profile / "logs").glob("*.log")
    intents = record_types(log).count(INTENT_RECORD)
    links = site.packs()[-1].read_bytes().count(LINK_HEADER)
    site.process("lhashd").stop()
    syncing = spawn(["sync", site.mnt / "uncommitted"], site.sandbox.new_path("output"))
    wait_until(lambda: record_types(log).count(INTENT_RECORD) > intents, "the intent")
    wait_until(lambda: site.packs()[-1].read_bytes().count(LINK_HEADER) > links, "a grant")
    site.kill("fs")
    syncing.wait()
    with contextlib.suppress(OSError):
        os.close(orphan)
    site.process("storaged").stop()
    run("umount", "--lazy", "--no-canonicalize", site.mnt)
    return committed


def fill(site: Site) -> dict[str, Any]:
    """Returns what a reader is to find."""
    admin = administrator(site)
    for schedule in ("checkpoint-interval", "prune-interval"):
        site.config("lhashd").set(schedule, "0")
    site.config("client").set("commit-interval", "1h")
    site.restart()
    ada, bob = enrol(site, "ada", "test passphrase"), enrol(site, "bob")
    (site.path / "ada.sheet").write_text(ada.safius("key", "backup").stdout)
    admin.let(ada, "write")
    admin.let(bob, "read")
    site.admin("quota", "set", "ada", "1G")
    make_files(site.mnt)
    mount = ada.mount()
    ada.safius("share", "create", "project", mount.path / "project")
    (mount.path / "project" / "own").write_bytes(b"ada's\n")
    mount.unmount()
    ada.let(admin, "read", "project")
    site.admin("volume", "create", "disk", "2M", "--block-size", "4k")
    admin.let(bob, "write", "disk")
    volumes = {"sealed": write_volume(site, 0, (2 << 20) - 1000)}
    trees = {"sealed": describe_tree(site.mnt)}
    site.admin("snapshot", "create", "sealed")

    admin.safius("share", "rotate", "main")
    admin.safius("share", "compress", "main", "zstd")
    write_synced(site.mnt / "compressed", b"compressed\n" * 11_916)
    admin.safius("share", "compress", "main", "none")
    admin.safius("share", "compress", "disk", "zstd")
    (site.mnt / "deleted").unlink()
    write_synced(site.mnt / "replaced", b"second key epoch\n")
    site.restart()
    site.admin("gc")
    site.admin("prune")

    write_synced(site.mnt / "unsealed", b"after the seal\n")
    volumes["unsealed"] = write_volume(site, 0, 1 << 20)
    trees["unsealed"] = describe_tree(site.mnt)
    prove_false_claim(site)
    site.admin("snapshot", "create", "unsealed")
    trees["live"] = kill_mount_within_a_commit(site)
    return {"trees": trees, "volumes": volumes}


def neutral(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uname = member.gname = "root"
    member.mtime = 0
    return member


def pack(site: Site) -> None:
    shutil.rmtree(site.path / "run")
    (site.path / "run").mkdir()
    (site.path / "README").write_text("Every key, passphrase and sheet here is only for tests.\n")
    for key in site.path.rglob("*.key"):
        key.write_text(f"# {WARNING}{key.read_text()}")
    for path in site.path.rglob("*"):
        held = path.read_bytes() if path.is_file() else b""
        assert bytes(SOURCE) not in held and bytes(BUILD) not in held, path
    with tarfile.open(HERE / "site.tar.xz", "w:xz", format=tarfile.GNU_FORMAT) as archive:
        archive.add(site.path, "site", filter=neutral)


def main() -> None:
    if os.getpid() != 1:
        # Labels and logs then show no name, path or process of this machine.
        os.execvp("unshare", ["unshare", "--mount", "--uts", "--net", "--pid", "--fork",
                              "--mount-proc", sys.executable, "-B", __file__])
    socket.sethostname(HOST)
    os.umask(0o022)
    run("mount", "-t", "tmpfs", "scratch", SCRATCH)
    sandbox = Sandbox(600, SCRATCH)
    try:
        site = Site(sandbox, path=SCRATCH / "test-site").up()
        expected = fill(site)
        (site.path / "expected.json").write_text(json.dumps(expected, indent=1, sort_keys=True))
        pack(site)
    finally:
        problems = sandbox.close()
    assert problems == [], problems


if __name__ == "__main__":
    main()
