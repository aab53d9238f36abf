"""A process that makes calls for a test.

Locks and signals belong to processes, so their tests need several. An agent also keeps descriptors
of a paused mount out of the test's own process, where they would stall every command it starts.
"""

import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Client, Listener
from pathlib import Path
from typing import Any, TypeVar

from harness import Sandbox, spawn, wait_until
from harness.waiting import PATIENCE_SECONDS

T = TypeVar("T")

# An agent catches this one and does nothing, with no SA_RESTART.
HARMLESS_SIGNAL = signal.SIGUSR1


class Agent:
    """Runs one function at a time. Functions, arguments and results travel by pickle."""

    def __init__(self, sandbox: Sandbox) -> None:
        address = str(sandbox.new_path("agent"))
        with Listener(address, "AF_UNIX") as listener:
            self.process = spawn([sys.executable, __file__, address], sandbox.path / "agents.log")
            self._connection = listener.accept()
        sandbox.defer(self._connection.close)

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        self.start(function, *arguments)
        return self.result()

    def start(self, function: Callable[..., object], *arguments: object) -> None:
        self._connection.send((function, arguments))
        self._connection.recv()

    def block_in(self, function: Callable[..., object], *arguments: object) -> None:
        """Starts a call that must not return yet, and waits until the process sleeps in it."""
        self.start(function, *arguments)
        status = Path(f"/proc/{self.process.pid}/status")
        wait_until(lambda: "State:\tR" not in status.read_text(), "the agent to sleep")
        self.assert_waiting()

    def assert_waiting(self) -> None:
        """A loaded machine can make this miss a fault, but never invent one."""
        assert not self._connection.poll(0.5), f"the call returned {self._connection.recv()!r}"

    def done(self) -> bool:
        return self._connection.poll()

    def result(self, timeout: float = PATIENCE_SECONDS) -> Any:
        """Waits for the call, and raises what it raised."""
        assert self._connection.poll(timeout), f"the call has not returned in {timeout:g} s"
        outcome = self._connection.recv()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def _serve(address: str) -> None:
    signal.signal(HARMLESS_SIGNAL, lambda *_: None)
    connection = Client(address, "AF_UNIX")
    while True:
        try:
            function, arguments = connection.recv()
        except (EOFError, ConnectionResetError):
            return
        connection.send("started")
        try:
            outcome = function(*arguments)
        except Exception as error:
            outcome = error
        connection.send(outcome)


if __name__ == "__main__":
    _serve(sys.argv[1])
