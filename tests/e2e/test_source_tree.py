"""A real source tree survives a restart, and the servers learn nothing of it."""

import os
from pathlib import Path

import pytest

from harness import Site, assert_same_tree, run, write_synced

TREE = Path("/usr/include")


def telltales() -> set[bytes]:
    """The names in the tree, and a piece of each file, where too long to occur by chance."""
    found = set()
    for path in TREE.rglob("*"):
        found.add(os.fsencode(path.name))
        if path.is_file():
            lines = path.read_bytes().splitlines()
            # Identifiers are left out, since servers' own messages could hold one.
            found.update([line[:40] for line in lines if line.startswith(b"#define ")][:1])
    return {text for text in found if len(text) >= 10 and b"." in text or len(text) >= 24}


def files_that_hold(needles: set[bytes], directories: list[Path], scratch: Path) -> list[str]:
    scratch.write_bytes(b"\n".join(needles) + b"\n")
    done = run("grep", "--recursive", "--files-with-matches", "--fixed-strings", "--file", scratch,
               *directories, status=None)
    assert done.returncode in (0, 1), done.stderr
    return done.stdout.splitlines()


@pytest.mark.timeout(1400)
def test_tree_survives_a_restart_and_stays_secret(site: Site) -> None:
    run("cp", "--archive", TREE, site.mnt / "include")
    site.restart()
    assert_same_tree(TREE, site.mnt / "include")
    site.assert_no_alarm()
    site.down()

    needles = telltales()
    scratch = site.sandbox.new_path("needles")
    assert len(needles) > 1000
    assert files_that_hold(needles, [TREE / "linux"], scratch), "the search finds nothing at all"
    # The site holds both servers' files, every log, and the fileserver's local log.
    assert files_that_hold(needles, [site.path], scratch) == []

    site.up()
    site.assert_no_leak()


def test_link_targets_attributes_and_volumes_stay_secret(site: Site) -> None:
    secret = b"attack-at-dawn-by-the-north-gate"
    write_synced(site.mnt / "small", secret)
    write_synced(site.mnt / "large", secret * 100_000)
    (site.mnt / secret.decode()).mkdir()
    (site.mnt / "link").symlink_to(secret.decode())
    os.setxattr(site.mnt / "small", b"user." + secret, secret)
    site.admin("volume", "create", "disk", "8M")
    export = site.export("volume=disk")
    with export.connect() as handle:
        handle.pwrite(secret * 100_000, 12345)
    export.stop()
    site.down()

    assert files_that_hold({secret}, [site.path], site.sandbox.new_path("needles")) == []
    # Equal plaintext must not give equal ciphertext.
    packed = b"".join(pack.read_bytes() for pack in site.packs())
    middle = len(packed) // 4
    assert max(packed.count(packed[at:at + 512]) for at in (middle, 3 * middle)) == 1
