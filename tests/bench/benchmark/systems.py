"""What is measured: the kinds of system, and SAFIUS with its default settings."""

import abc
import os
from pathlib import Path
from typing import Protocol

from harness import BUILT, Export, Process, Programs, Sandbox, Site, run, sync_path


class System(abc.ABC):
    """Starts empty and running. All its stored bytes are under `store`."""

    name: str
    is_peer = False  # it encrypts, and so the targets are set against it

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.store = sandbox.directory("store")

    @abc.abstractmethod
    def processes(self) -> dict[str, Process]:
        ...

    @abc.abstractmethod
    def start(self) -> None:
        ...

    @abc.abstractmethod
    def stop(self) -> None:
        ...

    def restart_cold(self) -> None:
        """Empties the processes' caches, and the kernel's cache of the stored bytes."""
        self.stop()
        self.drop_cached_bytes()
        self.start()

    def drop_cached_bytes(self) -> None:
        run("sync", "--file-system", self.store)
        for path in self.store.rglob("*"):
            if path.is_file():
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class NbdServer(Protocol):
    process: Process

    def start(self) -> None:
        ...

    def stop(self) -> None:
        ...

    def uri(self) -> str:
        ...


class VolumeSystem(System):
    """One sparse NBD export."""

    def __init__(self, sandbox: Sandbox, size: int) -> None:
        super().__init__(sandbox)
        self.export = self.create(size)

    @abc.abstractmethod
    def create(self, size: int) -> NbdServer:
        ...

    def processes(self) -> dict[str, Process]:
        return {"export": self.export.process}

    def start(self) -> None:
        self.export.start()

    def stop(self) -> None:
        self.export.stop()


class SafiusVolume(VolumeSystem):
    name = "safius"

    def create(self, size: int) -> Export:
        self._site = Site(self.sandbox, mounted=False, path=self.store / "site").up()
        self._site.admin("volume", "create", "disk", size)
        return self._site.export("volume=disk")

    def processes(self) -> dict[str, Process]:
        servers = {name: self._site.process(name) for name in ("storaged", "lhashd")}
        return {**super().processes(), **servers}

    def start(self) -> None:
        self._site.up()
        super().start()

    def stop(self) -> None:
        super().stop()
        self._site.down()


class FileSystem(System):
    """A directory, `path`."""

    path: Path

    def commit(self) -> None:
        """Makes everything written so far durable."""
        run("sync", "--file-system", self.store)


class SafiusFiles(FileSystem):
    name = "safius"

    def __init__(self, sandbox: Sandbox, *options: str, programs: Programs = BUILT) -> None:
        super().__init__(sandbox)
        self.site = Site(sandbox, programs=programs, path=self.store / "site").up(*options)
        self.path = self.site.mnt

    def processes(self) -> dict[str, Process]:
        return {name: self.site.process(name) for name in ("fs", "storaged", "lhashd")}

    def start(self) -> None:
        self.site.up()

    def stop(self) -> None:
        self.site.down()

    def commit(self) -> None:
        sync_path(self.path)
