"""One mount's changes to names show at once on another, and each race has one winner."""

import contextlib
import errno
import os
import random
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pytest

import posix_calls
from harness import Site, pattern, sync_path, wait_until, write_synced
from posix_calls import RENAME_EXCHANGE, RENAME_NOREPLACE, assert_all_fail_with, fails_with, opened
from together import repeat_during, together

Mounts = tuple[Path, Path]
ROUNDS = 100


def replace_file_by_directory(directory: Path) -> None:
    (directory / "file").unlink()
    (directory / "file").mkdir()


def point_link_elsewhere(directory: Path) -> None:
    (directory / "link").unlink()
    (directory / "link").symlink_to("other")


CHANGES: list[Callable[[Path], object]] = [
    lambda top: (top / "absent").write_text("new"),
    lambda top: (top / "absent").mkdir(),
    lambda top: (top / "absent").symlink_to("file"),
    lambda top: os.link(top / "file", top / "absent"),
    lambda top: (top / "file").unlink(),
    lambda top: (top / "empty").rmdir(),
    lambda top: (top / "file").rename(top / "absent"),
    lambda top: (top / "file").rename(top / "other"),
    lambda top: (top / "file").rename(top / "empty" / "inner"),
    lambda top: (top / "full").rename(top / "absent"),
    lambda top: (top / "full").rename(top / "empty"),
    lambda top: (top / "full").rename(top / "empty" / "inner"),
    lambda top: posix_calls.rename(top / "file", top / "full", RENAME_EXCHANGE),
    replace_file_by_directory,
    point_link_elsewhere,
]


def look_up_all(top: Path) -> object:
    def look_up(path: Path) -> object:
        try:
            info = path.stat()
            return info.st_ino, info.st_nlink, path.is_file() and path.read_text()
        except OSError as error:
            return errno.errorcode[error.errno]

    names = ("absent", "file", "other", "link", "empty", "full")
    return {name + rest: look_up(top / (name + rest))
            for name in names for rest in ("", "/inner", "/inner/..")}


def list_all(top: Path) -> object:
    return [(os.path.relpath(parent, top), sorted(directories), sorted(files))
            for parent, directories, files in sorted(os.walk(top))]


@pytest.mark.parametrize("view", [look_up_all, list_all])
def test_each_change_of_names_is_seen(mounts: Mounts, view: Callable[[Path], object]) -> None:
    def follow(index: int) -> None:
        here, there = (mount / str(index) for mount in mounts)
        for name in ("empty", "full"):
            (there / name).mkdir()
        for name in ("file", "other", "full/inner"):
            (there / name).write_text(name)
        (there / "link").symlink_to("file")
        look_up_all(here)
        CHANGES[index](there)
        assert (view(here), look_up_all(here)) == (view(there), look_up_all(there)), index

    # A recall of the root would keep the kernel from caching anything under it.
    for index in range(len(CHANGES)):
        (mounts[1] / str(index)).mkdir()
    together(partial(follow, index) for index in range(len(CHANGES)))


def test_a_rewound_listing_shows_the_changes(mounts: Mounts) -> None:
    with opened(mounts[0], os.O_DIRECTORY) as directory:
        names: set[str] = set()
        for number in range(300):
            assert set(os.listdir(directory)) == names
            (mounts[1] / f"file{number}").touch()
            names.add(f"file{number}")
            if number % 3 == 2:
                (mounts[1] / names.pop()).unlink()
            os.utime(mounts[1], (1, 1))


def race(mounts: Mounts, attempt: Callable[[Path, int, int], object]) -> list[list[int]]:
    """Two racers on each mount try each round at once. Returns each round's winners."""
    winners: list[list[int]] = [[] for _ in range(ROUNDS)]
    line = threading.Barrier(4)

    def run_racer(racer: int) -> None:
        try:
            for number in range(ROUNDS):
                line.wait()
                with contextlib.suppress(FileExistsError, FileNotFoundError):
                    attempt(mounts[racer % 2], number, racer)
                    winners[number].append(racer)
        except threading.BrokenBarrierError:
            pass  # Another racer raises the reason.
        except BaseException:
            line.abort()
            raise

    together(partial(run_racer, racer) for racer in range(4))
    return winners


@pytest.mark.parametrize("how", ["O_EXCL", "mkdir", "link", "RENAME_NOREPLACE"])
def test_one_racer_makes_each_name(mounts: Mounts, how: str) -> None:
    def make(mount: Path, number: int, racer: int) -> None:
        path, own = mount / str(number), mount / f"{number}-{racer}"
        if how == "O_EXCL":
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, racer << 6))
        elif how == "mkdir":
            path.mkdir(racer << 6)
        else:
            own.touch(racer << 6)
            os.link(own, path) if how == "link" else posix_calls.rename(own, path, RENAME_NOREPLACE)

    for number, winners in enumerate(race(mounts, make)):
        for mount in mounts:
            assert winners == [(mount / str(number)).stat().st_mode >> 6 & 7]


