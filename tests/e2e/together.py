"""Runs functions at the same time."""

import itertools
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

from harness import Background

T = TypeVar("T")


def together(works: Iterable[Callable[[], T]]) -> list[T]:
    """Each gets a thread. Returns their results, or raises what one raised."""
    return [running.result() for running in [Background(work) for work in works]]


def repeat_during(work: Callable[[], object], checks: Iterable[Callable[[], object]]) -> None:
    """Calls each check over and over, on a thread of its own, for as long as `work` runs."""
    finished = threading.Event()

    def repeat(check: Callable[[], object]) -> Background[list[object]]:
        rounds = itertools.chain([False], iter(finished.is_set, True))
        return Background(lambda: [check() for _ in rounds])

    repeating = [repeat(check) for check in checks]
    try:
        work()
    finally:
        finished.set()
        for each in repeating:
            each.result()
