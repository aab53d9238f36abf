"""flock and fcntl locks between processes on different mounts."""

import ctypes
import errno
import fcntl
import os
from collections.abc import Callable
from pathlib import Path

import pytest

from agent import HARMLESS_SIGNAL, Agent
from harness import Site, wait_until
from posix_calls import FLOCK, fails_with, lock

Mounts = tuple[Path, Path]
Lock = Callable[[int, int], object]
both_kinds = pytest.mark.parametrize("take", [fcntl.flock, fcntl.lockf], ids=["flock", "fcntl"])


def opener(site: Site, mount: Path, name: str = "file") -> tuple[Agent, int]:
    agent = Agent(site.sandbox)
    return agent, agent.call(os.open, mount / name, os.O_RDWR | os.O_CREAT)


def is_free(take: Lock, agent: Agent, file: int) -> bool:
    try:
        agent.call(take, file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    agent.call(take, file, fcntl.LOCK_UN)
    return True


@both_kinds
def test_sharers_admit_each_other_and_hold_up_a_writer(site: Site, mounts: Mounts,
                                                       take: Lock) -> None:
    sharers = [opener(site, mount) for mount in mounts]
    for agent, file in sharers:
        agent.call(take, file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    writer, own = opener(site, mounts[1])
    writer.block_in(take, own, fcntl.LOCK_EX)
    for agent, file in reversed(sharers):
        writer.assert_waiting()
        agent.call(take, file, fcntl.LOCK_UN)
    writer.result()
    for agent, file in sharers:
        with fails_with(errno.EAGAIN):
            agent.call(take, file, fcntl.LOCK_SH | fcntl.LOCK_NB)


def test_fcntl_locks_conflict_only_where_they_overlap(site: Site, mounts: Mounts) -> None:
    (one, first), (other, second) = (opener(site, mount) for mount in mounts)
    one.call(lock, first, fcntl.F_SETLK, fcntl.F_WRLCK, 10, 20)
    one.call(lock, first, fcntl.F_SETLK, fcntl.F_UNLCK, 15, 5)
    for start, length in ((0, 10), (15, 5), (30, 0)):
        other.call(lock, second, fcntl.F_SETLK, fcntl.F_WRLCK, start, length)
    conflict = other.call(lock, second, fcntl.F_GETLK, fcntl.F_RDLCK, 19, 2)
    assert conflict == (fcntl.F_WRLCK, 20, 10, 0)
    with fails_with(errno.EAGAIN):
        other.call(lock, second, fcntl.F_SETLK, fcntl.F_RDLCK, 14, 1)


@both_kinds
@pytest.mark.parametrize("ending", ["close", "exit", "kill", "death of the mount"])
def test_a_waiter_gets_the_lock_when_its_holder_goes(site: Site, take: Lock, ending: str) -> None:
    mount = site.mount()
    (holder, held), (waiter, wanted) = opener(site, mount.path), opener(site, site.mnt)
    holder.call(take, held, fcntl.LOCK_EX)
    waiter.block_in(take, wanted, fcntl.LOCK_EX)
    if ending == "close":
        holder.call(os.close, held)
    elif ending == "exit":
        holder.start(os._exit, 0)
    else:
        (holder.process if ending == "kill" else mount.process).kill()
    waiter.result()
    assert not is_free(take, *opener(site, site.mnt))


def wait_once(take: str, file: int) -> str:
    """Python would try again after EINTR."""
    libc = ctypes.CDLL(None, use_errno=True)
    whole = ctypes.create_string_buffer(FLOCK.pack(fcntl.F_WRLCK, 0, 0, 0, 0))
    result = (libc.flock(file, fcntl.LOCK_EX) if take == "flock" else
              libc.fcntl(file, fcntl.F_SETLKW, whole))
    return "locked" if result == 0 else errno.errorcode[ctypes.get_errno()]


@both_kinds
def test_a_signal_ends_the_wait_and_leaves_no_lock(site: Site, mounts: Mounts, take: Lock) -> None:
    def is_interrupted() -> bool:
        waiter.process.send(HARMLESS_SIGNAL)
        return waiter.done()

    (holder, held), (waiter, wanted) = (opener(site, mount) for mount in mounts)
    holder.call(take, held, fcntl.LOCK_EX)
    waiter.block_in(wait_once, take.__name__, wanted)
    # One signal could arrive before the call begins.
    wait_until(is_interrupted, "the wait to end")
    assert waiter.result() == "EINTR"
    holder.call(take, held, fcntl.LOCK_UN)
    assert is_free(take, holder, held)


def test_a_circle_of_waiters_gives_edeadlk(site: Site, mounts: Mounts) -> None:
    agents = [Agent(site.sandbox) for _ in mounts]
    files = [[agent.call(os.open, mount / name, os.O_RDWR | os.O_CREAT) for name in "ab"]
             for agent, mount in zip(agents, mounts)]
    for index, agent in enumerate(agents):
        agent.call(fcntl.lockf, files[index][index], fcntl.LOCK_EX)
    for index, agent in enumerate(agents):
        agent.start(fcntl.lockf, files[index][1 - index], fcntl.LOCK_EX)
    refused = wait_until(lambda: [agent for agent in agents if agent.done()], "a refusal")[0]
    with fails_with(errno.EDEADLK):
        refused.result()
    refused.process.kill()
    for agent in agents:
        assert agent is refused or agent.result() is None


def count_up(take: Lock, file: int, times: int) -> None:
    for _ in range(times):
        take(file, fcntl.LOCK_EX)
        os.pwrite(file, b"%8d" % (int(os.pread(file, 8, 0) or 0) + 1), 0)
        take(file, fcntl.LOCK_UN)


@both_kinds
def test_a_locked_counter_loses_no_step(site: Site, mounts: Mounts, take: Lock) -> None:
    counters = [opener(site, mount) for mount in mounts * 2]
    for agent, file in counters:
        agent.start(count_up, take, file, 100)
    for agent, _ in counters:
        agent.result()
    assert int((site.mnt / "file").read_bytes()) == 400


@both_kinds
def test_a_lock_and_its_waiter_outlast_a_restart_of_lhashd(site: Site, mounts: Mounts,
                                                           take: Lock) -> None:
    (holder, held), (waiter, wanted) = (opener(site, mount) for mount in mounts)
    holder.call(take, held, fcntl.LOCK_EX)
    waiter.block_in(take, wanted, fcntl.LOCK_EX)
    site.kill("lhashd")
    site.up()
    assert not is_free(take, *opener(site, mounts[1]))
    waiter.assert_waiting()
    holder.call(take, held, fcntl.LOCK_UN)
    waiter.result()


@both_kinds
def test_a_holder_whose_lock_went_with_its_lease_cannot_write(site: Site, take: Lock) -> None:
    site.set_lease("4s")
    mount = site.mount()
    (holder, held), (waiter, wanted) = opener(site, mount.path), opener(site, site.mnt)
    holder.call(take, held, fcntl.LOCK_EX)
    with mount.process.paused():
        waiter.call(take, wanted, fcntl.LOCK_EX)
        waiter.call(os.pwrite, wanted, b"new holder", 0)
        waiter.call(os.fsync, wanted)
    with fails_with(errno.EIO):
        holder.call(os.pwrite, held, b"old holder", 0)
    assert (mount.path / "file").read_bytes() == b"new holder"
