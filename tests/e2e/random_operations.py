"""Makes each of a seeded series of calls on a reference filesystem and on SAFIUS, and compares."""

import errno
import hashlib
import os
import random
import stat
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import posix_calls
from posix_calls import KEEP_SIZE, PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, ZERO_RANGE

NAMES = "abcde"
MOST_OPEN = 8
# Sizes gather around those at which the layout changes: a page, an inode's own bytes, a record.
EDGES = (0, 0, 100, 4096, 8192, 65536, 131072, 262144, 1 << 20)
XATTRS = ("user.one", "user.two", "trusted.three")


def _digest(data: bytes) -> str:
    return f"{len(data)} bytes {hashlib.sha256(data).hexdigest()[:16]}"


def _summary(info: os.stat_result) -> tuple[object, ...]:
    size = None if stat.S_ISDIR(info.st_mode) else info.st_size
    return stat.filemode(info.st_mode), info.st_nlink, info.st_uid, info.st_gid, size


def _outcome(call: Callable[[], object]) -> object:
    try:
        result = call()
    except OSError as error:
        return OSError, errno.errorcode[error.errno]
    if isinstance(result, os.stat_result):
        return _summary(result)
    if isinstance(result, list):
        return sorted(result)
    return _digest(result) if isinstance(result, bytes) else result


def snapshot(root: Path) -> dict[str, object]:
    """All that two trees must share, including which names are links to one inode."""
    facts: dict[str, object] = {}
    first_names: dict[int, str] = {}
    for path in sorted(root.rglob("*")):
        name, info = str(path.relative_to(root)), path.lstat()
        contents = (_digest(path.read_bytes()) if stat.S_ISREG(info.st_mode) else
                    os.readlink(path) if stat.S_ISLNK(info.st_mode) else None)
        xattrs = {key: os.getxattr(path, key, follow_symlinks=False)
                  for key in os.listxattr(path, follow_symlinks=False)}
        facts[name] = _summary(info), contents, xattrs, first_names.setdefault(info.st_ino, name)
    return facts


@dataclass
class OpenFile:
    mount: Path
    name: str
    reference: int
    actual: int


