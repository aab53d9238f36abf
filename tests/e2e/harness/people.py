"""A site's users and hosts, driven through their commands."""

import json
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any, Optional

from .processes import run
from .site import Mount, Site


class Party:
    """A user or a host, and its profile."""

    def __init__(self, site: Site, name: str, profile: Path) -> None:
        self.site = site
        self.name = name
        self.profile = profile

    def safius(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return self.site.safius(*arguments, "-p", self.profile, status=status)

    def admin(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return run(*self.site.programs.command("safius-admin"), *arguments, "-p", self.profile,
                   status=status)

    def mount(self, *arguments: object) -> Mount:
        return self.site.mount(*arguments, profile=self.profile)

    def share(self, name: str) -> Any:
        """The share or volume as `share list NAME` shows it."""
        return json.loads(self.safius("share", "list", name, "--json").stdout)["shares"][0]

    def let(self, user: "Party", access: str, share: str = "main") -> None:
        """`access` is "read" or "write"."""
        self.safius("share", "add", share, user.name, f"--{access}")

    def trust(self, host: "Party", period: str = "1h") -> Path:
        """Returns a file that holds the login token."""
        return saved(self.site, self.safius("fileserver", "trust", host.name, "--for", period))

    def trust_briefly(self, host: "Party") -> None:
        """Has the trust expire soon. lhashd refuses a delegation that expires on its way there."""
        for seconds in (2, 8, 32):
            done = self.safius("fileserver", "trust", host.name, "--for", seconds, status=None)
            if done.returncode == 0:
                return
        raise AssertionError(done.stderr)


def saved(site: Site, printed: "CompletedProcess[str]") -> Path:
    path = site.sandbox.new_path("text")
    path.write_text(printed.stdout)
    return path


def administrator(site: Site) -> Party:
    return Party(site, "admin", site.profile)


def join(site: Site, name: str, invite: Path) -> Party:
    party = Party(site, name, site.sandbox.new_path(name))
    party.safius("join", invite)
    return party


def add_user(site: Site, name: str, main: Optional[str] = None) -> Party:
    """`main` is the user's access to the root share: "read", "write" or none."""
    user = join(site, name, saved(site, site.admin("user", "add", name)))
    if main:
        administrator(site).let(user, main)
    return user


def add_host(site: Site, name: str) -> Party:
    return join(site, name, saved(site, administrator(site).safius("fileserver", "invite", name)))


def incidents(site: Site) -> list[Any]:
    return list(json.loads(site.admin("incidents", "--json").stdout)["incidents"])
