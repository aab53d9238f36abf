"""The list of rows, and work that several of them share. Every size is for a scale of 1."""

import os
import random
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import BUILT, Site

from .systems import System
from .trial import MIB, Trial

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


def command_ms(site: Site, program: str, *arguments: object) -> float:
    # The harness's run() would add a scan of all processes to both sides of a ratio.
    command = [*BUILT.command(program), *map(str, arguments), "-p", str(site.profile)]
    started = time.perf_counter()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - started) * 1000
