"""systemd's end of the readiness protocol."""

import socket
from pathlib import Path

from .processes import Process
from .waiting import wait_until


class NotifySocket:
    """Collects what services send to `path`, which they get as NOTIFY_SOCKET."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._socket.bind(str(path))
        path.chmod(0o666)
        self._lines: list[str] = []

    def lines(self) -> list[str]:
        try:
            while True:
                self._lines += self._socket.recv(4096).decode().splitlines()
        except BlockingIOError:
            return self._lines

    def becomes_ready(self, process: Process) -> bool:
        """False if the process ends first."""
        wait_until(lambda: "READY=1" in self.lines() or not process.running(), "readiness")
        return "READY=1" in self.lines()
