"""The rows. Sizes are for a scale of 1."""

import json
import os
import random
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import BUILD, BUILT, Site, run

from .systems import FILE_SYSTEMS, VOLUME_SYSTEMS, FileSystem, SafiusFiles, SafiusVolume, System
from .systems import VolumeSystem
from .trial import GIB, KIB, MIB, Trial, peak_mib

MEMORY_BUDGET_MIB = 256 + 128
SOURCE_TREE = Path("/usr/include")
REMOVAL_FROM_ALL = "remove one of all users"

Workload = Callable[[Trial, Any], None]  # is given the class of the system


@dataclass
class Row:
    name: str
    description: str
    systems: Sequence[type[System]]
    workload: Workload
    repeated: bool


ROWS: list[Row] = []


def row(systems: Sequence[type[System]], repeated: bool = True) -> Callable[[Workload], Workload]:
    def register(workload: Workload) -> Workload:
        name = workload.__name__.replace("_", "-")
        ROWS.append(Row(name, workload.__doc__ or "", systems, workload, repeated))
        return workload

    return register


def write_file(path: Path, size: int) -> None:
    """Random bytes in writes of 1 MiB, then fsync."""
    pieces = [random.randbytes(MIB) for _ in range(2)]
    with path.open("wb", buffering=0) as file:
        for index in range(size // MIB):
            file.write(pieces[index % 2])
        os.fsync(file.fileno())


def read_file(path: Path) -> None:
    piece = bytearray(MIB)
    with path.open("rb", buffering=0) as file:
        while file.readinto(piece):
            pass


def copy_in_and_out(trial: Trial, kind: type[VolumeSystem], *options: str) -> None:
    size = trial.scaled_bytes(GIB)
    source = trial.sandbox.new_path("source")
    write_file(source, size)
    system = kind(trial.sandbox, size)
    with trial.rate(system, "write and flush", "MiB/s", size / MIB):
        run("nbdcopy", "--flush", *options, source, system.export.uri())
    system.restart_cold()
    with trial.rate(system, "cold read", "MiB/s", size / MIB):
        run("nbdcopy", *options, system.export.uri(), "null:")


@row(VOLUME_SYSTEMS)
def volume_sequential(trial: Trial, kind: type[VolumeSystem]) -> None:
    """1 GiB in and out with nbdcopy's defaults"""
    copy_in_and_out(trial, kind)


@row(VOLUME_SYSTEMS)
def volume_one_connection(trial: Trial, kind: type[VolumeSystem]) -> None:
    """1 GiB in and out with nbdcopy on one connection"""
    copy_in_and_out(trial, kind, "--connections=1")


@row(VOLUME_SYSTEMS)
def volume_random(trial: Trial, kind: type[VolumeSystem]) -> None:
    """100,000 random 4 KiB requests from fio on four connections, in 1 GiB of data"""
    size, connections = trial.scaled_bytes(GIB), 4
    requests = trial.scaled_count(100_000 // connections)
    system = kind(trial.sandbox, size)
    run("nbdcopy", "--flush", "--", "[", "nbdkit", "random", size, "]", system.export.uri())
    for name, options in [("cold read", ["--rw=randread"]),
                          ("write and flush", ["--rw=randwrite", "--end_fsync=1"])]:
        system.restart_cold()
        report = trial.sandbox.new_path("fio")
        with trial.rate(system, name, "requests/s", requests * connections) as figure:
            run("fio", "--name=random", "--ioengine=nbd", f"--uri={system.export.uri()}", "--bs=4k",
                "--iodepth=16", f"--numjobs={connections}", f"--size={size}", "--norandommap",
                f"--io_size={requests * 4 * KIB}", "--output-format=json", f"--output={report}",
                *options, cwd=trial.sandbox.path)
        # fio's own clock leaves out the half second that it takes to start.
        slowest_ms = max(job["job_runtime"] for job in json.loads(report.read_text())["jobs"])
        figure.value = requests * connections * 1000 / max(slowest_ms, 1)


@row(FILE_SYSTEMS)
def file_sequential(trial: Trial, kind: type[FileSystem]) -> None:
    """one file of 1 GiB, in calls of 1 MiB"""
    size = trial.scaled_bytes(GIB)
    system = kind(trial.sandbox)
    with trial.rate(system, "write and fsync", "MiB/s", size / MIB):
        write_file(system.path / "file", size)
    system.restart_cold()
    with trial.rate(system, "cold read", "MiB/s", size / MIB):
        read_file(system.path / "file")


@row(FILE_SYSTEMS)
def file_tree(trial: Trial, kind: type[FileSystem]) -> None:
    """unpacking and deleting /usr/include, each until it is durable"""
    names = sorted(str(path.relative_to(SOURCE_TREE.parent)) for path in SOURCE_TREE.rglob("*"))
    names = names[:trial.scaled_count(len(names))]
    archive = trial.sandbox.new_path("archive")
    run("tar", "--create", "--file", archive, "--directory", SOURCE_TREE.parent, "--no-recursion",
        "--files-from", "-", stdin="\n".join(names))
    system = kind(trial.sandbox)
    # Peers commit by syncing the whole disk, which must not include the archive.
    system.restart_cold()
    with trial.rate(system, "untar", "files/s", len(names)):
        run("tar", "--extract", "--file", archive, "--directory", system.path)
        system.commit()
    with trial.rate(system, "delete", "files/s", len(names)):
        run("rm", "--recursive", system.path / SOURCE_TREE.name)
        system.commit()


def note_peaks(trial: Trial, system: System) -> None:
    for name, process in system.processes().items():
        trial.note(f"peak of {name}", "MiB", peak_mib(process), MEMORY_BUDGET_MIB)


@row([SafiusVolume], repeated=False)
def volume_memory(trial: Trial, kind: type[VolumeSystem]) -> None:
    """each process's peak while 10 GiB is written to a volume and read back"""
    size = trial.scaled_bytes(10 * GIB)
    system = kind(trial.sandbox, size)
    with trial.rate(system, "write and flush", "MiB/s", size / MIB):
        run("nbdcopy", "--flush", "--", "[", "nbdkit", "pattern", size, "]", system.export.uri())
    with trial.rate(system, "read", "MiB/s", size / MIB):
        run("nbdcopy", system.export.uri(), "null:")
    note_peaks(trial, system)


@row([SafiusFiles], repeated=False)
def file_memory(trial: Trial, kind: type[FileSystem]) -> None:
    """each process's peak while 10 GiB is written to a file and read back"""
    size = trial.scaled_bytes(10 * GIB)
    system = kind(trial.sandbox)
    with trial.rate(system, "write and fsync", "MiB/s", size / MIB):
        write_file(system.path / "file", size)
    with (system.path / "file").open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with trial.rate(system, "read", "MiB/s", size / MIB):
        read_file(system.path / "file")
    note_peaks(trial, system)


@row([SafiusFiles])
def held_lock(trial: Trial, kind: type[SafiusFiles]) -> None:
    """what lhashd sees of creating, writing and deleting 10,000 files in a locked directory"""
    system = kind(trial.sandbox)
    directory = system.path / "directory"
    directory.mkdir()
    system.commit()
    paths = [directory / f"file{n}" for n in range(trial.scaled_count(10_000))]
    steps: dict[str, Callable[[Path], object]] = {
        "create": Path.touch, "write": lambda path: path.write_bytes(b"x" * KIB),
        "delete": Path.unlink}
    for name, step in steps.items():
        before = system.site.status()["lhashd"]
        with trial.rate(system, name, "files/s", len(paths)):
            for path in paths:
                step(path)
            system.commit()
        after = system.site.status()["lhashd"]
        for counter in ("lock_calls", "commits"):
            trial.note(f"{name}: {counter.replace('_', ' ')}", "per 1,000",
                       (after[counter] - before[counter]) * 1000 / len(paths))


def create_files(directory: Path, numbers: range) -> None:
    for number in numbers:
        os.close(os.open(f"{directory}/file{number}", os.O_CREAT | os.O_EXCL | os.O_WRONLY))


def directory_rates(trial: Trial, system: FileSystem, entries: int) -> dict[str, float]:
    calls = trial.scaled_count(5000)
    directory = system.path / "directory"
    directory.mkdir()
    create_files(directory, range(entries))
    system.commit()

    def look_up(name: str) -> float:
        paths = [f"{directory}/file{n}" for n in random.sample(range(entries), min(calls, entries))]
        with trial.rate(system, f"{name} among {entries:,}", "calls/s", len(paths)) as figure:
            for path in paths:
                os.stat(path)
        return figure.value

    with trial.rate(system, f"create among {entries:,}", "calls/s", calls) as creating:
        create_files(directory, range(entries, entries + calls))
        system.commit()
    # The kernel holds at most every inode that was made.
    trial.note(f"peak of fs with {entries:,}", "MiB", peak_mib(system.processes()["fs"]),
               MEMORY_BUDGET_MIB + (entries + calls) * KIB / MIB)
    # For a second the kernel answers by itself, which would favour the small directory.
    time.sleep(2)
    rates = {"create": creating.value, "lookup": look_up("lookup")}
    system.restart_cold()
    rates["cold lookup"] = look_up("cold lookup")
    system.stop()
    shutil.rmtree(system.store)
    return rates


@row([SafiusFiles], repeated=False)
def large_directory(trial: Trial, kind: type[FileSystem]) -> None:
    """creating and looking up among 10,000 entries and among 1,000,000"""
    small, large = (directory_rates(trial, kind(trial.sandbox), trial.scaled_count(entries))
                    for entries in (10_000, 1_000_000))
    for name in small:
        trial.note(f"{name}: growth in cost", "times", small[name] / large[name], 2)


def crowded_site(trial: Trial, kind: type[SafiusFiles], users: int, filegroups: int) -> Site:
    """Not mounted. The share `few` has three readers, and `all` has every user."""
    site = kind(trial.sandbox).site
    for name in ("few", "all"):
        (site.mnt / name).mkdir()
        site.safius("share", "create", name, site.mnt / name, "-p", site.profile)
    site.down()
    site.mounted = False
    site.up()
    volumes = filegroups - len(["main", "few", "all"])
    run(BUILD / "tests" / "safius-bench-populate", site.profile, users, volumes, "all")
    for number in range(3):
        site.safius("share", "add", "few", f"user{number}", "--read", "-p", site.profile)
    site.restart()
    return site


def command_ms(site: Site, program: str, *arguments: object) -> float:
    # The harness's run() would add a scan of all processes to both sides of a ratio.
    command = [*BUILT.command(program), *map(str, arguments), "-p", str(site.profile)]
    started = time.perf_counter()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - started) * 1000


def people_costs(site: Site) -> dict[str, float]:
    """The milliseconds of each command. It leaves the site's members as they were."""
    def timed(*arguments: object) -> float:
        return command_ms(site, "safius", *arguments)

    costs = {"mount": timed("mount", site.mnt)}
    site.safius("unmount", site.mnt)
    costs["add a member"] = timed("share", "add", "few", "user3", "--write")
    costs["remove a member"] = timed("share", "remove", "few", "user3")
    costs[REMOVAL_FROM_ALL] = timed("share", "remove", "all", "user3")
    timed("share", "add", "all", "user3", "--read")
    return costs


@row([SafiusFiles], repeated=False)
def many_users(trial: Trial, kind: type[SafiusFiles]) -> None:
    """mounting and changing members with 1,000 users and 10,000 filegroups, and with 10 of each"""
    sites = [crowded_site(trial, kind, 10, 10),
             crowded_site(trial, kind, trial.scaled_count(1000), trial.scaled_count(10_000))]
    rounds = [[people_costs(site) for site in sites] for _ in range(trial.scaled_count(31))]
    for name in rounds[0][0]:
        small, large = (statistics.median(costs[name] for costs in side) for side in zip(*rounds))
        trial.note(f"{name}: small site", "ms", small)
        trial.note(f"{name}: large site", "ms", large)
        trial.note(f"{name}: growth in cost", "times", large / small,
                   None if name == REMOVAL_FROM_ALL else 2)
