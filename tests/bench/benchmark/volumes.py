"""The rows that compare volumes."""

import json
from typing import Optional

from harness import run

from .peers import VOLUME_SYSTEMS
from .rows import row, write_file
from .systems import VolumeSystem
from .trial import GIB, KIB, MIB, Trial


def copy_in_and_out(trial: Trial, kind: type[VolumeSystem], *options: str,
                    target: Optional[float] = None) -> None:
    size = trial.scaled_bytes(GIB)
    source = trial.sandbox.new_path("source")
    write_file(source, size)
    system = kind(trial.sandbox, size)
    with trial.rate(system, "write and flush", "MiB/s", size / MIB, target):
        run("nbdcopy", "--flush", *options, source, system.export.uri())
    system.restart_cold()
    with trial.rate(system, "cold read", "MiB/s", size / MIB, target):
        run("nbdcopy", *options, system.export.uri(), "null:")


@row(VOLUME_SYSTEMS)
def volume_sequential(trial: Trial, kind: type[VolumeSystem]) -> None:
    """1 GiB in and out with nbdcopy's defaults"""
    copy_in_and_out(trial, kind, target=1.5)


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
        with trial.rate(system, name, "requests/s", requests * connections, 0.5) as figure:
            run("fio", "--name=random", "--ioengine=nbd", f"--uri={system.export.uri()}", "--bs=4k",
                "--iodepth=16", f"--numjobs={connections}", f"--size={size}", "--norandommap",
                f"--io_size={requests * 4 * KIB}", "--output-format=json", f"--output={report}",
                *options, cwd=trial.sandbox.path)
        # fio's own clock leaves out the half second that it takes to start.
        slowest_ms = max(job["job_runtime"] for job in json.loads(report.read_text())["jobs"])
        figure.value = requests * connections * 1000 / max(slowest_ms, 1)
