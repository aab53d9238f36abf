"""Small filesystems that take a directory's place, and go wrong when they are told to."""

import contextlib
import errno
import os
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import ContextManager

from harness import BUILD, Background, Sandbox, is_mounted, spawn, wait_until

TMPFS = ("-t", "tmpfs", "-o", "size=256M,mode=0700", "tmpfs")


class Disk:
    """`fault` is "full", or what fails with EIO: "reads", "writes" or "syncs".

    It takes over what `directory` holds, which no process may be using.
    """

    def __init__(self, sandbox: Sandbox, directory: Path, fault: str) -> None:
        self._directory = directory
        self._fault = fault
        self.cause = os.strerror(errno.ENOSPC if fault == "full" else errno.EIO)
        backing = sandbox.mount(*TMPFS)
        shutil.copytree(directory, backing / "files")
        self._filler = backing / "filler"
        if fault == "full":
            sandbox.mount("--bind", backing / "files", at=directory)
        else:
            spawn([BUILD / "tests" / "safius-test-disk", backing / "files", directory],
                  sandbox.path / "disk.log")
            wait_until(lambda: is_mounted(directory), "the disk")

    def faulty(self) -> ContextManager[None]:
        return self._kept_full() if self._fault == "full" else self._failing()

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        os.setxattr(self._directory, "user.failing", self._fault.encode())
        try:
            yield
        finally:
            os.setxattr(self._directory, "user.failing", b"nothing")

    @contextlib.contextmanager
    def _kept_full(self) -> Iterator[None]:
        """Another program takes all the room, and any that comes free."""
        ending = threading.Event()

        def keep_filling() -> None:
            while not ending.wait(0.02):
                _fill(filler.fileno())

        with self._filler.open("wb") as filler:
            self._filler.unlink()
            _fill(filler.fileno())
            filling = Background(keep_filling)
            try:
                yield
            finally:
                ending.set()
                filling.result()


def _fill(descriptor: int) -> None:
    while free := os.fstatvfs(descriptor).f_bavail * os.fstatvfs(descriptor).f_frsize:
        with contextlib.suppress(OSError):  # Somebody else was quicker.
            os.posix_fallocate(descriptor, os.fstat(descriptor).st_size, min(free, 1 << 20))
