"""A hold keeps each reference to a block, whoever else stores or frees that block meanwhile."""

from typing import Any

import pytest

from harness import Sandbox, Site, pattern, write_synced
from harness.people import Party, add_user, administrator
from test_accept_loss import accept, blocks_of as addresses_of, spoil
from test_recovery import lose_lhashd, recover
from vandal import assert_clean, blocks_of, report, vandalise

DATA = pattern("checkpointed", 300_000)


@pytest.fixture
def neighbour(sandbox: Sandbox) -> Party:
    """Has only the volume "own". The last checkpoint has `DATA` in the file "file" of main."""
    site = Site(sandbox).up()
    site.config("lhashd").set("checkpoint-interval", "0")
    site.restart()
    user = add_user(site, "neighbour")
    user.admin("volume", "create", "own", "1M")
    write_synced(site.mnt / "file", DATA)
    site.restart()
    site.admin("gc")
    return user


def use(user: Party, step: str, inode: str, block: Any) -> None:
    vandalise(user, step, inode, block["address"], block["size"])


def references(site: Site, block: Any) -> set[tuple[int, int, str]]:
    entry = report(administrator(site), "inspect", "block", block["address"])
    return {(each["inode"], each["count"], each["charged"]) for each in entry["references"]}


def finish_frees(site: Site) -> None:
    mount = site.process("fs")
    site.safius("unmount", site.mnt)
    mount.wait()


def assert_file_is_back(neighbour: Party) -> None:
    """Repairs take the neighbour's references away, and `gc` then drops all that is only held."""
    site = neighbour.site
    for user in (neighbour, administrator(site)):
        user.admin("fsck", "--repair")
    site.admin("gc")
    site.restart()
    assert (site.mnt / "file").read_bytes() == DATA
    assert_clean(administrator(site))
    site.admin("audit")


def test_recovery_gives_every_reference_back(neighbour: Party) -> None:
    site = neighbour.site
    admin = administrator(site)
    inode = (site.mnt / "file").stat().st_ino
    freed_last, never_freed, counted_twice = blocks_of(admin, "main:/file", "record")
    use(admin, "adopt", "main:/file", counted_twice)
    site.admin("gc")
    for block in (freed_last, never_freed):
        use(neighbour, "adopt", "own:", block)
    own = report(neighbour, "inspect", "inode", "own:")["inode"]
    write_synced(site.mnt / "file", pattern("later", len(DATA)))
    finish_frees(site)
    use(neighbour, "free", "own:", freed_last)
    site.admin("prune")
    lose_lhashd(site)

    assert recover(site)["revived_blocks"] == 4  # with the inode's own
    site.up()
    assert references(site, freed_last) == {(inode, 1, "admin")}
    assert references(site, never_freed) == {(inode, 1, "admin"), (own, 1, "neighbour")}
    assert references(site, counted_twice) == {(inode, 2, "admin")}
    assert_file_is_back(neighbour)


def test_reverted_inode_gets_its_references_back(neighbour: Party) -> None:
    site = neighbour.site
    admin = administrator(site)
    shared = [blocks_of(admin, "main:/file", kind)[0] for kind in ("inode", "record")]
    for block in shared:
        use(neighbour, "adopt", "own:", block)
    write_synced(site.mnt / "file", pattern("later", len(DATA)))
    (lost,) = addresses_of(site, site.mnt / "file", "inode")
    finish_frees(site)
    use(neighbour, "free", "own:", shared[0])
    site.down()
    spoil(site, lost)
    site.safius("up", site.path, "--no-mount")

    assert [group["fate"] for group in accept(site)["inodes"]] == ["reverted"]
    assert_file_is_back(neighbour)
