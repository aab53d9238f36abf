"""The rows about one directory."""

import os
import random
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from harness import wait_until

from .rows import row
from .systems import SafiusFiles
from .trial import KIB, MEMORY_BUDGET_MIB, MIB, Trial, peak_mib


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


def directory_rates(trial: Trial, system: SafiusFiles, entries: int) -> dict[str, float]:
    calls = trial.scaled_count(5000)
    directory = system.path / "directory"
    directory.mkdir()
    create_files(directory, range(entries))
    system.commit()

    def sample() -> list[str]:
        return [f"{directory}/file{n}" for n in random.sample(range(entries), min(calls, entries))]

    def look_up(name: str, paths: list[str]) -> float:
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
    # At first the small directory has all its locks, and the large one has let most go idle. The
    # later figures compare the two in the same state.
    paths = sample()
    rates = {"create": creating.value}
    for name in ("lookup", "lookup with the lock"):
        time.sleep(2)  # For a second the kernel answers by itself.
        rates[name] = look_up(name, paths)
    wait_until(lambda: system.site.status()["lhashd"]["fileservers"][0]["locks"] == 0, "idle locks")
    rates["lookup without the lock"] = look_up("lookup without the lock", sample())
    system.restart_cold()
    rates["cold lookup"] = look_up("cold lookup", sample())
    system.stop()
    shutil.rmtree(system.store)
    return rates


@row([SafiusFiles], repeated=False)
def large_directory(trial: Trial, kind: type[SafiusFiles]) -> None:
    """creating and looking up among 10,000 entries and among 1,000,000"""
    small, large = (directory_rates(trial, kind(trial.sandbox), trial.scaled_count(entries))
                    for entries in (10_000, 1_000_000))
    for name in small:
        trial.note(f"{name}: growth in cost", "times", small[name] / large[name], 2)
