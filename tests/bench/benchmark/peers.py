"""What SAFIUS is compared with. Each has its default settings, apart from a cheaper passphrase."""

import abc
import os
from pathlib import Path
from urllib.parse import quote

from harness import BUILT, Export, Process, Sandbox, is_mounted, run, spawn, wait_until

from .systems import FileSystem, SafiusFiles, SafiusVolume, VolumeSystem

PASSPHRASE = "benchmark"


def write_passphrase(sandbox: Sandbox) -> Path:
    path = sandbox.new_path("passphrase")
    path.write_text(PASSPHRASE)
    return path


def make_luks_image(sandbox: Sandbox, image: Path, size: int) -> Path:
    """Returns the file that holds its passphrase."""
    passphrase = write_passphrase(sandbox)
    # It gives up if its trial of the key derivation falls within one tick of the CPU clock.
    for _ in range(20):
        made = run("qemu-img", "create", "-f", "luks", "-o", "key-secret=key,iter-time=100",
                   "--object", f"secret,id=key,file={passphrase}", image, size, status=None)
        if "accurate CPU usage" not in made.stderr:
            break
    assert made.returncode == 0, made.stderr
    return passphrase


class NbdkitLuks(VolumeSystem):
    name = "nbdkit-luks"
    is_peer = True

    def create(self, size: int) -> Export:
        passphrase = make_luks_image(self.sandbox, self.store / "disk", size)
        return Export(self.sandbox, BUILT, "--filter=luks", "file", self.store / "disk",
                      f"passphrase=+{passphrase}")


class QemuNbd:
    def __init__(self, sandbox: Sandbox, *arguments: str) -> None:
        self._directory = sandbox.directory("qemu-nbd")
        self._arguments = arguments
        self.start()

    def start(self) -> None:
        pid_file = self._directory / "pid"
        pid_file.unlink(missing_ok=True)
        self.process = spawn(["qemu-nbd", "--persistent", "--shared=0", f"--pid-file={pid_file}",
                              f"--socket={self._directory}/socket", *self._arguments],
                             self._directory.with_suffix(".log"))
        wait_until(pid_file.exists, "qemu-nbd")

    def stop(self) -> None:
        self.process.stop()

    def uri(self) -> str:
        return f"nbd+unix:///?socket={quote(str(self._directory))}/socket"


class QemuLuks(VolumeSystem):
    name = "qemu-luks"
    is_peer = True

    def create(self, size: int) -> QemuNbd:
        passphrase = make_luks_image(self.sandbox, self.store / "disk", size)
        return QemuNbd(self.sandbox, "--object", f"secret,id=key,file={passphrase}", "--image-opts",
                       f"driver=luks,key-secret=key,file.filename={self.store}/disk")


class NbdkitPlain(VolumeSystem):
    name = "nbdkit-plain"

    def create(self, size: int) -> Export:
        run("truncate", "--size", size, self.store / "disk")
        return Export(self.sandbox, BUILT, "file", self.store / "disk")


class FuseSystem(FileSystem):
    """One process that shows `store` at `path`."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        self.path = sandbox.directory("mnt")
        self._command = self.create()
        self.start()

    @abc.abstractmethod
    def create(self) -> list[object]:
        """Returns a command that mounts it, and stays in the foreground."""

    def processes(self) -> dict[str, Process]:
        return {self.name: self._process}

    def start(self) -> None:
        self._process = spawn(self._command, self.sandbox.path / f"{self.name}.log")
        wait_until(lambda: is_mounted(self.path), self.name)
        os.stat(self.path)
        # Stretching the passphrase would otherwise be the peak of its memory.
        Path(f"/proc/{self._process.pid}/clear_refs").write_text("5")

    def stop(self) -> None:
        run("fusermount3", "-u", self.path)
        self._process.wait()


class Gocryptfs(FuseSystem):
    name = "gocryptfs"
    is_peer = True

    def create(self) -> list[object]:
        command = ["gocryptfs", "-quiet", "-passfile", write_passphrase(self.sandbox)]
        run(*command, "-init", "-scryptn", "10", self.store)
        return [*command, "-fg", self.store, self.path]


class Securefs(FuseSystem):
    name = "securefs"
    is_peer = True

    def create(self) -> list[object]:
        run("securefs", "create", "--pass", PASSPHRASE, "--pbkdf", "pkcs5-pbkdf2-hmac-sha256",
            "--rounds", 1000, self.store)
        return ["securefs", "mount", "--pass", PASSPHRASE, self.store, self.path]


class Cryfs(FuseSystem):
    name = "cryfs"
    is_peer = True

    def create(self) -> list[object]:
        # It reads the passphrase only from its input. Its own network keeps it from calling home.
        return ["unshare", "--net", "env", "CRYFS_FRONTEND=noninteractive",
                "CRYFS_NO_UPDATE_CHECK=true",
                f"CRYFS_LOCAL_STATE_DIR={self.sandbox.directory('cryfs')}",
                "sh", "-c", 'exec cryfs -f "$1" "$2" <"$3"', "sh", self.store, self.path,
                write_passphrase(self.sandbox)]


class Bindfs(FuseSystem):
    name = "bindfs"

    def create(self) -> list[object]:
        return ["bindfs", "-f", self.store, self.path]


class Native(FileSystem):
    """The filesystem that all the others keep their bytes on."""

    name = "native"

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        self.path = self.store

    def processes(self) -> dict[str, Process]:
        return {}

    def start(self) -> None:
        """It has no process."""

    def stop(self) -> None:
        """It has no process."""


VOLUME_SYSTEMS: list[type[VolumeSystem]] = [SafiusVolume, NbdkitLuks, QemuLuks, NbdkitPlain]
FILE_SYSTEMS: list[type[FileSystem]] = [SafiusFiles, Gocryptfs, Securefs, Cryfs, Bindfs, Native]
