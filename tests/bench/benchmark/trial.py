"""One run of one workload on one system, and what it measures."""

import contextlib
import os
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Optional

from harness import Process, Sandbox

from .systems import System

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
MEMORY_BUDGET_MIB = 256 + 128


@dataclass
class Figure:
    name: str
    unit: str
    value: float
    limit: Optional[float] = None  # the most that SAFIUS allows itself
    cpu_seconds: Optional[float] = None  # of the system's processes, not of the workload
    peak_mib: Optional[float] = None  # the sum of their peaks
    target: Optional[float] = None  # the least for SAFIUS's value over the fastest peer's
    is_peer: bool = False
    series: Sequence[float] = ()  # the measurements behind `value`, to be plotted in order


@dataclass
class Trial:
    sandbox: Sandbox
    scale: float
    figures: list[Figure] = field(default_factory=list)

    def scaled_bytes(self, size: int) -> int:
        return max(round(size * self.scale / MIB), 4) * MIB

    def scaled_count(self, count: int) -> int:
        return max(round(count * self.scale), 10)

    @contextlib.contextmanager
    def rate(self, system: System, name: str, unit: str, amount: float,
             target: Optional[float] = None) -> Iterator[Figure]:
        """Records `amount` for each second that the block takes."""
        processes = system.processes().values()
        figure = Figure(name, unit, 0, target=target, is_peer=system.is_peer)
        cpu_before = sum(map(cpu_seconds, processes))
        started = time.perf_counter()
        yield figure
        figure.value = amount / (time.perf_counter() - started)
        figure.cpu_seconds = sum(map(cpu_seconds, processes)) - cpu_before
        figure.peak_mib = sum(map(peak_mib, processes))
        self.figures.append(figure)

    def note(self, name: str, unit: str, value: float, limit: Optional[float] = None) -> None:
        self.figures.append(Figure(name, unit, value, limit))


def cpu_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mib(process: Process) -> float:
    """The highest resident size since the process started."""
    (kib,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(kib) / KIB
