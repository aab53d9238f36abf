"""Makes, syncs and compares files and directory trees."""

import contextlib
import hashlib
import os
import random
import shutil
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path


def pattern(seed: object, size: int) -> bytes:
    """Bytes that look random and depend only on the arguments."""
    return random.Random(repr(seed)).randbytes(size)


def write_synced(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def sync_path(path: Path) -> None:
    """Calls fsync on a file or directory. On a mount's root, that commits everything."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def contents_of(paths: Iterable[Path]) -> Iterator[tuple[Path, bytes]]:
    """Leaves out the files that a running program has removed since they were listed."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            yield path, path.read_bytes()


def empty_directory(directory: Path) -> None:
    for entry in list(directory.iterdir()):
        if stat.S_ISDIR(entry.lstat().st_mode):
            shutil.rmtree(entry)
        else:
            entry.unlink()


def _describe(path: Path, attributes: bool) -> dict[str, object]:
    info = path.lstat()
    facts: dict[str, object] = {"type": stat.filemode(info.st_mode)[0]}
    if stat.S_ISREG(info.st_mode):
        with path.open("rb") as file:
            facts.update(size=info.st_size, sha256=hashlib.file_digest(file, "sha256").hexdigest())
    elif stat.S_ISLNK(info.st_mode):
        facts.update(target=os.readlink(path))
    elif stat.S_ISDIR(info.st_mode):
        facts.update(names=sorted(os.listdir(path)))
    if attributes:
        facts.update(mode=oct(info.st_mode), owner=(info.st_uid, info.st_gid), device=info.st_rdev,
                     mtime_ns=info.st_mtime_ns)
    return facts


def assert_same_tree(expected: Path, actual: Path, attributes: bool = True) -> None:
    """Compares names, types and contents, and with `attributes` also modes, owners and mtimes."""
    assert _describe(actual, attributes) == _describe(expected, attributes), f"{actual} differs"
    if expected.is_dir() and not expected.is_symlink():
        for name in os.listdir(expected):
            assert_same_tree(expected / name, actual / name, attributes)
