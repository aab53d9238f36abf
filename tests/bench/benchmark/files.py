"""The rows that compare filesystems."""

import os
import random
import re
from pathlib import Path
from typing import Optional

from harness import run

from .peers import FILE_SYSTEMS
from .rows import read_file, row, write_file
from .sources import ASSEMBLER, TOP, archive
from .systems import FileSystem
from .trial import GIB, KIB, MIB, Trial


@row(FILE_SYSTEMS)
def file_sequential(trial: Trial, kind: type[FileSystem]) -> None:
    """one file of 1 GiB, in calls of 1 MiB"""
    size = trial.scaled_bytes(GIB)
    system = kind(trial.sandbox)
    with trial.rate(system, "write and fsync", "MiB/s", size / MIB, 1):
        write_file(system.path / "file", size)
        system.commit()
    system.restart_cold()
    with trial.rate(system, "cold read", "MiB/s", size / MIB, 1):
        read_file(system.path / "file")


@row(FILE_SYSTEMS)
def file_tree(trial: Trial, kind: type[FileSystem]) -> None:
    """unpacking and deleting the source of binutils"""
    source = archive(fraction=min(trial.scale, 1))
    system = kind(trial.sandbox)
    with trial.rate(system, "untar", "files/s", source.entries, 1.5):
        run("tar", "--extract", "--file", source.path, "--directory", system.path)
        system.commit()
    with trial.rate(system, "delete", "files/s", source.entries, 1.5):
        run("rm", "--recursive", system.path / TOP)
        system.commit()


def run_postmark(trial: Trial, system: FileSystem, name: str, times: int,
                 target: Optional[float] = None) -> None:
    transactions = trial.scaled_count(500 * times)
    settings = {"location": system.path, "size": "512 10000", "seed": 2121, "subdirectories": 10,
                "number": trial.scaled_count(1500 * times), "transactions": transactions,
                "read": 512, "write": 512, "buffering": "false"}
    script = "".join(f"set {key} {value}\n" for key, value in settings.items())
    with trial.rate(system, name, "transactions/s", transactions, target):
        report = run("postmark", stdin=f"{script}run\nquit\n")
        system.commit()
    # It exits with 0 whatever happens.
    text = report.stdout + report.stderr
    assert "Deleting subdirectories...Done" in text and not re.search("(?i)error", text), text


@row(FILE_SYSTEMS)
def postmark(trial: Trial, kind: type[FileSystem]) -> None:
    """Postmark with the paper's settings, and with ten times the files and transactions"""
    system = kind(trial.sandbox)
    run_postmark(trial, system, "as in the paper", 1, 1.5)
    run_postmark(trial, system, "ten times that", 10, 1.5)


def run_build(trial: Trial, system: FileSystem, name: str, target: Optional[float] = None) -> None:
    source, tree = archive(ASSEMBLER), system.path / TOP
    with trial.rate(system, name, "builds/h", 3600, target):
        run("tar", "--extract", "--file", source.path, "--directory", system.path)
        run("./configure", "--disable-nls", "CFLAGS=-O0", "MAKEINFO=true", cwd=tree)
        run("make", f"--jobs={len(os.sched_getaffinity(0))}", "MAKEINFO=true", "all-gas", cwd=tree)
        system.commit()
    assert "GNU assembler" in run(tree / "gas" / "as-new", "--version").stdout


@row(FILE_SYSTEMS)
def file_build(trial: Trial, kind: type[FileSystem]) -> None:
    """untar, configure and make of the GNU assembler, at any scale"""
    run_build(trial, kind(trial.sandbox), "untar, configure and make", 1)


def disk_writes(path: Path) -> Optional[int]:
    device = path.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return int(counters.read_text().split()[4]) if counters.exists() else None


@row(FILE_SYSTEMS)
def file_synced(trial: Trial, kind: type[FileSystem]) -> None:
    """2,000 appends of 4 KiB, each followed by fsync"""
    count, piece = trial.scaled_count(2000), random.randbytes(4 * KIB)
    system = kind(trial.sandbox)
    with (system.path / "file").open("wb", buffering=0) as file:
        with trial.rate(system, "write and fsync", "writes/s", count, 0.3) as figure:
            before = disk_writes(system.store)
            for _ in range(count):
                file.write(piece)
                os.fsync(file.fileno())
            after = disk_writes(system.store)
    if before is not None and after is not None:
        trial.note("writes that reach the disk", "for each fsync", (after - before) / count)
        figure.is_peer = figure.is_peer and after - before >= count
