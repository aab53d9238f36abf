"""The owner of all that one test makes."""

import faulthandler
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Optional

from .processes import become_subreaper, end_all, kill_descendants, run

FATAL_LINE = re.compile(r"internal error|terminate called|Assertion .* failed|\w+Sanitizer"
                        r"|runtime error:")
LOG_TAIL_LINES = 60
WATCHDOG_MARGIN_SECONDS = 20


def mount_points() -> list[Path]:
    """In the order mounted. It touches no mount, so a dead or stalled one cannot block it."""
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    return [Path(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]),
                                    line.split(b" ")[4]))) for line in lines]


def is_mounted(path: Path) -> bool:
    return path in mount_points()


class Sandbox:
    """A scratch directory, `path`, with the mounts under it and every process started since.

    A process has one sandbox at a time. Shortly after `timeout` seconds all its processes are
    killed, because nothing else frees a thread that waits on a stalled FUSE mount.
    """

    def __init__(self, timeout: float, parent: Optional[Path] = None) -> None:
        become_subreaper()
        self.path = Path(tempfile.mkdtemp(prefix="safius-", dir=parent)).resolve()
        self.path.chmod(0o755)
        self._log_directories = [self.path]
        self._cleanups: list[Callable[[], object]] = []
        self._problems: list[str] = []
        self._final_logs: Optional[str] = None
        self._names_made = 0
        self._watchdog = threading.Timer(timeout + WATCHDOG_MARGIN_SECONDS, self._time_out)
        self._watchdog.daemon = True
        self._watchdog.start()

    def new_path(self, stem: str) -> Path:
        """A path in the sandbox that nothing has used."""
        self._names_made += 1
        return self.path / f"{stem}{self._names_made}"

    def directory(self, stem: str = "dir") -> Path:
        path = self.new_path(stem)
        path.mkdir()
        return path

    def mount(self, *arguments: object, at: Optional[Path] = None) -> Path:
        """Runs mount(8). A loop device from `-o loop` goes when the mount does."""
        directory = at or self.directory("mnt")
        run("mount", *arguments, directory)
        self.defer(lambda: is_mounted(directory) and run("umount", "--lazy", directory))
        return directory

    def defer(self, cleanup: Callable[[], object]) -> None:
        """Has close() call `cleanup`, latest first, while the processes still run."""
        self._cleanups.append(cleanup)

    def watch_logs(self, directory: Path) -> None:
        """Adds `directory`/*.log to what is checked and shown, as `path`/*.log is."""
        if directory not in self._log_directories:
            self._log_directories.append(directory)

    def logs(self) -> str:
        """The end of every log."""
        if self._final_logs is not None:
            return self._final_logs
        return "\n".join(f"--- {path}\n" + "\n".join(lines[-LOG_TAIL_LINES:])
                         for path, lines in self._read_logs().items() if lines)

    def close(self) -> list[str]:
        """Removes everything. Returns the crashes, internal errors and failed clean-ups."""
        for cleanup in reversed(self._cleanups):
            try:
                cleanup()
            except Exception as error:
                self._problems.append(f"cleaning up failed: {error!r}")
        self._watchdog.cancel()
        self._problems += end_all()
        for path, lines in self._read_logs().items():
            self._problems += [f"{path}: {line}" for line in lines if FATAL_LINE.search(line)]
        self._final_logs = self.logs()
        for point in reversed(mount_points()):
            if point.is_relative_to(self.path):
                run("umount", "--lazy", "--no-canonicalize", point)
        shutil.rmtree(self.path)
        return self._problems

    def _read_logs(self) -> dict[Path, list[str]]:
        return {path: path.read_text(errors="replace").splitlines()
                for directory in self._log_directories for path in sorted(directory.glob("*.log"))}

    def _time_out(self) -> None:
        self._problems.append("the test outlived its time-out, so its processes were killed")
        faulthandler.dump_traceback(sys.__stderr__)
        kill_descendants()
