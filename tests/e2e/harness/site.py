"""A SAFIUS site, driven through its commands and files as an operator would."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any, ContextManager, Optional, Sequence

from .config import Config
from .export import Export
from .namespaces import own_loopback_address
from .processes import Process, process_of, run, spawn
from .programs import BUILT, Programs
from .sandbox import Sandbox, is_mounted
from .trees import empty_directory, sync_path
from .waiting import wait_until

SERVERS = ("storaged", "lhashd")
ALARM = re.compile("is missing|was altered|rolled back")


class Site:
    """Its processes are named "storaged", "lhashd" and "fs". Nothing exists before up()."""

    def __init__(self, sandbox: Sandbox, mounted: bool = True, programs: Programs = BUILT,
                 path: Optional[Path] = None) -> None:
        self.sandbox = sandbox
        self.mounted = mounted
        self.programs = programs
        self.path = path or sandbox.new_path("site")
        self.mnt = self.path / "mnt"
        self.profile = self.path / "client"
        self.data = self.path / "storaged" / "data"
        sandbox.watch_logs(self.path / "run")

    # Commands. Each asserts that it exits with `status`, unless that is None.

    def safius(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return run(*self.programs.command("safius"), *arguments, status=status)

    def admin(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        """Runs safius-admin with this site's profile."""
        return run(*self.programs.command("safius-admin"), *arguments, "-p", self.profile,
                   status=status)

    def up(self, *arguments: object) -> "Site":
        self.safius("up", self.path, *arguments, *([] if self.mounted else ["--no-mount"]))
        return self

    def down(self) -> None:
        self.safius("down", self.path)

    def restart(self) -> None:
        self.down()
        self.up()

    def status(self, status: Optional[int] = 0, patient: bool = False) -> Any:
        # Servers that are expected to answer get all the time that a loaded machine needs.
        patience = ["--timeout", "4m"] if patient or status in (0, 3) else []
        return json.loads(self.safius("status", "-p", self.profile, "--json", *patience,
                                      status=status).stdout)

    def finish_frees(self) -> None:
        """Mounts free what a commit replaced after fsync has returned. fsck waits for them."""
        self.admin("fsck")

    def fileserver(self, mount: "Mount") -> Any:
        """What lhashd knows of the mount's latest process, or None."""
        return next((server for server in self.status()["lhashd"]["fileservers"]
                     if f" pid {mount.process.pid}:" in server["label"]), None)

    def volumes(self) -> dict[str, Any]:
        listed = json.loads(self.admin("volume", "list", "--json").stdout)["volumes"]
        return {volume["name"]: volume for volume in listed}

    # Processes and their files.

    def running(self, name: str) -> Optional[Process]:
        return process_of(self.path / "run" / f"{name}.pid")

    def process(self, name: str) -> Process:
        process = self.running(name)
        assert process, f"{name} is not running"
        return process

    def kill(self, *names: str) -> None:
        """Sends SIGKILL to all at once, and waits until they are gone. up() brings them back."""
        processes = [self.process(name) for name in names]
        for process in processes:
            process.send(signal.SIGKILL)
        for process in processes:
            process.wait()

    def paused(self, name: str) -> ContextManager[None]:
        return self.process(name).paused()

    def log(self, name: str) -> str:
        return (self.path / "run" / f"{name}.log").read_text(errors="replace")

    def config(self, name: str) -> Config:
        """The settings of a server, or of "client"."""
        file = "profile.conf" if name == "client" else f"{name}.conf"
        return Config(self.path / name / file)

    def set_lease(self, lease: str) -> None:
        """Restarts the site with a lease such as "3s"."""
        self.config("lhashd").set("lease", lease)
        self.restart()

    def packs(self) -> list[Path]:
        return sorted((self.data / "packs").glob("*.pack"))

    def pack_stats(self) -> list[os.stat_result]:
        """Leaves out a pack that compaction has removed since it was listed."""
        found = []
        for pack in self.packs():
            with contextlib.suppress(FileNotFoundError):
                found.append(pack.stat())
        return found

    # More clients.

    def export(self, *parameters: str, profile: Optional[Path] = None) -> Export:
        """Serves the plugin with parameters such as "volume=disk"."""
        return Export(self.sandbox, self.programs, self.programs.plugin,
                      f"profile={profile or self.profile}", *parameters)

    def mount(self, *arguments: object, profile: Optional[Path] = None,
              prefix: Sequence[str] = ()) -> "Mount":
        """Another fileserver. `arguments` go to `safius mount`, and `prefix` goes before it."""
        return Mount(self, [*prefix, *self.programs.command("safius"), "mount", "-f",
                            "-p", profile or self.profile, *arguments])

    def listen_on_tcp(self, host: Optional[str] = None) -> dict[str, str]:
        """Restarts the site with the servers also on TCP, and returns their endpoints by name."""
        host = host or own_loopback_address()
        self.down()
        endpoints = {}
        with contextlib.ExitStack() as probes:
            for name in SERVERS:
                port = probes.enter_context(socket.create_server((host, 0))).getsockname()[1]
                endpoints[name] = f"{host}:{port}"
                config = self.config(name)
                config.set("listen", *config.values("listen"), endpoints[name])
        self.up()
        return endpoints

    def new_profile(self, endpoints: Optional[dict[str, str]] = None) -> Path:
        """The administrator's profile as another host would have it, with no local logs."""
        path = self.path / self.sandbox.new_path("client").name
        (path / "logs").mkdir(parents=True)
        for name in ("profile.conf", "user.key"):
            shutil.copy(self.profile / name, path)
        for name, endpoint in (endpoints or {}).items():
            Config(path / "profile.conf").set(name, endpoint)
        return path

    def use_only_tcp(self) -> dict[str, str]:
        """Restarts the site with no Unix socket, so that every connection uses TLS."""
        endpoints = self.listen_on_tcp()
        self.down()
        for name, endpoint in endpoints.items():
            self.config(name).set("listen", endpoint)
            self.config("client").set(name, endpoint)
        self.config("lhashd").set("storaged", endpoints["storaged"])
        self.up()
        return endpoints

    # Checks.

    def assert_no_alarm(self) -> None:
        """No process of the site has reported damage."""
        assert self.status()["problems"] == []
        for path in (self.path / "run").glob("*.log"):
            lines = path.read_text(errors="replace").splitlines()
            assert [line for line in lines if ALARM.search(line)] == []

    def assert_no_leak(self) -> None:
        """Deletes every file and volume; only the root's block may remain. End exports first."""
        for name in self.volumes():
            self.admin("volume", "delete", name)
        if self.mounted:
            empty_directory(self.mnt)
            sync_path(self.mnt)
        # Unmounting has the kernel forget the deleted files, and finishes the mount's frees.
        self.restart()
        self.admin("gc")
        status = self.status()
        roots = status["lhashd"]["inodes"]
        assert roots == 1 or (roots == 0 and not self.mounted), status
        assert status["lhashd"]["orphans"] == 0, status
        assert status["storaged"]["blocks"] == status["storaged"]["references"] == roots, status


class Mount:
    """A `safius mount` of its own at `path`."""

    def __init__(self, site: Site, command: Sequence[object]) -> None:
        self._site = site
        self.path = site.sandbox.directory("mnt")
        self._command = [*command, self.path]
        self._log_file = site.path / "run" / f"{self.path.name}.log"
        self.start()

    def start(self) -> None:
        """Mounts, or mounts again after the process has ended."""
        if is_mounted(self.path):
            run("umount", "--lazy", "--no-canonicalize", self.path)
        self.process = spawn(self._command, self._log_file)
        wait_until(lambda: is_mounted(self.path) or not self.process.running(), "the mount")
        assert self.process.running(), self.log()
        os.getxattr(self.path, "system.safius.process")  # answers whoever asks, once it is ready

    def unmount(self) -> None:
        self._site.safius("unmount", self.path)
        assert self.process.wait() == 0

    def log(self) -> str:
        return self._log_file.read_text(errors="replace")
