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
    target: Optional[float]
    is_peer: bool


@dataclass
class Verdict:
    """How SAFIUS stands against the fastest peer."""

    row: str
    figure: str
    peer: str
    ratio: float
    target: float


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
            safius_ratio=ours / median if ours and median and system != "safius" else None,
            cpu_seconds=_median([one.cpu_seconds for one in figures]),
            peak_mib=_median([one.peak_mib for one in figures]), limit=figures[0].limit,
            target=figures[0].target, is_peer=all(one.is_peer for one in figures)))
    order = [key[:2] for key in samples]
    return sorted(results, key=lambda result: order.index((result.row, result.figure)))


def judge(results: list[Result]) -> list[Verdict]:
    fastest: dict[tuple[str, str], Verdict] = {}
    for one in results:
        if one.is_peer and one.target is not None and one.safius_ratio is not None:
            verdict = Verdict(one.row, one.figure, one.system, one.safius_ratio, one.target)
            key = one.row, one.figure
            fastest[key] = min(fastest.get(key, verdict), verdict, key=lambda each: each.ratio)
    return list(fastest.values())


def _number(value: Optional[float]) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _markdown(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines)]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in ruled)


def verdict_table(verdicts: list[Verdict]) -> str:
    return _markdown([["Row", "Figure", "Fastest peer", "SAFIUS / this", "Target"], *(
        [one.row, one.figure, one.peer, _number(one.ratio),
         _number(one.target) + " MISSED" * (one.ratio < one.target)] for one in verdicts)])


def table(results: list[Result]) -> str:
    lines = [["Row", "Figure", "System", "Median", "Unit", "Spread", "SAFIUS / this", "CPU s",
              "Peak MiB", "Limit"]]
    for result in results:
        over = result.limit is not None and result.median > result.limit
        lines.append([result.row, result.figure, result.system, _number(result.median), result.unit,
                      f"{result.spread:.0%}" if len(result.values) > 1 else "",
                      _number(result.safius_ratio), _number(result.cpu_seconds),
                      _number(result.peak_mib), _number(result.limit) + " EXCEEDED" * over])
    return _markdown(lines)


def machine() -> dict[str, object]:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {"cpu": models[0] if models else platform.machine(),
            "cores": len(os.sched_getaffinity(0)),
            "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB, 1),
            "kernel": platform.release()}
