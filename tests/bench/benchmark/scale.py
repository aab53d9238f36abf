"""The rows about more data, more files, more fileservers and more distance."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import run, sync_path

from .network import RemoteFiles
from .rows import read_file, row, write_file
from .systems import SafiusFiles, SafiusVolume, System
from .trial import GIB, KIB, MEMORY_BUDGET_MIB, MIB, Trial, peak_mib

MOST_GROWTH = 1.25
FILES_IN_DIRECTORY = 1000

Rates = dict[str, float]


def note_peaks(trial: Trial, system: System, name: str, extra_mib: float = 0) -> None:
    for part, process in system.processes().items():
        trial.note(f"{name}: peak of {part}", "MiB", peak_mib(process),
                   MEMORY_BUDGET_MIB + (extra_mib if part == "fs" else 0))


def discard(system: System) -> None:
    system.stop()
    shutil.rmtree(system.store)
    run("sync", "--file-system", system.sandbox.path)


def note_growth(trial: Trial, small: Rates, large: Rates) -> None:
    for name in small:
        trial.note(f"{name}: growth in cost", "times", small[name] / large[name], MOST_GROWTH)


def write_and_read(trial: Trial, system: System, name: str, size: int, write: Callable[[], object],
                   read: Callable[[], object]) -> Rates:
    rates = {}
    for step, work in (("write", write), ("cold read", read)):
        system.restart_cold()
        with trial.rate(system, f"{name}: {step}", "MiB/s", size / MIB) as figure:
            work()
        rates[step] = figure.value
        if size > GIB:
            note_peaks(trial, system, f"{name}: {step}")
    discard(system)
    return rates


def one_file(trial: Trial, system: SafiusFiles, name: str, size: int) -> Rates:
    return write_and_read(trial, system, name, size, lambda: write_file(system.path / "file", size),
                          lambda: read_file(system.path / "file"))


@row([SafiusFiles], repeated=False)
def scale_file(trial: Trial, kind: type[SafiusFiles]) -> None:
    """the cost of a byte, and memory, for a file of 1 GiB and one of 10"""
    note_growth(trial, *(
        one_file(trial, kind(trial.sandbox), f"{gib} GiB", trial.scaled_bytes(gib * GIB))
        for gib in (1, 10)))


@row([SafiusVolume], repeated=False)
def scale_volume(trial: Trial, kind: type[SafiusVolume]) -> None:
    """the same for a volume"""
    def rates(gib: int) -> Rates:
        size = trial.scaled_bytes(gib * GIB)
        system = kind(trial.sandbox, size)
        source = ["[", "nbdkit", "pattern", size, "]"]
        return write_and_read(trial, system, f"{gib} GiB", size,
                              lambda: run("nbdcopy", "--flush", "--", *source, system.export.uri()),
                              lambda: run("nbdcopy", system.export.uri(), "null:"))

    note_growth(trial, rates(1), rates(10))


def create_small_files(top: Path, count: int) -> None:
    contents = os.urandom(KIB)
    for number in range(count):
        directory = f"{top}/{number // FILES_IN_DIRECTORY}"
        if number % FILES_IN_DIRECTORY == 0:
            os.makedirs(directory)
        file = os.open(f"{directory}/{number}", os.O_CREAT | os.O_EXCL | os.O_WRONLY)
        os.write(file, contents)
        os.close(file)
    sync_path(top)


@row([SafiusFiles], repeated=False)
def scale_files(trial: Trial, kind: type[SafiusFiles]) -> None:
    """the cost of a file, and memory, among 100,000 and 1,000,000 files of 1 KiB"""
    def rates(count: int) -> Rates:
        system = kind(trial.sandbox)
        top = system.path / "top"
        steps: dict[str, Callable[[], object]] = {
            "create": lambda: create_small_files(top, count),
            "cold scan": lambda: run("du", "--summarize", top),
            "cold delete": lambda: run("rm", "--recursive", top)}
        found = {}
        for step, work in steps.items():
            system.restart_cold()
            with trial.rate(system, f"{count:,} files: {step}", "files/s", count) as figure:
                work()
                system.commit()
            found[step] = figure.value
            note_peaks(trial, system, f"{count:,} files: {step}", count * KIB / MIB)
        discard(system)
        return found

    note_growth(trial, rates(trial.scaled_count(100_000)), rates(trial.scaled_count(1_000_000)))


@row([SafiusFiles])
def fileservers(trial: Trial, kind: type[SafiusFiles]) -> None:
    """1, 4 and 16 mounts share out 1 GiB, and 16,000 files of 1 KiB"""
    for count in (1, 4, 16):
        system = kind(trial.sandbox)
        size, files = trial.scaled_bytes(GIB // count), trial.scaled_count(16_000 // count)
        mounts = [system.site.mount() for _ in range(count)]
        homes = [mount.path / str(number) for number, mount in enumerate(mounts)]
        for home in homes:
            home.mkdir()
        large = [home / "large" for home in homes]
        with ProcessPoolExecutor(count) as pool:
            list(pool.map(sync_path, homes))
            with trial.rate(system, f"{count}: write", "MiB/s", count * size / MIB):
                list(pool.map(write_file, large, [size] * count))
            with trial.rate(system, f"{count}: create", "files/s", count * files):
                list(pool.map(create_small_files, homes, [files] * count))
            for mount in mounts:
                mount.unmount()
            system.restart_cold()
            for mount in mounts:
                mount.start()
            with trial.rate(system, f"{count}: cold read", "MiB/s", count * size / MIB):
                list(pool.map(read_file, large))
        for mount in mounts:
            mount.unmount()
        discard(system)


@row([SafiusFiles])
def distance(trial: Trial, _: type[SafiusFiles]) -> None:
    """a file of 1 GiB over TLS, on the loopback device and with a round trip of 10 ms"""
    near, far = (one_file(trial, RemoteFiles(trial.sandbox, round_trip_ms=delay), f"{delay} ms",
                          trial.scaled_bytes(GIB)) for delay in (0, 10))
    for name in near:
        trial.note(f"{name}: growth in cost", "times", near[name] / far[name], 2)
