"""One mount serves several local uids, each as the user who logged in."""

import errno
import fcntl
import json
import mmap
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pytest

from harness import Mount, Site, wait_until, write_synced
from harness.people import Party, add_host, add_user, administrator
from posix_calls import as_user

T = TypeVar("T")
ADA, BOB, STRANGER = 1001, 1002, 1003


@dataclass
class Shared:
    """Ada writes the share "team", whose modes keep nobody out. Bob only reads `main`."""

    site: Site
    host: Party
    ada: Party
    bob: Party
    mount: Mount

    def log_in(self, user: Party, uid: int, period: str = "1h") -> None:
        self.site.safius("login", self.mount.path, "--uid", uid,
                         "--token-file", user.trust(self.host, period))

    def do(self, uid: int, work: Callable[[Path], T]) -> T:
        return as_user(uid, Path("/"), lambda: work(self.mount.path))

    def denies(self, uid: int, work: Callable[[Path], object]) -> bool:
        try:
            self.do(uid, work)
        except OSError as error:
            assert error.errno == errno.EACCES
            return True
        return False


@pytest.fixture
def shared(site: Site) -> Shared:
    ada, bob = add_user(site, "ada", "read"), add_user(site, "bob", "read")
    team = site.mnt / "team"
    team.mkdir()
    (team / "file").write_text("secret")
    (team / "link").symlink_to("secret target")
    os.setxattr(team / "file", "user.note", b"secret")
    for path in (team, team / "file"):
        path.chmod(0o777)
    site.safius("share", "create", "team", team)
    administrator(site).let(ada, "write", "team")
    host = add_host(site, "host")
    both = Shared(site, host, ada, bob, host.mount())
    both.log_in(ada, ADA)
    both.log_in(bob, BOB)
    return both


def read_file(top: Path) -> str:
    return (top / "team/file").read_text()


LOOKS: list[Callable[[Path], object]] = [
    read_file,
    lambda top: os.lstat(top / "team/file").st_size,
    lambda top: os.listdir(top / "team"),
    lambda top: os.readlink(top / "team/link"),
    lambda top: os.getxattr(top / "team/file", "user.note"),
    lambda top: os.close(os.open(top / "team/file", os.O_PATH)),
]


def test_a_uid_gets_nothing_from_anothers_warm_caches(shared: Shared) -> None:
    for look in LOOKS:
        for uid in (BOB, STRANGER, 0):
            shared.do(ADA, look)
            assert shared.denies(uid, look)
    # Nor does it learn which names are absent.
    assert not shared.do(ADA, lambda top: (top / "team/absent").exists())
    assert shared.denies(BOB, lambda top: os.lstat(top / "team/absent"))
    assert shared.do(BOB, os.listdir) == ["team"]
    assert shared.denies(STRANGER, os.listdir) and shared.denies(0, os.listdir)
    shared.mount.unmount()


def test_each_uid_acts_as_its_own_user(shared: Shared) -> None:
    site = shared.site
    administrator(site).let(shared.bob, "read", "team")
    for text in ("first", "second"):
        shared.do(ADA, lambda top: (top / "team/file").write_text(text))
        assert shared.do(BOB, read_file) == text
    assert shared.denies(BOB, lambda top: os.open(top / "team/file", os.O_RDWR))
    assert shared.denies(BOB, lambda top: (top / "team/file").unlink())
    signed = {server["user"]: server["last_txid"]
              for server in site.status()["lhashd"]["fileservers"]}
    assert signed["ada"] > 0 and signed["bob"] == 0
    assert json.loads(site.safius("logins", shared.mount.path, "--json").stdout) == {
        "logins": [{"uid": ADA, "user": "ada"}, {"uid": BOB, "user": "bob"}]}

    shared.do(ADA, lambda top: (top / "team/file").unlink())
    shared.do(ADA, lambda top: (top / "team/unsynced").write_text("kept"))
    shared.mount.unmount()
    assert (site.mnt / "team/unsynced").read_text() == "kept"
    site.assert_no_leak()


