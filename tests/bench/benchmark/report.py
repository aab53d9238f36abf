"""Turns the trials' figures into medians, a table and JSON."""

import os
import platform
import re
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Optional

from .trial import GIB, Figure

# The figures of every trial, by row, figure name and system.
Samples = dict[tuple[str, str, str], list[Figure]]


@dataclass
class Result:
    row: str
    figure: str
    system: str
    unit: str
    values: list[float]
    median: float
    spread: float  # the range over the median
    safius_ratio: Optional[float]  # SAFIUS's median over this one
    cpu_seconds: Optional[float]
    peak_mib: Optional[float]
    limit: Optional[float]


def _median(values: list[Optional[float]]) -> Optional[float]:
    known = [value for value in values if value is not None]
    return statistics.median(known) if known else None


def summarise(samples: Samples) -> list[Result]:
    medians = {key: statistics.median(one.value for one in figures)
               for key, figures in samples.items()}
    results = []
    for (row, name, system), figures in samples.items():
        values = [one.value for one in figures]
        median, ours = medians[row, name, system], medians.get((row, name, "safius"))
        results.append(Result(
            row, name, system, figures[0].unit, values, median,
            spread=(max(values) - min(values)) / median if median else 0,
            safius_ratio=ours / median if ours and system != "safius" else None,
            cpu_seconds=_median([one.cpu_seconds for one in figures]),
            peak_mib=_median([one.peak_mib for one in figures]), limit=figures[0].limit))
    order = [key[:2] for key in samples]
    return sorted(results, key=lambda result: order.index((result.row, result.figure)))


def _number(value: Optional[float]) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(results: list[Result]) -> str:
    """In Markdown."""
    lines = [["Row", "Figure", "System", "Median", "Unit", "Spread", "SAFIUS / this", "CPU s",
              "Peak MiB", "Limit"]]
    for result in results:
        over = result.limit is not None and result.median > result.limit
        lines.append([result.row, result.figure, result.system, _number(result.median), result.unit,
                      f"{result.spread:.0%}" if len(result.values) > 1 else "",
                      _number(result.safius_ratio), _number(result.cpu_seconds),
                      _number(result.peak_mib), _number(result.limit) + " EXCEEDED" * over])
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def machine() -> dict[str, object]:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {"cpu": models[0] if models else platform.machine(),
            "cores": len(os.sched_getaffinity(0)),
            "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB, 1),
            "kernel": platform.release()}
