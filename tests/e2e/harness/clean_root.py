"""A minimal Debian in which the package is installed, with a network of its own."""

import fnmatch
import re
import shlex
import shutil
from pathlib import Path
from subprocess import CompletedProcess
from typing import Optional

from .namespaces import NetworkNamespace
from .notification import NotifySocket
from .processes import Process, run, spawn
from .programs import BUILD
from .sandbox import Sandbox


def built(pattern: str) -> Path:
    found = sorted((BUILD / "images").glob(pattern), key=lambda path: path.stat().st_mtime)
    assert found, f"there is no {pattern}; run make -f Makefile.appliance for-tests"
    return found[-1]


class CleanRoot:
    """`root / "etc"` is a path in it, as seen from outside. Its /sys is an empty directory."""

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.path = sandbox.directory("root")
        run("tar", "--extract", "--numeric-owner", "--file", built("bases/clean.tar"),
            "--directory", self.path)
        sandbox.mount("-t", "proc", "proc", at=self / "proc")
        for device in ("dev/fuse", "dev/null"):
            (self / device).unlink(missing_ok=True)
            (self / device).touch()
            sandbox.mount("--bind", f"/{device}", at=self / device)
        self.prefix = (*NetworkNamespace(sandbox).prefix, "chroot", self.path, "/usr/bin/env",
                       "--ignore-environment", "--chdir=/root",
                       "PATH=/usr/local/sbin:/usr/sbin:/usr/bin")
        # The base leaves manual pages out, and an ordinary system does not.
        for rules in (self / "etc/dpkg/dpkg.cfg.d").iterdir():
            rules.unlink()
        shutil.copy(built("safius_*.deb"), self / "root/safius.deb")
        self.install()

    def __truediv__(self, inside: str) -> Path:
        return self.path / inside.lstrip("/")

    def install(self) -> None:
        self.sh("dpkg --force-unsafe-io --install safius.deb")

    def sh(self, script: str, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return run(*self.prefix, "bash", "-euo", "pipefail", "-c", script, status=status)


class Units:
    """Stands in for systemd: runs the installed units' commands as their users, unconfined."""

    def __init__(self, root: CleanRoot) -> None:
        self._root = root
        self._running: dict[str, Process] = {}

    def systemctl(self, line: str) -> None:
        _, verb, *names = (word for word in shlex.split(line) if word != "--now")
        if verb in ("stop", "try-restart"):
            names = [unit for name in names for unit in fnmatch.filter(self._running, name)]
            for name in names:
                assert self._running.pop(name).stop() == 0, name
        else:
            assert verb in ("enable", "start"), line
        for name in names if verb != "stop" else []:
            self._start(name)

    def _settings(self, unit: str, key: str) -> list[str]:
        template, at, instance = unit.partition("@")
        text = (self._root / f"lib/systemd/system/{template}{at}.service").read_text()
        return re.findall(rf"^{key}=\+?(.*)", text.replace("%i", instance), re.M)

    def _start(self, unit: str) -> None:
        root = self._root
        for directory in self._settings(unit, "RuntimeDirectory"):
            (root / f"run/{directory}").mkdir(parents=True, exist_ok=True)
        for command in self._settings(unit, "ExecStartPre"):
            root.sh(command)
        (user,) = self._settings(unit, "User") or ["root"]
        (command,) = self._settings(unit, "ExecStart")
        name = root.sandbox.new_path("notify").name
        notify = NotifySocket(root / f"run/{name}")
        self._running[unit] = process = spawn(
            [*root.prefix, f"NOTIFY_SOCKET=/run/{name}", "env", "--chdir=/", "setpriv",
             f"--reuid={user}", f"--regid={user}", "--clear-groups", *shlex.split(command)],
            root.sandbox.path / f"{unit}.log")
        assert notify.becomes_ready(process), unit
