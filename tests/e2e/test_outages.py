"""Fileservers and servers die, pause and restart."""

import contextlib
import ctypes
import errno
import fcntl
import itertools
import os
import signal
import threading
import time
from functools import partial
from pathlib import Path

import pytest

from agent import HARMLESS_SIGNAL, Agent
from harness import Background, Mount, Sandbox, Site, pattern, sync_path, wait_until, write_synced
from posix_calls import assert_all_fail_with, fails_with, opened
from together import together
from writers import FileWriter, VolumeWriter, Writer

MIB = 1 << 20


def mount_that_commits_only_when_asked(site: Site) -> Mount:
    return site.mount("-o", "commit-interval=1h,lock-idle-time=1h")


def await_state(site: Site, mount: Mount, state: str) -> None:
    wait_until(lambda: site.fileserver(mount)["state"] == state, f"the fileserver to be {state}")


def test_a_dead_fileserver_holds_others_up_until_its_lease_ends(site: Site) -> None:
    dead = mount_that_commits_only_when_asked(site)
    write_synced(dead.path / "file", b"synced")
    with opened(dead.path / "file") as file:
        os.pwrite(file, pattern("never committed", 20 * MIB), 0)
    dead.process.kill()

    assert (site.mnt / "file").read_bytes() == b"synced"
    assert site.fileserver(dead)["state"] == "lapsed"
    write_synced(site.mnt / "file", b"newer")

    # It recovers with no other fileserver running, and replays nothing over the newer data.
    site.safius("unmount", site.mnt)
    dead.start()
    assert (dead.path / "file").read_bytes() == b"newer"
    assert len(site.status()["lhashd"]["fileservers"]) == 1
    wait_until(lambda: site.status()["storaged"]["blocks"] == 2, "its blocks to be freed")
    site.assert_no_alarm()


def test_a_fileserver_that_comes_back_need_not_wait_for_its_own_lease(site: Site) -> None:
    site.set_lease("1h")
    mount = site.mount()
    write_synced(mount.path / "file", b"synced")
    mount.process.kill()
    reader = Agent(site.sandbox)
    reader.block_in(Path.read_bytes, site.mnt / "file")
    mount.start()
    assert reader.result() == b"synced"


