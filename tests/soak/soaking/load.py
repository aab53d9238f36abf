"""A site with two mounts and an export, under writers that rest between rounds."""

import contextlib
import os
import shutil
import signal
from collections.abc import Iterator
from pathlib import Path

import nbd

from harness import Process, Sandbox, Site, pattern, sync_path
from writers import FileWriter, VolumeWriter, Writer

SERVERS = ("storaged", "lhashd")
MOUNTS = ("mount1", "mount2")
FILESERVERS = (*MOUNTS, "nbdkit")
VOLUME_BYTES = 64 << 20


class Paced(Writer):
    rest_seconds = 0.0

    def rounds(self) -> Iterator[None]:
        for _ in super().rounds():
            yield
            self._stopping.wait(self.rest_seconds * self.random.uniform(0, 2))


class PacedVolumeWriter(VolumeWriter, Paced):
    pass


class PacedFileWriter(FileWriter, Paced):
    def move_to(self, mount: Path) -> None:
        self._directory = mount / self._directory.name


class TreeWriter(Paced):
    """Makes directories of small files on one mount, and reads and deletes them on the other."""

    KEPT = 8
    FILES = 12

    def __init__(self, mounts: list[Path], seed: object) -> None:
        super().__init__(seed)
        self._tops = [mount / "trees" for mount in mounts]
        self._tops[0].mkdir()
        sync_path(self._tops[0])
        self._made = 0
        self._whole: list[int] = []
        self._in_doubt: set[int] = set()

    def verify(self) -> None:
        top = self._tops[0]
        for number in self._whole:
            self._check(top, number)
        doubtful = set(map(int, os.listdir(top))) - set(self._whole)
        assert doubtful <= self._in_doubt, f"deleted trees are back: {doubtful}"
        for number in doubtful:
            shutil.rmtree(top / str(number))
        sync_path(top)
        self._in_doubt.clear()

    def _contents(self, number: int) -> dict[str, bytes]:
        return {f"file{n}": pattern((number, n), n * n * 100) for n in range(self.FILES)}

    def _check(self, top: Path, number: int) -> None:
        found = {path.name: path.read_bytes() for path in (top / str(number)).iterdir()}
        assert found == self._contents(number), f"tree {number}"

    def _run(self) -> None:
        for _ in self.rounds():
            here, there = self.random.sample(self._tops, 2)
            number = self._made = self._made + 1
            with self._changing(here, number):
                (here / str(number)).mkdir()
                for name, data in self._contents(number).items():
                    (here / str(number) / name).write_bytes(data)
            self._whole.append(number)
            self._check(there, number)
            if len(self._whole) > self.KEPT:
                oldest = self._whole.pop(0)
                with self._changing(there, oldest):
                    shutil.rmtree(there / str(oldest))

    @contextlib.contextmanager
    def _changing(self, top: Path, number: int) -> Iterator[None]:
        self._in_doubt.add(number)
        yield
        sync_path(top)
        self._in_doubt.remove(number)


class Load:
    """A writer may get an error only while a fileserver that it uses is being killed."""

    def __init__(self, sandbox: Sandbox, seed: int, rest_seconds: float) -> None:
        self.site = Site(sandbox, mounted=False).up()
        for key, value in (("prune-interval", "7s"), ("checkpoint-interval", "5s")):
            self.site.config("lhashd").set(key, value)
        # Small caches are full early, so that any later growth is a leak.
        self.site.config("client").set("cache-size", "32M")
        self.site.restart()
        self.site.admin("volume", "create", "disk", VOLUME_BYTES)
        self.mounts = {name: self.site.mount() for name in MOUNTS}
        self.export = self.site.export("volume=disk")

        self._files: list[PacedFileWriter] = []
        for name, mount in self.mounts.items():
            (mount.path / name).mkdir()
            self._files.append(PacedFileWriter(mount.path / name, (seed, name)))
        self._volume = PacedVolumeWriter(self.export, VOLUME_BYTES, seed)
        self._trees = TreeWriter([mount.path for mount in self.mounts.values()], seed)
        self.writers: list[Paced] = [*self._files, self._volume, self._trees]
        for writer in self.writers:
            writer.rest_seconds = rest_seconds
            writer.start()

    def process(self, name: str) -> Process:
        if name in SERVERS:
            return self.site.process(name)
        return self.mounts[name].process if name in MOUNTS else self.export.process

    def kill_and_recover(self, victims: list[str]) -> None:
        processes = [self.process(name) for name in victims]
        for process in processes:
            process.send(signal.SIGKILL)
        for process in processes:
            process.wait()
        if set(victims) & set(SERVERS):
            self.site.up()
        # Their errors come first, since a dead mount's directory is bare while it is mounted anew.
        broken: list[Paced] = [one for name, one in zip(MOUNTS, self._files) if name in victims]
        if broken:
            broken.append(self._trees)
        if "nbdkit" in victims:
            broken.append(self._volume)
        if broken:
            self.site.admin("volume", "list")  # recovers the dead, so that their locks go at once
        for writer in broken:
            with contextlib.suppress(OSError, nbd.Error):
                writer.stop()
        for name in victims:
            if name in MOUNTS:
                self.mounts[name].start()
            elif name == "nbdkit":
                self.export.start()
        self._flush()
        for writer in broken:
            writer.verify()
            writer.start()
        for writer in self.writers:
            writer.wait_for_syncs(1)

    def stop(self) -> None:
        for writer in self.writers:
            writer.stop()

    def verify_and_swap(self) -> None:
        """Each writer of files is checked on the other mount, and stays there."""
        self.stop()
        self._files.reverse()
        for writer, mount in zip(self._files, self.mounts.values()):
            writer.move_to(mount.path)
        for each in self.writers:
            each.verify()
            each.start()

    def verify_cold_and_unmount(self) -> None:
        self.stop()
        self._end_fileservers()
        self.site.restart()
        for mount in self.mounts.values():
            mount.start()
        self.export.start()
        for writer in self.writers:
            writer.verify()
        self._end_fileservers()

    def _flush(self) -> None:
        for mount in self.mounts.values():
            sync_path(mount.path)

    def _end_fileservers(self) -> None:
        self.export.stop()
        for mount in self.mounts.values():
            mount.unmount()
