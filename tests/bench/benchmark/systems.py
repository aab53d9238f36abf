"""What is measured: SAFIUS with its default settings, its peers, and baselines."""

import abc
import os
from pathlib import Path

from harness import BUILT, Export, Process, Sandbox, Site, is_mounted, run, spawn, sync_path
from harness import wait_until


class System(abc.ABC):
    """Starts empty and running. All its stored bytes are under `store`."""

    name: str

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
        run("sync", "--file-system", self.store)
        for path in self.store.rglob("*"):
            if path.is_file():
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.start()


class VolumeSystem(System):
    """One sparse NBD export."""

    export: Export

    def __init__(self, sandbox: Sandbox, size: int) -> None:
        super().__init__(sandbox)
        self.export = self.create(size)

    @abc.abstractmethod
    def create(self, size: int) -> Export:
        ...

    def processes(self) -> dict[str, Process]:
        return {"nbdkit": self.export.process}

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


class NbdkitLuks(VolumeSystem):
    name = "nbdkit-luks"

    def create(self, size: int) -> Export:
        passphrase = write_passphrase(self.sandbox)
        run("qemu-img", "create", "-f", "luks", "--object", f"secret,id=key,file={passphrase}",
            "-o", "key-secret=key,iter-time=100", self.store / "disk", size)
        return Export(self.sandbox, BUILT, "--filter=luks", "file", self.store / "disk",
                      f"passphrase=+{passphrase}")


class NbdkitPlain(VolumeSystem):
    name = "nbdkit-plain"

    def create(self, size: int) -> Export:
        run("truncate", "--size", size, self.store / "disk")
        return Export(self.sandbox, BUILT, "file", self.store / "disk")


class FileSystem(System):
    """A directory, `path`."""

    path: Path

    def commit(self) -> None:
        """Makes everything written so far durable."""
        run("sync", "--file-system", self.store)


class SafiusFiles(FileSystem):
    name = "safius"

    def __init__(self, sandbox: Sandbox, *options: str) -> None:
        super().__init__(sandbox)
        self.site = Site(sandbox, path=self.store / "site").up(*options)
        self.path = self.site.mnt

    def processes(self) -> dict[str, Process]:
        return {name: self.site.process(name) for name in ("fs", "storaged", "lhashd")}

    def start(self) -> None:
        self.site.up()

    def stop(self) -> None:
        self.site.down()

    def commit(self) -> None:
        sync_path(self.path)


class Gocryptfs(FileSystem):
    name = "gocryptfs"

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        self.path = sandbox.directory("mnt")
        self._command = ["gocryptfs", "-quiet", "-passfile", str(write_passphrase(sandbox))]
        # The cheapest scrypt, whose memory would otherwise be the process's peak.
        run(*self._command, "-init", "-scryptn", "10", self.store)
        self.start()

    def processes(self) -> dict[str, Process]:
        return {"gocryptfs": self._process}

    def start(self) -> None:
        self._process = spawn([*self._command, "-fg", self.store, self.path],
                              self.sandbox.path / "gocryptfs.log")
        wait_until(lambda: is_mounted(self.path), "gocryptfs")

    def stop(self) -> None:
        run("fusermount3", "-u", self.path)
        self._process.wait()


def write_passphrase(sandbox: Sandbox) -> Path:
    path = sandbox.new_path("passphrase")
    path.write_text("benchmark")
    return path


VOLUME_SYSTEMS: list[type[VolumeSystem]] = [SafiusVolume, NbdkitLuks, NbdkitPlain]
FILE_SYSTEMS: list[type[FileSystem]] = [SafiusFiles, Gocryptfs]
