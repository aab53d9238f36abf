"""Each process's memory and descriptors, early and late in its longest life."""

import os
import re
import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

# LevelDB's buffers fill and empty, and its tables and the open packs come and go.
MEMORY_SLACK_MIB = 16
DESCRIPTOR_SLACK = 8


class Sample(NamedTuple):
    seconds: float
    memory_mib: float
    descriptors: int


class Trend(NamedTuple):
    """From the second quarter of a life to the last. The first is for caches to fill."""
    name: str
    minutes: float
    early_mib: float
    late_mib: float
    early_descriptors: float
    late_descriptors: float

    def is_flat(self) -> bool:
        return (self.late_mib <= self.early_mib + MEMORY_SLACK_MIB
                and self.late_descriptors <= self.early_descriptors + DESCRIPTOR_SLACK)


class Gauges:
    def __init__(self) -> None:
        self._lives: dict[str, dict[int, list[Sample]]] = defaultdict(lambda: defaultdict(list))

    def sample(self, name: str, pid: int) -> None:
        (kib,) = re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
        descriptors = len(os.listdir(f"/proc/{pid}/fd"))
        self._lives[name][pid].append(Sample(time.monotonic(), int(kib) / 1024, descriptors))

    def trends(self) -> list[Trend]:
        return [_trend(name, max(lives.values(), key=len)) for name, lives in self._lives.items()]


def _trend(name: str, life: list[Sample]) -> Trend:
    quarter = max(len(life) // 4, 1)
    early, late = life[len(life) // 4:][:quarter], life[-quarter:]
    return Trend(name, (life[-1].seconds - life[0].seconds) / 60,
                 max(sample.memory_mib for sample in early),
                 max(sample.memory_mib for sample in late),
                 statistics.median(sample.descriptors for sample in early),
                 statistics.median(sample.descriptors for sample in late))


def table(trends: list[Trend]) -> str:
    rows = [f"{'process':10}{'lived, min':>12}{'peak MiB':>18}{'descriptors':>16}"]
    rows += [f"{one.name:10}{one.minutes:12.1f}{one.early_mib:9.1f} -> {one.late_mib:5.1f}"
             f"{one.early_descriptors:8.0f} -> {one.late_descriptors:4.0f}"
             f"  {'flat' if one.is_flat() else 'GROWS'}" for one in trends]
    return "\n".join(rows)