def test_a_paused_fileserver_carries_on_if_nobody_took_its_locks(site: Site) -> None:
    site.set_lease("3s")
    mount, agent = mount_that_commits_only_when_asked(site), Agent(site.sandbox)
    (mount.path / "own").mkdir()
    file = agent.call(os.open, mount.path / "own" / "file", os.O_RDWR | os.O_CREAT)
    agent.call(fcntl.lockf, file, fcntl.LOCK_EX)
    agent.call(os.write, file, b"before, ")
    with mount.process.paused():
        await_state(site, mount, "lapsed")
    agent.call(os.write, file, b"after")
    agent.call(os.fsync, file)
    with opened(site.mnt / "own" / "file") as other:
        assert os.read(other, 100) == b"before, after"
        with fails_with(errno.EAGAIN):
            fcntl.lockf(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.parametrize("restarts_lhashd", [False, True])
def test_a_paused_fileserver_whose_lock_was_taken_overwrites_nothing(
        site: Site, restarts_lhashd: bool) -> None:
    site.set_lease("3s")
    mount, agent = mount_that_commits_only_when_asked(site), Agent(site.sandbox)
    write_synced(mount.path / "file", pattern("first", MIB))
    file = agent.call(os.open, mount.path / "file", os.O_RDWR)
    agent.call(os.pwrite, file, pattern("lost", MIB), 0)
    with mount.process.paused():
        assert (site.mnt / "file").read_bytes() == pattern("first", MIB)
        write_synced(site.mnt / "file", pattern("newer", MIB))
        if restarts_lhashd:
            site.kill("lhashd")
            site.up()
    assert_all_fail_with(errno.EIO, partial(agent.call, os.pread, file, 10, 0),
                         partial(agent.call, os.pwrite, file, b"late", 0),
                         partial(agent.call, os.fsync, file), partial(agent.call, os.close, file))
    for path in (mount.path, site.mnt):
        assert (path / "file").read_bytes() == pattern("newer", MIB)
    write_synced(mount.path / "file", b"opened again")
    assert (site.mnt / "file").read_bytes() == b"opened again"
    mount.unmount()
    site.assert_no_leak()
    site.assert_no_alarm()


def test_every_process_that_syncs_a_directory_hears_of_a_loss(site: Site) -> None:
    site.set_lease("3s")
    mount = mount_that_commits_only_when_asked(site)
    (mount.path / "directory").mkdir()
    sync_path(mount.path)
    syncs = []
    for number, name in enumerate(["directory", "directory", "."]):
        agent = Agent(site.sandbox)
        agent.call(os.mkdir, mount.path / "directory" / f"lost{number}")
        syncs.append(partial(agent.call, os.fsync, agent.call(os.open, mount.path / name, 0)))
    with mount.process.paused():
        (site.mnt / "directory" / "kept").mkdir()
    assert_all_fail_with(errno.EIO, *syncs)
    assert os.listdir(mount.path / "directory") == ["kept"]
    sync_path(mount.path / "directory")


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "kill"])
@pytest.mark.parametrize("server", ["lhashd", "storaged"])
def test_a_server_restarts_while_mounts_share_files(site: Site, mounts: tuple[Path, Path],
                                                    server: str, ending: signal.Signals) -> None:
    rounds = [0] * 4
    stop = threading.Event()

    def work(worker: int) -> None:
        mount, other = mounts[worker % 2], mounts[1 - worker % 2]
        with opened(mount / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as log:
            while not stop.is_set():
                line = f"{worker} {rounds[worker]}\n"
                (mount / f"draft{worker}").write_bytes(pattern(line, 200_000))
                (mount / f"draft{worker}").rename(mount / f"file{worker}")
                assert (other / f"file{worker}").read_bytes() == pattern(line, 200_000)
                fcntl.flock(log, fcntl.LOCK_EX)
                os.write(log, line.encode())
                fcntl.flock(log, fcntl.LOCK_UN)
                os.fsync(log)
                rounds[worker] += 1

    workers = [Background(partial(work, worker)) for worker in range(4)]
    for restart in range(5):
        if restart > 0:
            process = site.process(server)
            process.send(ending)
            process.wait()
            site.up()
        goal = max(rounds) + 3
        wait_until(lambda: min(rounds) >= goal or any(map(Background.done, workers)), "progress")
    stop.set()
    for worker in workers:
        worker.result()

    assert sorted((site.mnt / "log").read_text().splitlines()) == sorted(
        f"{worker} {number}" for worker in range(4) for number in range(rounds[worker]))
    site.safius("unmount", mounts[1])
    site.assert_no_leak()
    site.assert_no_alarm()


@pytest.mark.timeout(1400)
def test_work_resumes_after_long_pauses(sandbox: Sandbox) -> None:
    """Three sites with the default lease, at once."""
    pauses = {"storaged": 90, "lhashd": 90, "fs": 120}
    sites = {name: Site(sandbox).up() for name in pauses}
    exports = {}
    writers: dict[str, list[Writer]] = {}
    for name, site in sites.items():
        site.admin("volume", "create", "disk", 8 * MIB)
        exports[name] = site.export("volume=disk")
        writers[name] = [FileWriter(site.mnt), VolumeWriter(exports[name], 8 * MIB)]
    victims = {name: [site.process(name)] for name, site in sites.items()}
    victims["fs"].append(exports["fs"].process)
    for writer in itertools.chain(*writers.values()):
        writer.start()
        writer.wait_for_syncs(3)

    def pause(name: str) -> None:
        with contextlib.ExitStack() as paused:
            for process in victims[name]:
                paused.enter_context(process.paused())
            time.sleep(pauses[name])
        for writer in writers[name]:
            writer.wait_for_syncs(3)
            writer.stop()

    together(partial(pause, name) for name in pauses)
    for name, site in sites.items():
        exports[name].stop()
        site.restart()
        exports[name].start()
        for writer in writers[name]:
            writer.verify()
        exports[name].stop()
        site.assert_no_leak()
        site.assert_no_alarm()


def call_once(name: str, file: int) -> str:
    """Python would try again after EINTR."""
    libc = ctypes.CDLL(None, use_errno=True)
    buffer, size = ctypes.create_string_buffer(4096), ctypes.c_size_t(100)
    arguments = {"pread": (buffer, size, ctypes.c_int64(MIB)), "fstat": (buffer,), "fsync": (),
                 "pwrite": (buffer, size, ctypes.c_int64(MIB + 7)),
                 "flock": (fcntl.LOCK_EX | fcntl.LOCK_NB,)}[name]
    failed = getattr(libc, name)(file, *arguments) < 0
    return errno.errorcode[ctypes.get_errno()] if failed else "done"


@pytest.mark.parametrize("server, calls", [
    ("storaged", ["pread", "pwrite", "fstat", "fsync"]),
    ("lhashd", ["pread", "pwrite", "fstat", "fsync", "flock"])], ids=["storaged", "lhashd"])
def test_only_a_fatal_signal_ends_a_wait_for_a_dead_server(site: Site, server: str,
                                                           calls: list[str]) -> None:
    endings = [None, signal.SIGKILL, signal.SIGTERM]
    cases = [(call, ending, f"{call}-{ending}") for call in calls for ending in endings]
    for _, _, name in cases:
        (site.mnt / name).write_bytes(pattern(name, 2 * MIB))
    mount = mount_that_commits_only_when_asked(site)
    agents = [Agent(site.sandbox) for _ in cases]
    files = [agent.call(os.open, mount.path / name, os.O_RDWR)
             for agent, (_, _, name) in zip(agents, cases)]
    for call, _, name in cases:
        if call != "fsync":
            os.utime(site.mnt / name)  # This takes the lock and the inode from `mount`.
    sync_path(site.mnt)
    for agent, file, (call, _, _) in zip(agents, files, cases):
        if call == "fsync":
            agent.call(os.pwrite, file, b"uncommitted", 0)
    site.kill(server)

    together(partial(agent.block_in, call_once, call, file)
             for agent, file, (call, _, _) in zip(agents, files, cases))
    for agent in agents:
        agent.process.send(HARMLESS_SIGNAL)
        agent.process.send(signal.SIGWINCH)
    together(agent.assert_waiting for agent in agents)
    for agent, (_, ending, _) in zip(agents, cases):
        if ending:
            agent.process.send(ending)
    for agent, (_, ending, name) in zip(agents, cases):
        if ending:
            wait_until(lambda: not agent.process.running(), f"{name} to end")
            assert agent.process.wait() == -ending

    site.up()
    for agent, (_, ending, name) in zip(agents, cases):
        assert ending or agent.result() == "done", name
