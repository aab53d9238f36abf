"""System calls that Python lacks, and a way to make any call as another user."""

import contextlib
import ctypes
import errno
import fcntl
import os
import pickle
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import pytest

T = TypeVar("T")

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
AT_FDCWD = -100
FLOCK = struct.Struct("hhqqi4x")
ACL_TAGS = {"user": (1, 2), "group": (4, 8), "mask": (16, 16), "other": (32, 32)}
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


@contextlib.contextmanager
def fails_with(number: int) -> Iterator[None]:
    with pytest.raises(OSError) as raised:
        yield
    assert errno.errorcode[raised.value.errno] == errno.errorcode[number]


def assert_all_fail_with(number: int, *attempts: Callable[[], object]) -> None:
    for attempt in attempts:
        with fails_with(number):
            attempt()


@contextlib.contextmanager
def opened(path: Path, flags: int = os.O_RDWR | os.O_CREAT) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path, flags: int) -> None:
    _checked(_libc.renameat2(AT_FDCWD, bytes(source), AT_FDCWD, bytes(target), flags))


def fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    _checked(_libc.fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def file_handle(path: Path) -> bytes:
    """What an NFS client would hold."""
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    mount_id = ctypes.c_int()
    _checked(_libc.name_to_handle_at(AT_FDCWD, bytes(path), handle, ctypes.byref(mount_id), 0))
    return handle.raw


def open_handle(mount: Path, handle: bytes) -> int:
    with opened(mount, os.O_RDONLY) as root:
        return _checked(_libc.open_by_handle_at(root, handle, os.O_RDONLY))


def lock(descriptor: int, command: int, kind: int, start: int = 0,
         length: int = 0) -> tuple[int, ...]:
    """fcntl's lock commands. Returns the kind, start, length and pid that the kernel left."""
    answer = FLOCK.unpack(fcntl.fcntl(descriptor, command, FLOCK.pack(kind, 0, start, length, 0)))
    return (answer[0], *answer[2:])


def acl(text: str) -> bytes:
    """The xattr for entries such as "user::6 user:1001:4 group::0 mask::4 other::0"."""
    value = struct.pack("<I", 2)
    for tag, who, bits in (entry.split(":") for entry in text.split()):
        value += struct.pack("<HHi", ACL_TAGS[tag][bool(who)], int(bits), int(who or -1))
    return value


def as_user(uid: int, directory: Path, work: Callable[[], T], groups: Sequence[int] = ()) -> T:
    """Runs `work` in `directory`, in a child whose uid and gid are `uid`. Raises what it raised."""
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        outcome: Any
        try:
            os.chdir(directory)
            os.setgroups(groups)
            os.setresgid(uid, uid, uid)
            os.setresuid(uid, uid, uid)
            outcome = work()
        except BaseException as error:
            outcome = error
        try:
            os.write(writer, pickle.dumps(outcome))
        finally:
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        outcome = pickle.loads(pipe.read())
    os.waitpid(child, 0)
    if isinstance(outcome, BaseException):
        raise outcome
    return cast(T, outcome)
