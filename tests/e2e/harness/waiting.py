"""Waiting for conditions and for work on other threads."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, Optional, TypeVar

T = TypeVar("T")

# How long anything that should happen may take. A loaded machine must never reach it.
PATIENCE_SECONDS = 400.0


def wait_until(condition: Callable[[], Optional[T]], what: str,
               timeout: float = PATIENCE_SECONDS, pause: float = 0.01) -> T:
    """Returns the first true value of `condition`. `what` completes "waiting for"."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up after {timeout:g} s of waiting for {what}")
        time.sleep(pause)
        pause = max(pause, min(pause * 1.5, 0.25))
    return value


class Background(Generic[T]):
    """Runs a function on a thread of its own, which cannot keep the test run from ending."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._future: Future[T] = Future()
        threading.Thread(target=self._run, args=(work,), daemon=True).start()

    def done(self) -> bool:
        return self._future.done()

    def result(self, timeout: float = PATIENCE_SECONDS) -> T:
        """Waits for the function, and raises what it raised."""
        return self._future.result(timeout)

    def _run(self, work: Callable[[], T]) -> None:
        try:
            self._future.set_result(work())
        except BaseException as error:
            self._future.set_exception(error)
