"""Making a share of a tree or a file that is in use."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path
from typing import Callable

import pytest

from harness import (Background, Site, assert_same_tree, empty_directory, pattern, run, spawn,
                     sync_path, wait_until)
from harness.people import add_user

MIB = 1 << 20


def share(site: Site, *arguments: object, status: int = 0) -> str:
    return site.safius("share", *arguments, "-p", site.profile, status=status).stderr


def share_names(site: Site) -> set[str]:
    listed = site.safius("share", "list", "--json", "-p", site.profile).stdout
    return {each["name"] for each in json.loads(listed)["shares"]}


def errno_of(call: Callable[[], object]) -> int:
    with pytest.raises(OSError) as caught:
        call()
    return caught.value.errno


def make_tree(top: Path, directories: int, files: int, size: int) -> None:
    for number in range(directories):
        directory = top / f"d{number}" / "deeper"
        directory.mkdir(parents=True)
        for index in range(files):
            (directory / f"f{index}").write_bytes(pattern((number, index), size))
    os.link(top / "d0" / "deeper" / "f0", top / "d1" / "second name")
    (top / "symlink").symlink_to("d0")


def copy_in(source: Path, target: Path) -> Path:
    run("cp", "-a", source, target)
    return target


def test_no_data_is_stored_again_and_another_writer_frees_it(site: Site) -> None:
    original = site.sandbox.directory("original")
    make_tree(original, 2, 4, 2 * MIB)
    tree = copy_in(original, site.mnt / "tree")
    sync_path(site.mnt)
    stored = sum(pack.st_size for pack in site.pack_stats())

    share(site, "create", "tree", tree)
    assert sum(pack.st_size for pack in site.pack_stats()) < stored + MIB
    assert_same_tree(original, tree)

    bob = add_user(site, "bob")
    share(site, "add", "tree", "bob", "--write")
    mount = bob.mount("--share", "tree")
    assert_same_tree(original, mount.path)
    empty_directory(mount.path)
    mount.unmount()
    assert site.status()["storaged"]["block_bytes"] < MIB

    tree.rmdir()
    sync_path(site.mnt)
    assert share_names(site) == {"main"}
    site.assert_no_alarm()
    site.assert_no_leak()


def test_an_interrupted_move_leaves_the_tree_usable_and_resumes(site: Site) -> None:
    site.config("lhashd").set("lease", "1h")
    # Only then is each commit of the move the end of a step.
    site.config("client").set("commit-interval", "1h")
    site.restart()
    original = site.sandbox.directory("original")
    make_tree(original, 9, 4, 100)
    (original / "held").write_text("held")
    tree = copy_in(original, site.mnt / "tree")
    bob = add_user(site, "bob")
    # This leaves another mount with a lock on one file, and on no directory of the tree.
    holder = site.mount()
    (holder.path / "tree" / "held").stat()
    tree.chmod(tree.stat().st_mode)
    sync_path(site.mnt)
    commits = site.status()["lhashd"]["commits"]

    with holder.process.paused():
        mover = spawn([*site.programs.command("safius"), "share", "create", "tree", tree,
                       "-p", site.profile], site.path / "run" / "mover.log")
        wait_until(lambda: site.status()["lhashd"]["commits"] >= commits + 2,
                   "the top and the directories to move")
        assert mover.kill() == -signal.SIGKILL
    holder.unmount()
    share(site, "add", "tree", "bob", "--read", status=1)
    assert "already becoming" in share(site, "create", "other", tree, status=1)

    assert_same_tree(original, tree)
    for top in (original, tree):
        (top / "d3" / "deeper" / "f1").rename(top / "d4" / "moved")
        (top / "d5" / "deeper").rename(top / "d6" / "moved")
        (top / "d7" / "deeper" / "f2").unlink()
        (top / "d8" / "new").write_text("new")

    share(site, "create", "tree", tree)
    share(site, "add", "tree", "bob", "--read")
    mount = bob.mount("--share", "tree")
    assert_same_tree(original, mount.path, attributes=False)
    assert errno_of(lambda: open(mount.path / "d8" / "new", "a")) == errno.EACCES
    assert errno_of((mount.path / "directory").mkdir) == errno.EACCES
    mount.unmount()
    site.assert_no_leak()


def test_renames_during_the_move_hide_nothing(site: Site) -> None:
    tree = site.mnt / "tree"
    make_tree(tree, 10, 10, 100)
    creating = Background(lambda: share(site, "create", "tree", tree))
    place = {index: index for index in range(10)}
    while not creating.done():
        for index, home in place.items():
            name = "deeper" if home == index else f"guest{index}"
            target = (home + 3) % 10
            new_name = "deeper" if target == index else f"guest{index}"
            try:
                (tree / f"d{home}" / name).rename(tree / f"d{target}" / new_name)
                place[index] = target
            except OSError as error:
                assert error.errno == errno.EXDEV
    creating.result()

    bob = add_user(site, "bob")
    share(site, "add", "tree", "bob", "--read")
    assert_same_tree(tree, bob.mount("--share", "tree").path)


def test_refusals_change_nothing(site: Site) -> None:
    tree = site.mnt / "tree"
    make_tree(tree, 2, 1, 100)
    os.link(tree / "d1" / "deeper" / "f0", site.mnt / "outside")
    assert "hard links" in share(site, "create", "tree", tree, status=1)
    assert "hard links" in share(site, "create", "file", site.mnt / "outside", status=1)
    assert "already the share" in share(site, "create", "root", site.mnt, status=1)
    assert "not in a SAFIUS mount" in share(site, "create", "here", site.path, status=2)
    other = Site(site.sandbox).up()
    (other.mnt / "tree").mkdir()
    assert "another site" in share(site, "create", "there", other.mnt / "tree", status=2)
    assert share_names(site) == {"main"}

    (site.mnt / "outside").unlink()
    share(site, "create", "tree", tree)
    assert "already the share" in share(site, "create", "again", tree, status=1)
    assert "exists" in share(site, "create", "tree", tree / "d0", status=1)


def test_tops_in_their_parent_s_share(site: Site) -> None:
    outer = site.mnt / "outer"
    (outer / "inner").mkdir(parents=True)
    (outer / "inner" / "secret").write_text("secret")
    (outer / "file").write_bytes(pattern("file", MIB))
    (outer / "plain").write_text("plain")
    share(site, "create", "inner", outer / "inner")
    share(site, "create", "file", outer / "file")
    share(site, "create", "outer", outer)

    assert errno_of(lambda: (outer / "plain").rename(outer / "inner" / "plain")) == errno.EXDEV
    assert errno_of(lambda: (outer / "file").rename(site.mnt / "file")) == errno.EXDEV
    assert errno_of(lambda: os.link(outer / "file", outer / "link")) == errno.EXDEV
    assert errno_of(lambda: (outer / "plain").rename(outer / "file")) == errno.EBUSY
    (outer / "place").mkdir()
    for name in ("inner", "file"):
        (outer / name).rename(outer / "place" / name)

    bob = add_user(site, "bob")
    share(site, "add", "outer", "bob", "--write")
    mount = bob.mount("--share", "outer")
    place = mount.path / "place"
    assert sorted(os.listdir(place)) == ["file", "inner"]
    assert errno_of((place / "inner").stat) == errno.EACCES
    assert errno_of((place / "file").read_bytes) == errno.EACCES
    assert errno_of((place / "file").unlink) == errno.EACCES
    (place / "mine").write_text("bob's")

    share(site, "add", "file", "bob", "--read")
    assert (place / "file").read_bytes() == pattern("file", MIB)
    assert errno_of((place / "file").unlink) == errno.EACCES
    share(site, "add", "file", "bob", "--write")
    (place / "file").unlink()
    mount.unmount()
    shutil.rmtree(outer / "place")
    sync_path(site.mnt)
    wait_until(lambda: share_names(site) == {"main", "outer"}, "the inner shares to end")
    site.assert_no_leak()
