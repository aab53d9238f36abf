"""Makes random calls on a mount, and records when each began and ended and what it gave.

A kill or a lost lease drops a mount's uncommitted changes, which reads on that mount may have seen.
So in a durable history every call, reads and refusals too, ends with an fsync of the file or the
directory, and only a call whose fsync succeeded has a result.
"""

import contextlib
import errno
import json
import os
import random
import stat
import time
from pathlib import Path

import posix_calls
from linearizability import OK, UNKNOWN, Call, Result, State

# Where each file keeps its value: in the inode's own block, and in a record of a tree.
FILES = {"small": 0, "large": 300_000}
DIRECTORIES = ("names0", "names1")
NAMES = ("a", "b", "c")
VALUE_BYTES = 8
FAULT_ERRORS = (errno.EIO, errno.ENOTCONN, errno.ECONNABORTED)


def make_objects(root: Path) -> dict[str, State]:
    for name, offset in FILES.items():
        (root / name).write_bytes(b"\xff" * offset + bytes(VALUE_BYTES))
    for name in DIRECTORIES:
        (root / name).mkdir()
    return {name: frozenset({("value", 0)}) for name in FILES}


def read_history(path: Path) -> list[Call]:
    """It may be growing."""
    return [Call(*json.loads(line)) for line in path.read_text().split("\n")[:-1]]


class HistoryClient:
    """`host` numbers its mount. It runs until the file `stop` exists."""

    def __init__(self, root: Path, host: int, durable: bool, history: Path, stop: Path) -> None:
        self.history = history
        self._root = root
        self._host = host
        self._durable = durable
        self._stop = stop
        self._random = random.Random(history.name)
        self._descriptors: dict[str, int] = {}
        history.touch()

    def run(self) -> None:
        os.umask(0)
        with self.history.open("a", buffering=1) as history:
            while not self._stop.exists():
                call = self._perform(self._choose())
                if call.result != UNKNOWN or call.kind != "read":
                    history.write(json.dumps(call) + "\n")
                if call.result == UNKNOWN or self._random.random() < 0.05:
                    self._close(call.object)
                # Uneven pauses give both overlapping calls and runs on one mount.
                time.sleep(self._random.choice([0, 0, 0, 0.002, 0.02]))
        for name in list(self._descriptors):
            self._close(name)

    def _choose(self) -> Call:
        pick = self._random
        target = pick.choice([*FILES, *DIRECTORIES])
        argument: Result
        if target in FILES:
            kind, name, argument = pick.choice(["read", "write"]), "value", pick.getrandbits(48)
        else:
            kind = pick.choice(["read", "read", "create", "create", "unlink", "rename",
                                "rename-noreplace"])
            name, argument = pick.sample(NAMES, 2)
            if kind == "create":
                argument = pick.randrange(0o1000)  # The mode tells the files apart.
            elif kind.startswith("rename"):
                # Linux answers a rename by itself if it finds one inode under both names, as it can
                # when another host makes the same move between its two lookups.
                argument = NAMES[self._host]
                name = pick.choice([other for other in NAMES if other != argument])
        return Call(target, 0, 0, kind, name, argument, UNKNOWN, self.history.name)

    def _perform(self, call: Call) -> Call:
        while call.object not in self._descriptors:
            try:
                flags = os.O_RDWR if call.object in FILES else os.O_DIRECTORY
                self._descriptors[call.object] = os.open(self._root / call.object, flags)
            except OSError as error:
                if not self._durable or error.errno not in (*FAULT_ERRORS, errno.ENOENT):
                    raise
                time.sleep(0.05)  # The mount is dead, or not back yet.
        descriptor = self._descriptors[call.object]
        start = time.monotonic()
        try:
            result = self._result_of(call, descriptor)
            if self._durable:
                os.fsync(descriptor)
        except OSError as error:
            # A stat is a lookup and then a request for the inode, which may be gone by then.
            is_stale = error.errno == errno.ESTALE and call.object in DIRECTORIES
            if not (is_stale and call.kind == "read"
                    or self._durable and error.errno in FAULT_ERRORS):
                raise
            result = UNKNOWN
        return call._replace(start=start, end=time.monotonic(), result=result)

    def _result_of(self, call: Call, descriptor: int) -> Result:
        if call.object in FILES:
            if call.kind == "read":
                return int.from_bytes(os.pread(descriptor, VALUE_BYTES, FILES[call.object]), "big")
            os.pwrite(descriptor, int(call.argument).to_bytes(VALUE_BYTES, "big"),
                      FILES[call.object])
            return OK
        # Through the descriptor, so that the call and its fsync reach the same fileserver.
        directory = Path(f"/proc/self/fd/{descriptor}")
        path = directory / call.name
        try:
            if call.kind == "read":
                return stat.S_IMODE(path.stat().st_mode)
            if call.kind == "create":
                os.close(os.open(path, os.O_CREAT | os.O_EXCL, int(call.argument)))
            elif call.kind == "unlink":
                path.unlink()
            else:
                flags = 0 if call.kind == "rename" else posix_calls.RENAME_NOREPLACE
                posix_calls.rename(path, directory / str(call.argument), flags)
        except (FileNotFoundError, FileExistsError) as error:
            return errno.errorcode[error.errno]
        return OK

    def _close(self, name: str) -> None:
        with contextlib.suppress(OSError):
            os.close(self._descriptors.pop(name))
