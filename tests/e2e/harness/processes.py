"""Starts processes and accounts for all of them, daemons included.

This process is a subreaper: a daemon that a command leaves behind becomes its child. So a daemon's
exit status is known, and cleaning up needs to signal nothing but its own descendants.
"""

import contextlib
import ctypes
import os
import shlex
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple, Optional

from .waiting import PATIENCE_SECONDS, Background, wait_until

PR_SET_CHILD_SUBREAPER = 36
CRASH_SIGNALS = {signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGSEGV,
                 signal.SIGTRAP}


class Process:
    """A child. Its status is the exit status, or minus the signal that ended it."""

    def __init__(self, name: str, pid: int, reap: Callable[[], int]) -> None:
        self.name = name
        self.pid = pid
        self._end = Background(reap)

    def running(self) -> bool:
        return not self._end.done()

    def wait(self, timeout: float = PATIENCE_SECONDS) -> int:
        return self._end.result(timeout)

    def send(self, number: signal.Signals) -> None:
        if self.running():
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> int:
        self.send(signal.SIGKILL)
        return self.wait()

    def stop(self) -> int:
        self.send(signal.SIGTERM)
        return self.wait()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.send(signal.SIGSTOP)
        try:
            wait_until(lambda: _process_table()[self.pid].state == "T", f"{self.name} to pause")
            yield
        finally:
            self.send(signal.SIGCONT)


class _Row(NamedTuple):
    name: str
    state: str
    parent: int
    session: int


_lock = threading.RLock()
_children: list[Process] = []
_commands: set[int] = set()  # those that run() is waiting for
_crashes: list[str] = []


def _row_of(pid: int) -> Optional[_Row]:
    """Every command reads the whole table, so this avoids pathlib and text files."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            head, _, tail = file.read(4096).decode(errors="replace").rpartition(")")
    except (FileNotFoundError, ProcessLookupError):
        return None
    state, parent, _, session, _ = tail.split(maxsplit=4)
    return _Row(head.partition("(")[2], state, int(parent), int(session))


def _process_table() -> dict[int, _Row]:
    pids = map(int, filter(str.isdigit, os.listdir("/proc")))
    return {pid: row for pid in pids if (row := _row_of(pid))}


def _noting_crash(name: str, status: int) -> int:
    if -status in CRASH_SIGNALS:
        _crashes.append(f"{name} crashed with {signal.Signals(-status).name}")
    return status


def _adopt(name: str, pid: int) -> Process:
    def reap() -> int:
        try:
            return _noting_crash(name, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        except ChildProcessError:
            return 0  # The test started it without this module, and has collected it.

    return Process(name, pid, reap)


def _adopt_orphans(daemons_only: bool = True) -> None:
    with _lock:
        known = _commands | {child.pid for child in _children if child.running()}
        for pid, row in _process_table().items():
            # nbdkit goes into the background without starting a session.
            is_daemon = row.session != os.getsid(0) or row.name == "nbdkit"
            if row.parent == os.getpid() and pid not in known and (is_daemon or not daemons_only):
                _children.append(_adopt(row.name, pid))


def become_subreaper() -> None:
    if ctypes.CDLL(None, use_errno=True).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) != 0:
        raise OSError(ctypes.get_errno(), "prctl(PR_SET_CHILD_SUBREAPER)")


def _environment(changes: Optional[Mapping[str, str]]) -> dict[str, str]:
    inherited = {key: value for key, value in os.environ.items() if key != "SAFIUS_PROFILE"}
    path = inherited.get("PATH", os.defpath) + ":/usr/sbin:/sbin"
    return {**inherited, "PATH": path, "LC_ALL": "C", **(changes or {})}


def run(*command: object, status: Optional[int] = 0, stdin: str = "", cwd: Optional[Path] = None,
        env: Optional[Mapping[str, str]] = None,
        timeout: Optional[float] = None) -> "subprocess.CompletedProcess[str]":
    """Runs a command to its end, and asserts that it exits with `status` unless that is None."""
    words = [str(word) for word in command]
    with _lock:
        child = subprocess.Popen(words, stdin=PIPE, stdout=PIPE, stderr=PIPE, cwd=cwd,
                                 errors="surrogateescape", env=_environment(env))
        _commands.add(child.pid)
    try:
        stdout, stderr = child.communicate(stdin, timeout)
    finally:
        child.kill()
        _commands.discard(child.pid)
        _adopt_orphans()
    done = subprocess.CompletedProcess(words, child.returncode, stdout, stderr)
    _noting_crash(shlex.join(words), done.returncode)
    if status is not None and done.returncode != status:
        raise AssertionError(f"{shlex.join(words)} exited with {done.returncode}, not {status}:\n"
                             f"{done.stdout[-4000:]}{done.stderr[-4000:]}")
    return done


def spawn(command: Sequence[object], log: Path, cwd: Optional[Path] = None) -> Process:
    """Starts a command whose output is appended to `log`."""
    words = [str(word) for word in command]
    name = shlex.join(words)
    with _lock, log.open("ab") as output:
        child = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=output,
                                 cwd=cwd, env=_environment(None))
        _children.append(Process(name, child.pid, lambda: _noting_crash(name, child.wait())))
        return _children[-1]


def process_of(pid_file: Path) -> Optional[Process]:
    """The running child or daemon that the file names, if there is one."""
    _adopt_orphans()
    text = pid_file.read_text().strip() if pid_file.exists() else ""
    found = next((child for child in _children if str(child.pid) == text and child.running()), None)
    # The thread that collects a process may not have run since it ended.
    row = _row_of(found.pid) if found else None
    return found if row and row.state != "Z" else None


def kill_descendants() -> bool:
    """Sends SIGKILL to every descendant. Returns whether there was one."""
    table = _process_table()
    family = [os.getpid()]
    for parent in family:
        family += [pid for pid, row in table.items() if row.parent == parent]
    for pid in family[1:]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return len(family) > 1


def end_all() -> list[str]:
    """Ends every descendant, and returns the crashes since the last call."""
    def none_left() -> bool:
        _adopt_orphans(daemons_only=False)
        return not kill_descendants() and not any(child.running() for child in _children)

    wait_until(none_left, "killed processes to end")
    crashes = _crashes[:]
    _children.clear()
    _crashes.clear()
    return crashes
