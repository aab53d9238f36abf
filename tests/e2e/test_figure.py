"""The paper's threat-model figure: three hosts, and six users of whom B1 trusts two hosts."""

import errno
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Optional

from agent import Agent
from harness import Site, sync_path, write_synced
from harness.people import add_host, add_user, administrator
from harness.trees import contents_of

HOSTS = ["fs1", "fs2", "fs3"]
USERS = ["a1", "a2", "b1", "b2", "c1", "c2"]
UIDS = {user: 61001 + index for index, user in enumerate(USERS)}
TRUST = {("a1", "fs1"), ("a2", "fs1"), ("b1", "fs1"), ("b1", "fs2"), ("b2", "fs2"),
         ("c1", "fs3"), ("c2", "fs3")}
# The first member of each share owns it.
SHARES = {
    **{f"home-{user}": {user: "write"} for user in USERS},
    "within-fs1": {"a1": "write", "a2": "write"},
    "from-b1": {"b1": "write", "b2": "write", "c1": "read"},
    "from-c2": {"c2": "write", "b1": "write", "a1": "read"},
}


def as_uid(uid: int, action: Callable[..., object], *arguments: object) -> object:
    """Runs in an agent. Gives the action's result, or None if it was denied."""
    os.seteuid(uid)
    try:
        return action(*arguments) or True
    except OSError as error:
        if error.errno != errno.EACCES:
            raise
        return None
    finally:
        os.seteuid(0)


def create_and_remove(directory: Path) -> None:
    write_synced(directory / "new", b"new")
    (directory / "new").unlink()
    sync_path(directory)


class Figure:
    """Every mode lets everyone in, so whatever is denied is denied by membership or trust."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.users = {name: add_user(site, name, main="write") for name in USERS}
        self.hosts = {name: add_host(site, name) for name in HOSTS}
        self.contents = {share: share.encode() for share in SHARES}
        self.writes = 0
        for share in SHARES:
            self._make_share(share)
        for user in self.users.values():
            administrator(site).let(user, "read")
        self.tokens = {(user, host): self.users[user].trust(self.hosts[host])
                       for user, host in sorted(TRUST)}
        self.secrets = [re.findall(r"seed (\w+)", (user.profile / "user.key").read_text())[0]
                        for user in self.users.values()]
        # From here on, no process could find a user's key where it was made.
        for user in self.users.values():
            user.profile = user.profile.rename(site.sandbox.new_path("elsewhere"))
        self.mounts = {name: host.mount().path for name, host in self.hosts.items()}
        self.agent = Agent(site.sandbox)

    def _make_share(self, share: str) -> None:
        directory = self.site.mnt / share
        directory.mkdir()
        directory.chmod(0o777)
        (directory / "file").write_bytes(self.contents[share])
        (directory / "file").chmod(0o666)
        owner, *others = SHARES[share]
        self.users[owner].safius("share", "create", share, directory)
        for member in others:
            self.users[owner].let(self.users[member], SHARES[share][member], share)

    def log_in(self, user: str, host: str, token: Optional[Path], status: int = 0) -> None:
        proof = ["--token-file", token] if token else ["--user", user]
        self.site.safius("login", self.mounts[host], "--uid", UIDS[user], *proof, status=status)

    def access(self, uid: int, host: str, share: str) -> Optional[str]:
        """Tries it all. What is read must be what was last written, through any host."""
        directory = self.mounts[host] / share
        listed = self.agent.call(as_uid, uid, os.listdir, directory)
        read = self.agent.call(as_uid, uid, Path.read_bytes, directory / "file")
        assert (listed, read) in [(None, None), (["file"], self.contents[share])]
        self.writes += 1
        data = f"write {self.writes}".encode()
        wrote = self.agent.call(as_uid, uid, write_synced, directory / "file", data)
        created = self.agent.call(as_uid, uid, create_and_remove, directory)
        assert wrote == created and (read or not wrote)
        if wrote:
            self.contents[share] = data
        return "write" if wrote else "read" if read else None

    def assert_matrix(self, trust: set[tuple[str, str]]) -> None:
        cells = [(user, host, share) for host in HOSTS for user in USERS for share in SHARES]
        found = {(user, host, share): self.access(UIDS[user], host, share)
                 for user, host, share in cells}
        assert found == {(user, host, share):
                         SHARES[share].get(user) if (user, host) in trust else None
                         for user, host, share in cells}
        # Root has no login, and gets nothing from the caches that the others have filled.
        assert not any(self.access(0, host, share) for host in HOSTS for share in SHARES)

    def assert_no_user_key_on_hosts(self) -> None:
        files = [path for host in self.hosts.values() for path in host.profile.rglob("*")]
        assert sorted(path.name for path in files if path.suffix == ".key") == ["host.key"] * 3
        for _, held in contents_of(filter(Path.is_file, [*files, *self.tokens.values()])):
            assert not any(secret.encode() in held or bytes.fromhex(secret) in held
                           for secret in self.secrets)


def test_who_may_do_what_through_which_host(site: Site) -> None:
    figure = Figure(site)
    for user in USERS:
        own_token = next(token for (name, _), token in figure.tokens.items() if name == user)
        for host in HOSTS:
            if (user, host) in TRUST:
                figure.log_in(user, host, figure.tokens[user, host])
            else:
                figure.log_in(user, host, own_token, status=1)
                figure.log_in(user, host, None, status=1)
    figure.assert_matrix(TRUST)
    figure.assert_no_user_key_on_hosts()

    b1 = figure.users["b1"]
    epochs = {share: b1.share(share)["key_epoch"] for share in SHARES if "b1" in SHARES[share]}
    b1.safius("fileserver", "revoke", "fs1")
    figure.assert_matrix(TRUST - {("b1", "fs1")})
    figure.log_in("b1", "fs1", figure.tokens["b1", "fs1"], status=1)
    figure.log_in("b1", "fs1", None, status=1)
    assert all(b1.share(share)["key_epoch"] > epoch for share, epoch in epochs.items())
    site.assert_no_alarm()
