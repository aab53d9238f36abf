"""The paper's experiments."""

import statistics
from collections.abc import Iterator

from harness import BUILD, run

from .files import run_build, run_postmark
from .network import RemoteFiles
from .rows import row
from .systems import SafiusFiles
from .trial import Figure, Trial

SIGNING = {"none": "no signing", "async": "asynchronous", "sync": "synchronous"}
# Of a 100 Mbit/s Ethernet with one switch.
LAN_ROUND_TRIP_MS = 0.3


@row([SafiusFiles])
def store_latency(trial: Trial, kind: type[SafiusFiles]) -> None:
    """each of 20,000 stores of 4 KiB, with no signing, asynchronous and synchronous signing"""
    means = {}
    for mode, name in SIGNING.items():
        system = kind(trial.sandbox)
        system.site.safius("unmount", system.path)
        printed = run(BUILD / "tests" / "safius-bench-stores", system.site.profile, mode,
                      trial.scaled_count(20_000)).stdout
        system.stop()
        microseconds = [int(line) / 1000 for line in printed.split()]
        means[mode] = statistics.mean(microseconds)
        trial.figures.append(Figure(f"{name}: mean", "µs", means[mode], series=microseconds))
        trial.note(f"{name}: median", "µs", statistics.median(microseconds))
        trial.note(f"{name}: slowest", "µs", max(microseconds))
    trial.note("asynchronous over no signing", "times", means["async"] / means["none"], 1.05)
    trial.note("synchronous over no signing", "times", means["sync"] / means["none"])


def placements(trial: Trial) -> Iterator[tuple[str, RemoteFiles]]:
    """storaged is remote in all of them, as it was in the paper."""
    for place, remote in (("local", ["storaged"]), ("remote", ["storaged", "lhashd"])):
        for idle in ("10s", "30s"):
            system = RemoteFiles(trial.sandbox, remote, LAN_ROUND_TRIP_MS, lock_idle_time=idle)
            yield f"{place} lhashd, idle {idle}", system
            system.stop()


@row([SafiusFiles])
def placement_postmark(trial: Trial, _: type[SafiusFiles]) -> None:
    """Postmark with lhashd local and remote, and locks that go idle after 10 and 30 s"""
    for name, system in placements(trial):
        run_postmark(trial, system, name, 1)


@row([SafiusFiles], repeated=False)
def placement_build(trial: Trial, _: type[SafiusFiles]) -> None:
    """the build in the same four ways"""
    for name, system in placements(trial):
        run_build(trial, system, name)