def test_no_uid_can_store_into_the_pages_that_all_share(shared: Shared) -> None:
    def first_byte(top: Path, mode: str, access: int) -> bytes:
        with (top / "team/file").open(mode) as file:
            return mmap.mmap(file.fileno(), 1, access=access)[:]

    assert shared.do(ADA, lambda top: first_byte(top, "rb", mmap.ACCESS_READ)) == b"s"
    with pytest.raises(OSError) as raised:
        shared.do(ADA, lambda top: first_byte(top, "r+b", mmap.ACCESS_WRITE))
    assert raised.value.errno == errno.ENODEV


def test_a_uid_needs_the_latest_token_and_speaks_only_for_itself(shared: Shared) -> None:
    def ask(request: str) -> bytes:
        return shared.do(STRANGER, lambda top: os.getxattr(top, "system.safius.login " + request))

    old, new = (shared.ada.trust(shared.host).read_text().strip() for _ in range(2))
    assert b"not the latest" in ask(f"in {STRANGER} {old}")
    for request in (f"as {STRANGER} ada", f"in {BOB} {new}", f"out {ADA}"):
        assert b"only root" in ask(request)
    for request in ("", "in", f"in {STRANGER} {new[:-9]}", "in x y", f"out {STRANGER} x y z"):
        assert ask(request)[0] != 0
    for uid in ("", 2**32, 2**64):
        request = f"system.safius.login as {uid} ada"
        assert b"malformed" in os.getxattr(shared.mount.path, request)
    assert ask("list") == b"\0"
    assert shared.denies(STRANGER, read_file)
    assert ask(f"in {STRANGER} {new}") == b"\0"
    assert shared.do(STRANGER, read_file) == shared.do(ADA, read_file) == "secret"


def test_logout_commits_and_ends_open_files_and_locks(shared: Shared) -> None:
    site, top = shared.site, shared.mount.path
    shared.ada.safius("login", top)
    descriptor = os.open(top / "team/file", os.O_RDWR)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    os.pwrite(descriptor, b"public", 0)
    site.safius("logout", top)
    with pytest.raises(PermissionError):
        os.pread(descriptor, 1, 0)
    with pytest.raises(PermissionError):
        os.close(descriptor)
    assert shared.do(ADA, read_file) == "public"
    site.safius("logout", top, status=1)
    shared.mount.process.kill()
    shared.mount.start()
    site.safius("login", top, "--user", "ada")
    with (top / "team/file").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert file.read() == "public"


@pytest.mark.parametrize("how", ["revoked", "expired"])
def test_trust_ends_on_a_live_mount(shared: Shared, how: str) -> None:
    shared.do(ADA, lambda top: write_synced(top / "team/file", b"hers"))
    if how == "revoked":
        shared.ada.safius("fileserver", "revoke", "host")
        assert shared.denies(ADA, read_file)
    else:
        shared.ada.trust_briefly(shared.host)
        wait_until(lambda: shared.denies(ADA, read_file), "the delegation's end")
    assert shared.do(BOB, os.listdir) == ["team"]
    shared.site.safius("login", shared.mount.path, "--user", "ada", status=1)
    write_synced(shared.site.mnt / "team/file", b"later")
    shared.log_in(shared.ada, ADA)
    assert shared.do(ADA, read_file) == "later"


def test_a_killed_shared_mount_recovers_at_the_next_login(shared: Shared) -> None:
    shared.do(ADA, lambda top: write_synced(top / "team/synced", b"s" * 500_000))
    shared.do(ADA, lambda top: (top / "team/unsynced").write_bytes(b"u" * 5_000_000))
    shared.mount.process.kill()
    shared.mount.start()
    assert shared.denies(ADA, read_file)
    shared.log_in(shared.ada, ADA)
    assert shared.do(ADA, lambda top: (top / "team/synced").read_bytes()) == b"s" * 500_000
    shared.mount.unmount()
    shared.site.assert_no_leak()


def test_a_users_own_mount_takes_no_logins(site: Site) -> None:
    assert "one user" in site.safius("login", site.mnt, "--user", "admin", status=1).stderr