@pytest.mark.parametrize("how", ["unlink", "rename", "rename to one name",
                                 "RENAME_NOREPLACE to one name"])
def test_one_racer_takes_each_name(mounts: Mounts, how: str) -> None:
    def take(mount: Path, number: int, racer: int) -> None:
        if how == "unlink":
            (mount / str(number)).unlink()
        elif how == "rename":
            (mount / str(number)).rename(mount / f"{number}-{racer}")
        elif how == "rename to one name":
            (mount / str(number)).rename(mount / f"{number}-taken")
        else:
            posix_calls.rename(mount / str(number), mount / f"{number}-taken", RENAME_NOREPLACE)

    for number in range(ROUNDS):
        (mounts[0] / str(number)).touch()
    assert [len(winners) for winners in race(mounts, take)] == [1] * ROUNDS
    assert len(os.listdir(mounts[1])) == (0 if how == "unlink" else ROUNDS)


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("target", ["x", "z"])
def test_a_directory_moved_elsewhere_can_be_moved_on(mounts: Mounts, target: str,
                                                     is_open: bool) -> None:
    here, there = mounts
    for name in ("x/d", "y", "z"):
        (here / name).mkdir(parents=True)
    inode = (here / "x/d").stat().st_ino
    with opened(here / "x/d" if is_open else here, os.O_DIRECTORY) as held:
        (there / "x/d").rename(there / "y/d")
        (here / "y/d").rename(here / target / "e")
        assert [path.name for path in there.glob("*/*")] == ["e"]
        assert (here / target / "e").stat().st_ino == inode
        if is_open:
            assert Path(f"/proc/self/fd/{held}").readlink() == here / target / "e"


def test_a_rename_through_a_moved_directory_shows_in_its_open_handle(mounts: Mounts) -> None:
    here, there = mounts
    for name in ("x/d/old", "y"):
        (here / name).mkdir(parents=True)
    with opened(here / "x/d", os.O_DIRECTORY) as held:
        (there / "x/d").rename(there / "y/d")
        for old, new in (("old", "new"), ("new", "newer")):
            inode = os.stat(old, dir_fd=held).st_ino
            (here / "y/d" / old).rename(here / "y/d" / new)
            assert os.stat(new, dir_fd=held).st_ino == inode
            with fails_with(errno.ENOENT):
                os.stat(old, dir_fd=held)


def test_moved_directories_are_found_while_other_threads_rename(mounts: Mounts) -> None:
    here, there = mounts
    for name in ("y", "p/busy", "q", *(f"x/{number}/inner" for number in range(30))):
        (here / name).mkdir(parents=True)

    def move_and_find() -> None:
        for number in range(30):
            (there / f"x/{number}").rename(there / f"y/{number}")
            (there / f"y/{number}/inner").rename(there / f"x/{number}")
            assert os.listdir(here / f"y/{number}") == os.listdir(here / f"x/{number}") == []

    def keep_renaming() -> None:
        (here / "p/busy").rename(here / "q/busy")
        (here / "q/busy").rename(here / "p/busy")

    repeat_during(move_and_find, [keep_renaming])


def test_a_directory_finds_its_old_parent_inside_itself(mounts: Mounts) -> None:
    here, there = mounts
    (here / "a/b").mkdir(parents=True)
    (here / "a/file").write_text("found")
    with opened(here / "a/b", os.O_DIRECTORY) as held:
        (there / "a/b").rename(there / "b")
        (there / "a").rename(there / "b/a")
        assert Path(f"/proc/self/fd/{held}/a/file").read_text() == "found"
        assert (here / "b/a/file").read_text() == "found"


def test_making_a_name_that_another_mount_has_just_moved_to(mounts: Mounts) -> None:
    here, there = mounts
    (here / "old").touch()
    (there / "old").rename(there / "new")
    with pytest.raises(FileExistsError):
        (here / "new").mkdir()


def test_racers_that_create_without_excl_share_one_file(mounts: Mounts) -> None:
    def write_own_byte(mount: Path, number: int, racer: int) -> None:
        with opened(mount / str(number)) as file:
            os.pwrite(file, b"x", racer)

    assert all(len(winners) == 4 for winners in race(mounts, write_own_byte))
    assert {path.read_bytes() for path in mounts[1].iterdir()} == {b"xxxx"}


