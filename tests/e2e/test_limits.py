"""The real daemons at each limit, past it and under floods, all under a memory cap."""

import contextlib
import dataclasses
import errno
import os
import resource
import struct
from collections.abc import Iterator
from typing import Optional

import pytest

from harness import (BUILD, BUILT, Background, Sandbox, Site, pattern, run, spawn, wait_until,
                     write_synced)
from harness.people import Party, add_host, add_user, administrator
from test_bad_peers import CALL, LOAD, SERVERS, STATUS, call, connect, drain, field, prefix
from vandal import assert_clean, blocks_of, problems, report, vandalise

MIB = 1 << 20
GREEDY = BUILD / "tests" / "safius-test-greedy"
# Threads' stacks count against the cap, however little of them is used. So would the terabytes that
# a sanitizer reserves.
CAP_BYTES = resource.RLIM_INFINITY if "SAFIUS_SANITIZED" in os.environ else 1536 * MIB
CAPPED = dataclasses.replace(BUILT, prefix=("prlimit", f"--data={CAP_BYTES}", "--stack=524288"))
CONNECTIONS_OF_A_KEY = {"storaged": 384, "lhashd": 256}
PAYLOAD_BYTES = {"storaged": 4 * MIB, "lhashd": 32 * MIB}
RECLAIM = 2

# For each trial of tests/peer, its limits and what each refusal says.
REFUSALS = {
    "frames": {"storaged header": "limit is 1048576", "storaged payload": "limit is 4194304",
               "lhashd header": "limit is 1048576", "lhashd payload": "limit is 33554432"},
    "batches": {"block": "1 to 1048576 bytes", "store": "1024 blocks", "load": "1024 blocks",
                "reply": "holds 4 MiB", "request": "8192 operations",
                "references": "too many references"},
    "unsigned": {"unsigned bytes": "256 MiB", "unsigned blocks": "131072 unsigned blocks"},
    "commits": {"commit": "65536 inodes", "lock call": "4096 locks",
                "advisory locks": "16384 advisory locks", "waiting calls": "4096 lock calls"},
    "locks": {"locks": "1048576 locks"},
}


@pytest.fixture
def capped(sandbox: Sandbox) -> Iterator[Site]:
    """A site whose processes must outlive the test."""
    site = Site(sandbox, programs=CAPPED).up()
    site.set_lease("10m")  # The greedy client renews none.
    processes = [site.process(name) for name in [*SERVERS, "fs"]]
    for process in processes:
        assert resource.prlimit(process.pid, resource.RLIMIT_DATA)[1] == CAP_BYTES
    yield site
    assert all(process.running() for process in processes)


def work_honestly(site: Site) -> None:
    """A new fileserver writes, and another reads that back, through both servers."""
    mount = site.mount()
    name = mount.path.name
    write_synced(mount.path / name, pattern(name, 8 * MIB))
    assert (site.mnt / name).read_bytes() == pattern(name, 8 * MIB)
    mount.unmount()


def assert_limits_hold(site: Site, trial: str) -> None:
    lines = run(GREEDY, site.profile, trial).stdout.splitlines()
    outcomes = {line.split("\t")[0]: line.split("\t")[-1] for line in lines}
    assert len(outcomes) == 2 * len(REFUSALS[trial]), outcomes
    for limit, refusal in REFUSALS[trial].items():
        assert outcomes[f"{limit} at"] == "accepted", limit
        assert refusal in outcomes[f"{limit} past"], limit


class Flood:
    """Connections that misbehave until stop(). greedy.h has the manners."""

    def __init__(self, user: Party, server: str, count: int, manner: str,
                 frame: bytes = b"", host: Optional[Party] = None) -> None:
        sandbox = user.site.sandbox
        frame_file, log = sandbox.new_path("frame"), sandbox.new_path("flood")
        frame_file.write_bytes(frame)
        self._process = spawn([GREEDY, (host or user).profile, server, count, manner, frame_file,
                               *([user.name] if host else [])], log)
        wait_until(lambda: "ready" in log.read_text() or not self._process.running(), "the flood")
        self.output = log.read_text()
        assert self._process.running(), self.output
        self.admitted = int(self.output.split()[-1])

    def stop(self) -> None:
        assert self._process.running()
        self._process.kill()


def longest_frame(server: str) -> bytes:
    return prefix(CALL, STATUS[server], 0, PAYLOAD_BYTES[server])


def call_with_a_long_answer(site: Site, server: str) -> bytes:
    if server == "lhashd":
        return call(STATUS[server])
    write_synced(site.mnt / "bait", pattern("bait", MIB))
    address = blocks_of(administrator(site), "main:/bait", "record")[0]["address"]
    return call(LOAD, field(1, bytes.fromhex(address) * 32))


@pytest.mark.parametrize("trial", REFUSALS)
def test_the_limit_works_and_one_more_is_refused(capped: Site, trial: str) -> None:
    trying = Background(lambda: assert_limits_hold(capped, trial))
    work_honestly(capped)
    trying.result(timeout=500)
    work_honestly(capped)


