"""The rows about S3 and etcd."""

import hashlib
import os
import random
import re
import signal
import statistics
import time
import urllib.request
from collections.abc import Sequence

from harness import Process, Sandbox, Site, run, write_synced
from harness.ceph import SIGNING, Ceph
from harness.etcd import Etcd
from harness.group import Group

from .rows import read_file, row, write_file
from .systems import SafiusFiles, System
from .trial import GIB, KIB, MIB, Trial, cpu_seconds

PART_BYTES = 8 * MIB
FAILOVER_SECONDS = 10


def start_ceph(sandbox: Sandbox) -> Ceph:
    ceph = Ceph(sandbox, capacity=8 * GIB)
    os.environ.pop("AWS_SESSION_TOKEN", None)
    os.environ.update(ceph.environment())
    return ceph


def watch_storaged(site: Site) -> None:
    site.config("storaged").set("metrics-listen", "127.0.0.1:0")
    site.restart()


def s3_calls(site: Site, kind: str) -> int:
    """Since storaged started."""
    url = re.findall(r"http://127.0.0.1:\d+/metrics", site.log("storaged"))[-1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as reply:
        found = re.search(rf'_count{{operation="s3_{kind}"}} (\d+)', reply.read().decode())
    return int(found[1]) if found else 0


class SafiusOnS3(SafiusFiles):
    def __init__(self, sandbox: Sandbox) -> None:
        start_ceph(sandbox)
        super().__init__(sandbox, "--storage", "s3://bucket/site")
        watch_storaged(self.site)

    def put(self, size: int) -> None:
        write_file(self.path / "file", size)

    def get(self, size: int) -> None:
        read_file(self.path / "file")


class Curl(System):
    """Moves eight objects of 8 MiB at a time. It touches no disk, and hashes nothing."""

    name = "curl"

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        self._url = start_ceph(sandbox).url + "/bucket/part"
        self._part = self.store / "part"
        self._part.write_bytes(random.randbytes(PART_BYTES))
        self._digest = hashlib.sha256(self._part.read_bytes()).hexdigest()

    def _transfer(self, size: int, digest: str, *options: object) -> None:
        run("curl", "--disable", "--silent", "--show-error", "--fail", "--noproxy", "*", *SIGNING,
            "--parallel", "--parallel-max", 8, "--parallel-immediate",
            "--header", f"x-amz-content-sha256: {digest}", *options,
            f"{self._url}[1-{max(size // PART_BYTES, 1)}]")

    def put(self, size: int) -> None:
        self._transfer(size, self._digest, "--upload-file", self._part)

    def get(self, size: int) -> None:
        self._transfer(size, hashlib.sha256().hexdigest(), "--output", os.devnull)

    def processes(self) -> dict[str, Process]:
        return {}

    def start(self) -> None:
        """It runs only for a transfer."""

    def stop(self) -> None:
        """It runs only for a transfer."""


@row([SafiusOnS3, Curl])
def s3_sequential(trial: Trial, kind: type[SafiusOnS3] | type[Curl]) -> None:
    """1 GiB into Ceph's gateway and out again"""
    size = trial.scaled_bytes(GIB)
    system = kind(trial.sandbox)
    for name, transfer, call in (("write and fsync", system.put, "put"),
                                 ("cold read", system.get, "get")):
        system.restart_cold()
        with trial.rate(system, name, "MiB/s", size / MIB):
            transfer(size)
        if isinstance(system, SafiusOnS3):
            trial.note(f"S3 {call}s", "for 4 MiB", s3_calls(system.site, call) * 4 * MIB / size,
                       limit=1 if call == "put" else None)
            trial.note(f"storaged's CPU, {name}", "s for 1 GiB",
                       cpu_seconds(system.site.process("storaged")) * GIB / size)


@row([SafiusFiles])
def failover(trial: Trial, kind: type[SafiusFiles]) -> None:
    """From the end of the leading lhashd to the next fsync that returns"""
    site = kind(trial.sandbox).site
    group = Group(site, Etcd(trial.sandbox)).form()
    mount = site.mount()
    for name, number in (("killed", signal.SIGKILL), ("silent", signal.SIGSTOP),
                         ("stopped", signal.SIGTERM)):
        group.await_followers()
        leader = group.leader()
        write_synced(mount.path / "file", b"before")
        started = time.perf_counter()
        leader.process.send(number)
        write_synced(mount.path / "file", b"after")
        while group.leader() is leader:
            write_synced(mount.path / "file", b"after")
        trial.note(f"leader {name}", "s", time.perf_counter() - started, FAILOVER_SECONDS)
        leader.process.kill()
        leader.start()


def time_commits(trial: Trial, name: str, site: Site, lhashd: Process,
                 others: Sequence[Process] = ()) -> int:
    count = trial.scaled_count(1000)
    watched = {"lhashd": [lhashd], "storaged": [site.process("storaged")], "etcd": others}
    times = []
    with (site.mount().path / "file").open("wb", buffering=0) as file:
        before = {part: sum(map(cpu_seconds, each)) for part, each in watched.items()}
        for _ in range(count):
            started = time.perf_counter()
            os.pwrite(file.fileno(), random.randbytes(4 * KIB), 0)
            os.fsync(file.fileno())
            times.append(time.perf_counter() - started)
    trial.note(f"{name}: median", "ms", 1000 * statistics.median(times))
    for part, each in watched.items():
        if each:
            trial.note(f"{name}: {part}'s CPU", "ms",
                       1000 * (sum(map(cpu_seconds, each)) - before[part]) / count)
    return count


@row([SafiusFiles])
def commit_cost(trial: Trial, kind: type[SafiusFiles]) -> None:
    """1,000 writes of 4 KiB, each synced: on one disk, with a group, and with a bucket"""
    site = kind(trial.sandbox).site
    time_commits(trial, "one disk", site, site.process("lhashd"))

    site = kind(trial.sandbox).site
    etcd = Etcd(trial.sandbox)
    group = Group(site, etcd).form()
    leader = group.leader()
    # What etcd keeps for a member that is away is the size of the log.
    next(member for member in group.members if member is not leader).process.stop()
    count = time_commits(trial, "group", site, leader.process, [*etcd.processes.values()])
    time.sleep(2)
    trial.note("group: log", "bytes", group.report()["log_bytes"] / count)
    group.stop()

    site = SafiusOnS3(trial.sandbox).site
    count = time_commits(trial, "bucket", site, site.process("lhashd"))
    for call in ("put", "get"):
        trial.note(f"bucket: S3 {call}s", "calls", s3_calls(site, call) / count)
