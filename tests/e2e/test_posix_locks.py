"""flock and fcntl locks, within one mount and between two."""

import errno
import fcntl
import os
import signal
import sys
from fcntl import F_GETLK, F_OFD_SETLK, F_OFD_SETLKW, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK
from pathlib import Path

import pytest

from harness import Background, Site, spawn, wait_until
from posix_calls import as_user, fails_with, lock, opened


@pytest.fixture(params=["one mount", "two mounts"])
def paths(request: pytest.FixtureRequest, site: Site) -> tuple[Path, Path]:
    """Two ways to one file."""
    (site.mnt / "file").touch()
    other = site.mnt if request.param == "one mount" else site.mount().path
    return site.mnt / "file", other / "file"


def conflict_for_another_process(path: Path, start: int = 0) -> tuple[int, ...]:
    return as_user(0, path.parent, lambda: lock(os.open(path, os.O_RDWR), F_GETLK, F_WRLCK, start))


def test_fcntl_locks_cover_ranges_and_end_with_any_close(paths: tuple[Path, Path]) -> None:
    with opened(paths[0]) as file:
        lock(file, F_SETLK, F_WRLCK, 10, 20)
        lock(file, F_SETLK, F_UNLCK, 10, 5)
        pid = os.getpid() if paths[0] == paths[1] else 0
        assert conflict_for_another_process(paths[1]) == (F_WRLCK, 15, 15, pid)
        assert conflict_for_another_process(paths[1], 30)[0] == F_UNLCK
        paths[0].read_bytes()
        assert conflict_for_another_process(paths[1])[0] == F_UNLCK


def test_open_file_locks_end_with_the_last_close(paths: tuple[Path, Path]) -> None:
    with opened(paths[1]) as second:
        with opened(paths[0]) as first:
            lock(first, F_OFD_SETLK, F_RDLCK)
            lock(second, F_OFD_SETLK, F_RDLCK)
            os.close(os.dup(first))
            with fails_with(errno.EAGAIN):
                lock(second, F_OFD_SETLK, F_WRLCK)
            waiter = Background(lambda: lock(second, F_OFD_SETLKW, F_WRLCK))
        waiter.result()


def test_flock_excludes_and_is_apart_from_fcntl(paths: tuple[Path, Path]) -> None:
    with opened(paths[1]) as second:
        with opened(paths[0]) as first:
            fcntl.flock(first, fcntl.LOCK_EX)
            with fails_with(errno.EAGAIN):
                fcntl.flock(second, fcntl.LOCK_SH | fcntl.LOCK_NB)
            lock(second, F_SETLK, F_WRLCK)
            waiter = Background(lambda: fcntl.flock(second, fcntl.LOCK_EX))
        waiter.result()


def test_two_flock_readers_can_both_upgrade(paths: tuple[Path, Path]) -> None:
    def upgrade(file: int) -> bool:
        fcntl.flock(file, fcntl.LOCK_EX)
        fcntl.flock(file, fcntl.LOCK_UN)
        return True

    with opened(paths[0]) as first, opened(paths[1]) as second:
        fcntl.flock(first, fcntl.LOCK_SH)
        fcntl.flock(second, fcntl.LOCK_SH)
        upgrades = [Background(lambda: upgrade(first)), Background(lambda: upgrade(second))]
        assert all(each.result() for each in upgrades)


def test_waiters_do_not_starve_the_mount(site: Site) -> None:
    def take_turn() -> None:
        with opened(site.mnt / "file") as file:
            arrived.append(file)
            fcntl.flock(file, fcntl.LOCK_EX)

    arrived: list[int] = []
    with opened(site.mnt / "file") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        waiters = [Background(take_turn) for _ in range(100)]
        wait_until(lambda: len(arrived) == len(waiters), "every waiter to open the file")
        (site.mnt / "other").write_text("served")
        assert not any(waiter.done() for waiter in waiters)
    for waiter in waiters:
        waiter.result()


def test_a_signal_ends_a_wait_for_a_lock(site: Site) -> None:
    program = """if True:
        import fcntl, os, signal, sys
        file = open(sys.argv[1], "w")
        signal.signal(signal.SIGALRM, lambda *_: os._exit(7))
        signal.setitimer(signal.ITIMER_REAL, 0.3, 0.3)
        fcntl.lockf(file, fcntl.LOCK_EX)"""
    with opened(site.mnt / "file") as holder:
        lock(holder, F_SETLK, F_WRLCK)
        waiter = spawn([sys.executable, "-c", program, site.mnt / "file"], site.sandbox.path / "w")
        assert waiter.wait() == 7
    assert conflict_for_another_process(site.mnt / "file")[0] == F_UNLCK


def test_a_killed_process_loses_its_locks(site: Site) -> None:
    program = """if True:
        import fcntl, signal, sys
        file = open(sys.argv[1], "w")
        fcntl.lockf(file, fcntl.LOCK_EX)
        signal.pause()"""
    (site.mnt / "file").touch()
    holder = spawn([sys.executable, "-c", program, site.mnt / "file"], site.sandbox.path / "h")
    wait_until(lambda: conflict_for_another_process(site.mnt / "file")[0] == F_WRLCK, "the lock")
    assert holder.kill() == -signal.SIGKILL
    assert conflict_for_another_process(site.mnt / "file")[0] == F_UNLCK