class Comparison:
    """Calls by name take the `mounts` in turn; a descriptor stays with the mount that opened it."""

    def __init__(self, seed: int, reference: Path, mounts: Sequence[Path]) -> None:
        self.trace: list[str] = []
        self.successes: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self._random = random.Random(seed)
        self._reference = reference
        self._mounts = mounts
        self._mount = mounts[0]
        self._files: list[OpenFile] = []

    def step(self) -> None:
        self._mount = self._mounts[len(self.trace) % len(self._mounts)]
        steps = {self._open: 4, self._make: 3, self._remove: 2, self._move: 3, self._change: 3,
                 self._inspect: 3, self._use_open_file: 10 if self._files else 0}
        self._random.choices(list(steps), list(steps.values()))[0]()

    def close_all(self) -> None:
        while self._files:
            self._close(self._files[0])

    # What to call.

    def _open(self) -> None:
        if len(self._files) == MOST_OPEN:
            self._close(self._random.choice(self._files))
        flags = self._random.choice([os.O_RDWR] * 4 + [os.O_RDONLY, os.O_WRONLY])
        for flag, chance in ((os.O_CREAT, 0.6), (os.O_EXCL, 0.1), (os.O_TRUNC, 0.1),
                             (os.O_APPEND, 0.15), (os.O_NOFOLLOW, 0.1)):
            flags |= flag if self._random.random() < chance else 0
        name = self._random.choice([self._old_name, self._new_name])()
        descriptors: list[int] = []
        self._by_name("open", lambda path, how: descriptors.append(os.open(path, how, 0o640)),
                      [name], flags)
        if descriptors:
            self._files.append(OpenFile(self._mount, name, *descriptors))

    def _make(self) -> None:
        name = self._new_name()
        kind = self._random.choice(["mkdir", "mkdir", "symlink", "link", "mknod"])
        if kind == "mkdir":
            self._by_name(kind, os.mkdir, [name], self._random.randrange(0o2000))
        elif kind == "symlink":
            target = "/".join(self._random.choices(NAMES, k=self._random.randint(1, 2)))
            self._by_name(kind, Path.symlink_to, [name], target)
        elif kind == "link":
            self._by_name(kind, os.link, [self._old_name(), name])
        else:
            self._by_name(kind, os.mknod, [name], stat.S_IFREG | 0o600)

    def _remove(self) -> None:
        call = self._random.choice([os.unlink, os.unlink, os.rmdir])
        self._by_name(call.__name__, call, [self._old_name()])

    def _move(self) -> None:
        flags = self._random.choice([0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE])
        target = self._random.choice([self._old_name, self._new_name])()
        self._by_name("rename", posix_calls.rename, [self._old_name(), target], flags)

    def _change(self) -> None:
        pick = self._random
        xattr_flags = pick.choice([0, 0, os.XATTR_CREATE, os.XATTR_REPLACE])
        self._one_by_name([
            (os.truncate, self._size()),
            (os.chmod, pick.randrange(0o10000)),
            (os.lchown, pick.randrange(3), pick.randrange(3)),
            (os.setxattr, pick.choice(XATTRS), pick.randbytes(pick.randrange(200)), xattr_flags),
            (os.setxattr, pick.choice(XATTRS), b"short"),
            (os.removexattr, pick.choice(XATTRS))])

    def _inspect(self) -> None:
        self._one_by_name([(os.stat,), (os.lstat,), (os.listdir,), (os.readlink,), (os.listxattr,),
                           (Path.read_bytes,), (os.getxattr, self._random.choice(XATTRS))])

    def _use_open_file(self) -> None:
        pick = self._random
        file = pick.choice(self._files)
        offset, length = self._size(), 1 + self._size() // 4
        mode = pick.choice([0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE])
        choices: list[tuple[Any, ...]] = [
            *[(os.pwrite, pick.randbytes(length), offset), (os.pread, 4 * length, offset)] * 3,
            (os.pread, 2 << 20, 0), (os.ftruncate, offset), (os.fstat,), (os.fstat,), (os.fsync,),
            (posix_calls.fallocate, mode, offset, length)]
        call, *arguments = pick.choice(choices)
        self._compare(call.__name__, file.mount, [f"<{file.name}>", *arguments],
                      lambda: call(file.reference, *arguments),
                      lambda: call(file.actual, *arguments))

    def _size(self) -> int:
        spread = self._random.choice([0, 1, 3000])
        return max(0, self._random.choice(EDGES) + self._random.randint(-spread, spread))

    def _old_name(self) -> str:
        """Mostly one that exists."""
        names = sorted(self._reference.rglob("*"))
        if not names or self._random.random() < 0.1:
            return self._new_name()
        return str(self._random.choice(names).relative_to(self._reference))

    def _new_name(self) -> str:
        """Mostly in a directory that exists."""
        careless = self._random.random() < 0.1
        parents = [path for path in sorted(self._reference.rglob("*"))
                   if careless or stat.S_ISDIR(path.lstat().st_mode)]
        parent = self._random.choice([self._reference, *parents])
        return str(parent.relative_to(self._reference) / self._random.choice(NAMES))

    # How to compare.

    def _one_by_name(self, choices: Sequence[tuple[Any, ...]]) -> None:
        call, *arguments = self._random.choice(choices)
        self._by_name(call.__name__, call, [self._old_name()], *arguments)

    def _by_name(self, label: str, call: Callable[..., object], names: Sequence[str],
                 *arguments: object) -> None:
        linked = [file for file in self._files if os.fstat(file.reference).st_nlink > 0]
        self._compare(label, self._mount, [*names, *arguments],
                      lambda: call(*(self._reference / name for name in names), *arguments),
                      lambda: call(*(self._mount / name for name in names), *arguments))
        # The one intended difference: only the mount that removed a file can still use it.
        for file in linked:
            if file.mount != self._mount and os.fstat(file.reference).st_nlink == 0:
                with posix_calls.fails_with(errno.ESTALE):
                    os.fstat(file.actual)
                self._close(file)

    def _compare(self, label: str, mount: Path, arguments: Sequence[object],
                 reference: Callable[[], object], actual: Callable[[], object]) -> None:
        shown = [_digest(each) if isinstance(each, bytes) else each for each in arguments]
        expected = _outcome(reference)
        self.trace.append(f"{len(self.trace)}: {mount.name}: {label}{shown} -> {expected}")
        got = _outcome(actual)
        assert got == expected, f"SAFIUS gave {got}"
        failed = isinstance(expected, tuple) and expected[0] is OSError
        (self.failures if failed else self.successes)[label] += 1

    def _close(self, file: OpenFile) -> None:
        self._files.remove(file)
        os.close(file.reference)
        os.close(file.actual)
