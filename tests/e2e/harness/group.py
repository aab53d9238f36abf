"""A site's lhashd as a group of several."""

import json
import shutil
from collections.abc import Sequence
from subprocess import CompletedProcess
from typing import Any, Optional

from .config import Config
from .etcd import Etcd
from .namespaces import own_loopback_address
from .processes import run, spawn
from .site import Site
from .waiting import wait_until


class Member:
    """An lhashd at `address`, whose commands run after the words of `prefix`."""

    def __init__(self, site: Site, name: str, address: str, prefix: Sequence[str]) -> None:
        self.address = address
        self.home = site.path / name
        self.state = self.home / "state"
        self.config = Config(self.home / "lhashd.conf")
        self._log_file = site.path / "run" / f"{name}.log"
        self._command = [*prefix, site.programs.bin / "safius-lhashd", "--config", self.config.path]
        shutil.copytree(site.path / "lhashd", self.home, ignore=shutil.ignore_patterns("state"))
        self.config.set("listen", address)
        for key in ("pid-file", "log-file"):
            self.config.set(key)

    def run(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return run(*self._command, *arguments, status=status)

    def start(self) -> None:
        self._log_file.touch()
        self._log_start = self._log_file.stat().st_size
        self.process = spawn(self._command, self._log_file)

    def log(self) -> str:
        """Since its last start."""
        return self._log_file.read_bytes()[self._log_start:].decode(errors="replace")


class Group:
    """Takes the place of a running site's lhashd, whose state goes to the first member.

    `places` has the host and the prefix of each member. The site's own mount goes, and so does its
    `up`; until dissolve(), use site.mount().
    """

    def __init__(self, site: Site, etcd: Etcd,
                 places: Optional[Sequence[tuple[str, Sequence[str]]]] = None,
                 settings: Optional[dict[str, object]] = None) -> None:
        self.site = site
        if site.running("fs"):
            site.safius("unmount", site.mnt)
        site.process("lhashd").stop()
        places = places or [(own_loopback_address(), ()) for _ in range(3)]
        self.members = [Member(site, f"member{number}", f"{host}:7002", prefix)
                        for number, (host, prefix) in enumerate(places)]
        for member in self.members:
            for key, value in {**etcd.settings(), **(settings or {})}.items():
                member.config.set(key, value)
        (site.path / "lhashd" / "state").rename(self.members[0].state)
        self._single_endpoints = site.config("client").values("lhashd")
        site.config("client").set("lhashd", *(member.address for member in self.members))

    def start_storaged(self) -> None:
        spawn([*self.site.programs.command("safius-storaged"), "--config",
               self.site.config("storaged").path], self.site.sandbox.new_path("output"))
        wait_until(lambda: self.site.status(status=None)["storaged"]["reachable"], "storaged")

    def form(self, *options: str) -> "Group":
        first = self.members[0]
        wait_until(lambda: first.run("--form-group", *options, status=None).returncode == 0, "etcd")
        for member in self.members:
            member.start()
        self.await_followers()
        return self

    def report(self) -> Any:
        """Waits until there is a leader."""
        def ask() -> Any:
            done = self.site.admin("group", "--json", status=None)
            return done.returncode == 0 and json.loads(done.stdout)

        return wait_until(ask, "a leader")

    def leader(self) -> Member:
        address = self.report()["leader"]
        return next(member for member in self.members if member.address == address)

    def await_followers(self) -> None:
        """Until each running member has copied the state, and is not far behind."""
        def have_followed() -> bool:
            report = self.report()
            following = {each["address"] for each in report["followers"]
                         if each["seconds_silent"] <= 2 and each["entries_behind"] < 5000}
            return all(member.address == report["leader"] or
                       (member.address in following and "this member follows" in member.log())
                       for member in self.members if member.process.running())

        wait_until(have_followed, "the followers")

    def make_leader(self, wanted: Member) -> None:
        """Stops the others for as long as that takes."""
        self.await_followers()
        others = [each for each in self.members if each is not wanted and each.process.running()]
        leader = self.leader()
        for member in sorted(others, key=lambda each: each is leader):
            assert member.process.stop() == 0
        assert self.leader() is wanted
        for member in others:
            member.start()

    def stop(self) -> None:
        for member in self.members:
            if member.process.running():
                assert member.process.stop() == 0

    def dissolve(self) -> None:
        """Has the site run a single lhashd again, on the last member's state."""
        self.await_followers()
        self.stop()
        last = self.members[-1]
        wait_until(lambda: last.run("--dissolve-group", status=None).returncode == 0, "etcd")
        last.state.rename(self.site.path / "lhashd" / "state")
        self.site.config("client").set("lhashd", *self._single_endpoints)
        self.site.up()
