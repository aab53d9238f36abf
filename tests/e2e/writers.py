"""Writers that run until stopped or broken, and know what must have survived."""

import abc
import contextlib
import os
import random
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Optional

import nbd

from harness import Background, Export, pattern, sync_path, wait_until, write_synced

SECTOR = 4096


class Writer(abc.ABC):
    """It may run several times, and keeps its model from one run to the next."""

    def __init__(self, seed: object) -> None:
        self.random = random.Random(repr(seed))
        self.syncs = 0
        self._stopping = threading.Event()

    def start(self) -> None:
        self._stopping.clear()
        self._work = Background(self._run)

    def wait_for_syncs(self, count: int) -> None:
        """Waits for `count` more acknowledgements. Raises any error that the writer got."""
        goal = self.syncs + count
        wait_until(lambda: self.syncs >= goal or self._work.done(), "the writer to make progress")
        if self._work.done():
            self._work.result()

    def stop(self) -> None:
        """Raises any error that the writer got."""
        self._stopping.set()
        self._work.result()

    def wait_until_broken(self) -> None:
        with contextlib.suppress(OSError, nbd.Error):
            self._work.result()
        assert self._work.done()

    def rounds(self) -> Iterator[None]:
        while not self._stopping.is_set():
            yield
            self.syncs += 1

    @abc.abstractmethod
    def verify(self) -> None:
        """Asserts that every part holds what was last acknowledged, or something written since."""

    @abc.abstractmethod
    def _run(self) -> None:
        ...


class VolumeWriter(Writer):
    """Writes, zeroes and flushes runs of sectors. Version 0 of a sector is zeros."""

    def __init__(self, export: Export, size: int, seed: object = 0) -> None:
        super().__init__(seed)
        self._export = export
        self._allowed = [{0} for _ in range(size // SECTOR)]
        self._latest_version = 0

    def verify(self) -> None:
        with self._export.connect() as handle:
            for sector, allowed in enumerate(self._allowed):
                if sector % 256 == 0:
                    data = handle.pread(256 * SECTOR, sector * SECTOR)
                found = data[sector % 256 * SECTOR:][:SECTOR]
                version = struct.unpack_from("<Q", found)[0]
                assert version in allowed, f"sector {sector}"
                assert found == _stamp(sector, version), f"sector {sector}"
                self._allowed[sector] = {version}

    def _run(self) -> None:
        with self._export.connect() as handle:
            for _ in self.rounds():
                unflushed: dict[int, int] = {}
                for _ in range(self.random.randrange(1, 12)):
                    unflushed.update(self._change(handle, 0))
                forced = self._change(handle, nbd.CMD_FLAG_FUA)
                self._acknowledge(forced)
                unflushed.update(forced)
                unflushed.update(self._change(handle, 0))
                handle.flush()
                self._acknowledge(unflushed)

    def _change(self, handle: nbd.NBD, flags: int) -> dict[int, int]:
        count = self.random.choice([1, 3, 16, 100, 256])
        first = self.random.randrange(len(self._allowed) - count + 1)
        sectors = range(first, first + count)
        self._latest_version += 1
        version = 0 if self.random.random() < 0.15 else self._latest_version
        for sector in sectors:
            self._allowed[sector].add(version)
        if version:
            handle.pwrite(b"".join(_stamp(one, version) for one in sectors), first * SECTOR, flags)
        else:
            handle.zero(count * SECTOR, first * SECTOR, flags)
        return dict.fromkeys(sectors, version)

    def _acknowledge(self, versions: dict[int, int]) -> None:
        for sector, version in versions.items():
            self._allowed[sector] = {version}


def _stamp(sector: int, version: int) -> bytes:
    return struct.pack("<QQ", version, sector if version else 0) * (SECTOR // 16)


class FileWriter(Writer):
    """Saves by rename, deletes and appends, with an unlinked file and unsynced data in flight."""

    RECORD_BYTES = 1000

    def __init__(self, directory: Path, seed: object = 0) -> None:
        super().__init__(seed)
        self._directory = directory
        self._allowed: dict[str, list[Optional[bytes]]] = {f"file{n}": [None] for n in range(12)}
        self._records = 0
        write_synced(directory / "journal", b"")

    def verify(self) -> None:
        for name, allowed in self._allowed.items():
            path = self._directory / name
            found = path.read_bytes() if path.exists() else None
            assert any(found == one for one in allowed), name
            self._allowed[name] = [found]
        journal = (self._directory / "journal").read_bytes()
        expected = b"".join(pattern(n, self.RECORD_BYTES) for n in range(self._records + 1))
        assert len(journal) >= self._records * self.RECORD_BYTES
        assert expected.startswith(journal)

    def _run(self) -> None:
        with (self._directory / "unlinked").open("wb", buffering=0) as unlinked:
            (self._directory / "unlinked").unlink()
            unlinked.write(self.random.randbytes(300_000))
            for _ in self.rounds():
                (self._directory / "unsynced").write_bytes(self.random.randbytes(1_500_000))
                self._replace_or_delete(self.random.choice(list(self._allowed)))
                self._append()

    def _replace_or_delete(self, name: str) -> None:
        path = self._directory / name
        size = self.random.choice([0, 100, 5000, 200_000, 2_000_000])
        data = None if self.random.random() < 0.2 else self.random.randbytes(size)
        self._allowed[name].append(data)
        if data is None:
            path.unlink(missing_ok=True)
        else:
            write_synced(self._directory / "new", data)
            (self._directory / "new").rename(path)
        sync_path(self._directory)
        self._allowed[name] = [data]

    def _append(self) -> None:
        with (self._directory / "journal").open("r+b", buffering=0) as journal:
            journal.seek(self._records * self.RECORD_BYTES)
            journal.write(pattern(self._records, self.RECORD_BYTES))
            os.fsync(journal.fileno())
        self._records += 1
