"""nbdkit serving the plugin on a Unix socket, and clients for it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import nbd

from .processes import run, spawn
from .programs import Programs
from .sandbox import Sandbox, is_mounted
from .waiting import wait_until


class Export:
    """A running nbdkit. `arguments` are its plugin, filters and parameters."""

    def __init__(self, sandbox: Sandbox, programs: Programs, *arguments: object) -> None:
        self._sandbox = sandbox
        directory = sandbox.directory("nbdkit")
        directory.chmod(0o777)  # `programs` may run as another user.
        sandbox.watch_logs(directory)
        self.socket = directory / "nbd.sock"
        self._pid_file = directory / "nbdkit.pid"
        self._log_file = directory / "nbdkit.log"
        self._command = [*programs.prefix, "nbdkit", "--foreground", "--unix", self.socket,
                         "--pidfile", self._pid_file, *arguments]
        self.start()
        sandbox.defer(lambda: self.process.kill())

    def start(self) -> None:
        """Starts nbdkit, or starts it again. Version 1.32 ends with the thread that started it."""
        self.socket.unlink(missing_ok=True)
        self._pid_file.unlink(missing_ok=True)
        self.process = spawn(self._command, self._log_file)
        wait_until(lambda: self._pid_file.exists() or not self.process.running(), "nbdkit")
        if self.process.running():
            # The pid file comes before the plugin has started; a greeting comes after.
            handle = nbd.NBD()
            handle.set_opt_mode(True)
            with contextlib.suppress(nbd.Error):
                handle.connect_unix(str(self.socket))
                handle.opt_abort()
                return
        raise AssertionError(f"nbdkit exited with {self.process.wait()}:\n{self.log()}")

    def stop(self) -> None:
        """nbdkit waits for its clients, so disconnect them first."""
        assert self.process.stop() == 0

    def uri(self, name: str = "") -> str:
        return f"nbd+unix:///{quote(name)}?socket={quote(str(self.socket))}"

    def log(self) -> str:
        return self._log_file.read_text(errors="replace")

    @contextlib.contextmanager
    def connect(self, name: str = "") -> Iterator[nbd.NBD]:
        """A libnbd handle that can ask for extents and sends whatever it is told to."""
        handle = nbd.NBD()
        handle.set_strict_mode(0)
        handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        handle.connect_uri(self.uri(name))
        try:
            yield handle
        finally:
            with contextlib.suppress(nbd.Error):
                handle.shutdown()

    @contextlib.contextmanager
    def as_file(self, name: str = "") -> Iterator[Path]:
        """The export as a file, through nbdfuse. `mount -o loop` makes a block device of it."""
        directory = self._sandbox.directory("nbdfuse")
        fuse = spawn(["nbdfuse", directory / "disk", self.uri(name)], self._log_file)
        wait_until(lambda: is_mounted(directory) or not fuse.running(), "nbdfuse")
        assert fuse.running(), self.log()
        try:
            yield directory / "disk"
        finally:
            run("umount", "--lazy", "--no-canonicalize", directory)
        fuse.wait()