def test_a_file_replaced_by_rename_is_always_there_and_whole(mounts: Mounts) -> None:
    latest = [0]
    whole_reads = []

    def save(version: int) -> None:
        (mounts[0] / "draft").write_bytes(version.to_bytes(8, "big") * 3000)
        (mounts[0] / "draft").rename(mounts[0] / "file")
        latest[0] = version

    def read() -> None:
        floor = latest[0]
        try:
            data = (mounts[1] / "file").read_bytes()
        except OSError as error:
            # The file that it opened has been renamed over since.
            assert error.errno == errno.ESTALE
            return
        assert data == data[:8] * 3000 and int.from_bytes(data[:8], "big") >= floor
        whole_reads.append(floor)

    def save_all() -> None:
        for version in range(1, 300):
            save(version)
            read()

    def list_names() -> None:
        assert "file" in os.listdir(mounts[1])

    save(0)
    repeat_during(save_all, [read, list_names])
    assert set(whole_reads) >= set(range(1, 300))


def assert_sound_tree(top: Path, directories: int) -> None:
    """Each directory is reached once, and knows its parent and its number of subdirectories."""
    found = [top, *top.rglob("*")]
    assert len({path.stat().st_ino for path in found}) == len(found) == directories + 1
    for path in found:
        assert path.stat().st_nlink == 2 + len(os.listdir(path))


def test_two_directories_cannot_move_into_each_other(site: Site, mounts: Mounts) -> None:
    def cross(mount: Path, number: int, racer: int) -> None:
        one, other = ("a", "b") if racer % 2 else ("b", "a")
        top = mount / str(number)
        try:
            (top / one).rename(top / other / "deep" / f"{one}{racer}")
        except OSError as error:
            raise FileExistsError() if error.errno == errno.EINVAL else error

    for number in range(ROUNDS):
        for name in "ab":
            (mounts[number % 2] / str(number) / name / "deep").mkdir(parents=True)
    assert [len(winners) for winners in race(mounts, cross)] == [1] * ROUNDS
    for mount in mounts:
        assert_sound_tree(mount, 5 * ROUNDS)
    site.safius("unmount", mounts[1])
    site.assert_no_leak()


def test_random_directory_moves_make_no_loop_and_no_deadlock(site: Site, mounts: Mounts) -> None:
    count = 8
    for number in range(count):
        (mounts[number % 2] / f"d{number}").mkdir()

    def shuffle(mover: int) -> None:
        pick, mount, moves = random.Random(mover), mounts[mover % 2], 0
        while moves < 60:
            paths = [Path(parent) for parent, _, _ in os.walk(mount)]
            source, target = pick.choice(paths), pick.choice(paths)
            try:
                if source != mount:
                    source.rename(target / source.name)
                    moves += source.parent != target
            except OSError as error:
                # The last two are the documented limit for a directory that moves during the call.
                assert error.errno in (errno.ENOENT, errno.EINVAL, errno.ESTALE, errno.ELOOP)

    together(partial(shuffle, mover) for mover in range(4))
    for mount in mounts:
        assert_sound_tree(mount, count)
    site.safius("unmount", mounts[1])
    site.assert_no_leak()
    site.assert_no_alarm()


def stored_blocks(site: Site) -> int:
    return int(site.status()["storaged"]["blocks"])


@pytest.mark.parametrize("ending", ["close", "kill"])
@pytest.mark.parametrize("removal", ["unlink", "rename"])
def test_a_removed_file_lives_here_and_is_stale_there(site: Site, removal: str,
                                                      ending: str) -> None:
    mount = site.mount()
    here, there = mount.path / "file", site.mnt / "file"
    data = pattern("removed", 2 << 20)
    write_synced(there, data)
    (mount.path / "empty").touch()
    near, far = os.open(here, os.O_RDWR), os.open(there, os.O_RDWR)
    assert os.pread(far, 100, 0) == data[:100]

    here.unlink() if removal == "unlink" else (mount.path / "empty").rename(here)
    assert_all_fail_with(errno.ESTALE, lambda: os.pread(far, 100, 0), lambda: os.fstat(far),
                         lambda: os.pwrite(far, b"x", 0), lambda: os.ftruncate(far, 0))
    os.close(far)
    os.pwrite(near, b"more", len(data))
    os.fsync(near)
    site.admin("gc")
    assert site.status()["lhashd"]["orphans"] == 1
    assert os.fstat(near).st_nlink == 0
    assert os.pread(near, 3 << 20, 0) == data + b"more"

    if ending == "close":
        os.close(near)
    else:
        mount.process.kill()
        with fails_with(errno.ENOTCONN):
            os.close(near)
        mount.start()
    sync_path(site.mnt)
    wait_until(lambda: stored_blocks(site) == 2, "only the root and the empty file to be left")
    assert site.status()["lhashd"]["orphans"] == 0