@pytest.mark.parametrize("server", SERVERS)
def test_connections_are_limited_by_key_and_in_all(capped: Site, server: str) -> None:
    users = [add_user(capped, f"user{number}") for number in range(5)]
    most = CONNECTIONS_OF_A_KEY[server]
    floods = [Flood(users[0], server, most + 1, "idle")]
    assert floods[0].admitted == most
    assert f"this key is at its limit of {most} connections" in floods[0].output
    work_honestly(capped)

    floods += [Flood(user, server, most, "idle") for user in users[1:]]
    # The site's own processes have the others.
    assert 1024 - 64 < sum(flood.admitted for flood in floods) < 1024
    assert any("limit of 1024 connections" in flood.output for flood in floods)
    write_synced(capped.mnt / "file", pattern("file", MIB))
    for flood in floods:
        flood.stop()
    wait_until(lambda: capped.status(status=None)["healthy"], "connections to be admitted")
    work_honestly(capped)


@pytest.mark.parametrize("server", SERVERS)
def test_more_keys_give_a_user_no_more_connections(capped: Site, server: str) -> None:
    user = add_user(capped, "many")
    hosts = [add_host(capped, f"host{number}") for number in range(3)]
    for host in hosts:
        user.trust(host)
    floods = [Flood(user, server, 200, "idle", host=host) for host in hosts]
    # A connection that the commands above have closed may still count for a moment.
    assert 512 - 8 < sum(flood.admitted for flood in floods) <= 512
    assert "their limit of 512 connections" in floods[-1].output
    work_honestly(capped)
    for flood in floods:
        flood.stop()


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.parametrize("manner", ["trickle", "deaf"])
def test_slow_clients_starve_nobody(capped: Site, server: str, manner: str) -> None:
    """Each frame that is under way asks for memory, and together for more than the cap."""
    frame = (longest_frame(server) if manner == "trickle"
             else call_with_a_long_answer(capped, server) * 100)
    flood = Flood(add_user(capped, "slow"), server, CONNECTIONS_OF_A_KEY[server], manner, frame)
    assert flood.admitted == CONNECTIONS_OF_A_KEY[server]
    work_honestly(capped)
    flood.stop()


@pytest.mark.parametrize("server", SERVERS)
def test_endless_pipelining_starves_nobody(capped: Site, server: str) -> None:
    # Each two bytes of the second become a message in lhashd's memory.
    frame = (call_with_a_long_answer(capped, server) if server == "storaged"
             else call(RECLAIM, field(1, b"") * (MIB // 2)) + call(STATUS[server]) * 1000)
    flood = Flood(add_user(capped, "tireless"), server, 4, "pipeline", frame)
    work_honestly(capped)
    flood.stop()


def test_stalled_frames_give_way_when_they_have_all_the_memory(capped: Site) -> None:
    floods = [Flood(add_user(capped, f"slow{number}"), "lhashd", count, "trickle",
                    longest_frame("lhashd")) for number, count in enumerate([5, 2, 1, 1])]
    assert_limits_hold(capped, "frames")
    wait_until(lambda: "kept memory that others were waiting for" in capped.log("lhashd"),
               "a line in the log")
    work_honestly(capped)
    for flood in floods:
        flood.stop()


@pytest.mark.parametrize("server", SERVERS)
def test_connections_without_a_handshake_starve_nobody(capped: Site, server: str) -> None:
    with contextlib.ExitStack() as stack:
        silent = []
        for _ in range(800):
            silent.append(stack.enter_context(connect(capped, server)))
            with contextlib.suppress(ConnectionError):
                silent[-1].send(struct.pack(">BH", 1, 1024))
        drain(silent[0])
        work_honestly(capped)
    assert "refused a connection" in capped.log(server)


def test_trees_have_six_levels_and_no_more(capped: Site) -> None:
    admin = administrator(capped)
    capped.admin("volume", "create", "disk", "1P", "--block-size", "4k")
    export = capped.export("volume=disk")
    with export.connect() as handle:
        handle.pwrite(b"last", (1 << 50) - 4)
    export.stop()
    export.start()
    with export.connect() as handle:
        assert handle.pread(4, (1 << 50) - 4) == b"last"
    export.stop()
    assert len(blocks_of(admin, "disk:", "node")) == 5  # The root is in the inode's block.

    write_synced(capped.mnt / "file", b"data")
    vandalise(admin, "root-level", "main:/file", 5)
    assert (capped.mnt / "file").read_bytes() == b""
    vandalise(admin, "root-level", "main:/file", 6)
    with pytest.raises(OSError) as raised:
        (capped.mnt / "file").read_bytes()
    assert raised.value.errno == errno.EIO
    assert "the root of its tree is malformed" in capped.log("fs")
    assert "/file" in {path for _, path in problems(report(admin, "fsck", status=3))}
    work_honestly(capped)


def test_directories_nest_without_a_limit(capped: Site) -> None:
    """Deeper than any path can name, and than a small stack could recurse."""
    top = capped.mnt / "top"
    top.mkdir()
    (capped.mnt / "other").mkdir()
    bottom = os.open(top, os.O_RDONLY)
    for _ in range(5000):
        os.mkdir("d", dir_fd=bottom)
        bottom, above = os.open("d", os.O_RDONLY, dir_fd=bottom), bottom
        os.close(above)
    os.rename(capped.mnt / "other", "other", dst_dir_fd=bottom)
    with pytest.raises(OSError) as raised:
        os.rename(top, "loop", dst_dir_fd=bottom)
    assert raised.value.errno == errno.EINVAL
    os.fsync(bottom)
    os.close(bottom)
    assert_clean(administrator(capped))
    capped.admin("snapshot", "create", "deep")
    run("rm", "--recursive", top / "d")
    capped.admin("snapshot", "restore", "deep", "--share", "main")
    administrator(capped).safius("share", "create", "deep", top)
    assert run("find", top, "-name", "other", "-printf", "%d").stdout == "5001"
