"""Users join, share, and are removed, on running mounts."""

import errno
import itertools
import json
import os
import textwrap
import time
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import Site, pattern, wait_until, write_synced
from harness.people import Party, add_host, add_user, administrator, join, saved
from together import repeat_during

MIB = 1 << 20


def error_of(work: Callable[[], object]) -> int:
    with pytest.raises(OSError) as raised:
        work()
    return raised.value.errno


def is_refused(work: Callable[[], object]) -> bool:
    try:
        work()
    except PermissionError:
        return True
    return False


def users_of(site: Site) -> dict[str, str]:
    return {user["name"]: user["state"]
            for user in json.loads(site.admin("user", "list", "--json").stdout)["users"]}


def make_share(site: Site, name: str) -> Path:
    (site.mnt / name).mkdir()
    write_synced(site.mnt / name / "old", pattern(1, MIB))
    site.safius("share", "create", name, site.mnt / name)
    return site.mnt / name


def refusal_of_join(site: Site, invite: Path) -> str:
    profile = site.sandbox.new_path("profile")
    refused = site.safius("join", "-p", profile, invite, status=1)
    assert not profile.exists()
    return refused.stderr


def test_an_invite_works_once(servers: Site) -> None:
    invite = saved(servers, servers.admin("user", "add", "ada"))
    assert users_of(servers) == {"admin": "joined", "ada": "invited"}
    ada = join(servers, "ada", invite)
    assert (ada.profile / "user.key").stat().st_mode & 0o077 == 0
    assert json.loads(ada.safius("status", "--json").stdout)["user"] == "ada"
    assert "used" in refusal_of_join(servers, invite)
    # As after a crash between enrolling and reporting it.
    ada.safius("join", invite)
    assert users_of(servers) == {"admin": "joined", "ada": "joined"}


def test_bad_invites_are_named_and_change_nothing(servers: Site) -> None:
    replaced = saved(servers, servers.admin("user", "add", "ada"))
    good = saved(servers, servers.admin("user", "add", "ada"))
    brief = saved(servers, servers.admin("user", "add", "bob", "--expires", "1s"))
    made = time.time()
    assert "replaced" in refusal_of_join(servers, replaced)

    lines = good.read_text().splitlines()
    cut = servers.sandbox.new_path("invite")
    cut.write_text("\n".join(lines[:-3] + lines[-2:]))
    assert "damaged" in refusal_of_join(servers, cut)

    key = (servers.profile / "user.key").read_bytes()
    assert "already has a key" in administrator(servers).safius("join", good, status=1).stderr
    assert (servers.profile / "user.key").read_bytes() == key

    wait_until(lambda: time.time() > made + 2, "the invite's end")
    assert "expired" in refusal_of_join(servers, brief)
    join(servers, "ada", good)


def test_an_invite_survives_email(servers: Site) -> None:
    text = textwrap.fill(servers.admin("user", "add", "ada").stdout, 50)
    mailed = "Hello,\n\n" + textwrap.indent(text, "> > ") + "\n\n-- \nRegards\n"
    invite = servers.sandbox.new_path("invite")
    invite.write_bytes(mailed.replace("\n", "\r\n").encode("utf-16"))
    join(servers, "ada", invite)
    assert users_of(servers)["ada"] == "joined"


def test_only_the_administrator_adds_and_removes_users(servers: Site) -> None:
    ada = add_user(servers, "ada")
    ada.admin("user", "add", "mallory", status=1)
    ada.admin("user", "remove", "admin", status=1)
    servers.admin("user", "remove", "admin", status=2)
    assert users_of(servers) == {"admin": "joined", "ada": "joined"}


def test_readers_read_and_writers_write(site: Site) -> None:
    admin = administrator(site)
    reader, writer, outsider = (add_user(site, name, "read") for name in ("r", "w", "o"))
    make_share(site, "team")
    admin.let(reader, "read", "team")
    admin.let(writer, "write", "team")
    assert {member["user"]: member["access"] for member in reader.share("team")["members"]} == {
        "admin": "own", "r": "read", "w": "write"}
    reads, writes, outside = (user.mount() for user in (reader, writer, outsider))

    write_synced(writes.path / "team/new", b"from the writer")
    assert (reads.path / "team/new").read_bytes() == b"from the writer"
    assert (reads.path / "team/old").read_bytes() == pattern(1, MIB)
    refused: list[Callable[[], object]] = [
        lambda: (reads.path / "team/new").write_bytes(b"x"), (reads.path / "team/other").touch,
        (reads.path / "team/old").unlink, (writes.path / "top").mkdir,
        lambda: os.listdir(outside.path / "team"), (outside.path / "team/old").read_bytes]
    assert [error_of(attempt) for attempt in refused] == [errno.EACCES] * len(refused)
    assert os.listdir(outside.path) == ["team"]
    assert error_of(lambda: (site.mnt / "team/old").rename(site.mnt / "old")) == errno.EXDEV
    assert error_of(lambda: os.link(site.mnt / "team/old", site.mnt / "old")) == errno.EXDEV

    (writes.path / "team/old").unlink()
    for mount in (reads, writes, outside):
        mount.unmount()
    site.assert_no_alarm()
    site.assert_no_leak()


def test_only_the_owner_changes_sharing(site: Site) -> None:
    ada, bob = add_user(site, "ada", "write"), add_user(site, "bob")
    mount = ada.mount()
    write_synced(mount.path / "diary", b"private")
    site.safius("share", "create", "diary", mount.path / "diary")
    assert ada.share("diary")["owner"] == "ada"
    assert error_of((site.mnt / "diary").read_bytes) == errno.EACCES
    administrator(site).safius("share", "add", "diary", "admin", "--read", status=1)

    ada.let(administrator(site), "write", "diary")
    assert (site.mnt / "diary").read_bytes() == b"private"
    administrator(site).safius("share", "add", "diary", bob.name, "--read", status=1)
    administrator(site).safius("share", "remove", "diary", "ada", status=1)
    ada.safius("share", "add", "diary", "nobody", "--read", status=1)
    ada.safius("share", "add", "diary", "bob", status=2)


def test_a_share_can_be_mounted_alone(site: Site) -> None:
    ada = add_user(site, "ada")
    make_share(site, "team")
    ada.safius("mount", site.sandbox.directory(), status=1)
    administrator(site).let(ada, "read", "team")
    assert (ada.mount("--share", "team").path / "old").read_bytes() == pattern(1, MIB)


def test_a_volume_has_readers_and_writers(servers: Site) -> None:
    ada, bob = add_user(servers, "ada"), add_user(servers, "bob")
    image, copy = servers.sandbox.new_path("image"), servers.sandbox.new_path("copy")
    image.write_bytes(pattern(1, MIB))
    ada.admin("volume", "import", "disk", image)
    assert servers.volumes() == {}
    bob.admin("volume", "export", "disk", copy, status=1)

    ada.let(bob, "read", "disk")
    bob.admin("volume", "resize", "disk", "2M", status=1)
    export = servers.export("volume=disk", profile=bob.profile)
    with export.connect() as disk:
        assert disk.is_read_only() and disk.pread(MIB, 0) == pattern(1, MIB)
    export.stop()

    ada.let(bob, "write", "disk")
    image.write_bytes(pattern(2, MIB))
    bob.admin("volume", "import", "disk", image, "--overwrite")
    ada.admin("volume", "export", "disk", copy)
    assert copy.read_bytes() == pattern(2, MIB)
    ada.admin("volume", "delete", "disk")
    assert servers.status()["storaged"]["blocks"] == servers.status()["lhashd"]["inodes"]


@pytest.mark.parametrize("removed", ["member", "user", "delegation", "fileserver"])
def test_removal_takes_effect_on_live_mounts(site: Site, removed: str) -> None:
    admin, ada, host = administrator(site), add_user(site, "ada", "read"), add_host(site, "host")
    team = make_share(site, "team")
    admin.let(ada, "write", "team")
    ada.trust(host)
    by_host = removed in ("delegation", "fileserver")
    mount = host.mount("--as", "ada") if by_host else ada.mount()
    write_synced(mount.path / "team/hers", b"before")
    kept_open = os.open(mount.path / "team/old", os.O_RDONLY)
    assert os.pread(kept_open, MIB, 0) == pattern(1, MIB)
    epoch = admin.share("team")["key_epoch"]

    numbers = itertools.count()
    remove = {"member": lambda: admin.safius("share", "remove", "team", "ada"),
              "user": lambda: site.admin("user", "remove", "ada"),
              "delegation": lambda: ada.safius("fileserver", "revoke", "host"),
              "fileserver": lambda: admin.safius("fileserver", "remove", "host")}[removed]
    repeat_during(remove, [lambda: write_synced(team / f"busy{next(numbers)}", b"x" * 10000)])

    write_synced(team / "new", b"after")
    assert admin.share("team")["key_epoch"] > epoch
    assert error_of((mount.path / "team/new").read_bytes) == errno.EACCES
    assert error_of(lambda: write_synced(mount.path / "team/hers", b"after")) == errno.EACCES
    wait_until(lambda: is_refused(lambda: os.pread(kept_open, 1, 0)), "the kernel's time-out")
    os.close(kept_open)
    site.safius("unmount", mount.path, status=None)
    mount.process.wait()

    site.restart()
    assert (team / "hers").read_bytes() == b"before"
    assert len(list(team.glob("busy*"))) == next(numbers)
    if by_host:
        assert (ada.mount().path / "team/new").read_bytes() == b"after"
    else:
        ada.safius("mount", "--share", "team", site.sandbox.directory(), status=1)


def test_a_late_member_reads_every_epoch(site: Site) -> None:
    admin, ada = administrator(site), add_user(site, "ada", "read")
    team = make_share(site, "team")
    for number in range(3):
        admin.let(ada, "read", "team")
        admin.safius("share", "remove", "team", "ada")
        write_synced(team / f"removed{number}", b"r%d" % number)
        admin.safius("share", "rotate", "team")
        write_synced(team / f"rotated{number}", b"k%d" % number)
    assert admin.share("team")["key_epoch"] == 7
    mount = ada.mount()
    assert error_of((mount.path / "team/old").read_bytes) == errno.EACCES
    admin.let(ada, "read", "team")
    assert ({path.name: path.read_bytes() for path in (mount.path / "team").iterdir()}
            == {path.name: path.read_bytes() for path in team.iterdir()})


def test_a_removed_users_shares_pass_on(servers: Site) -> None:
    ada, bob = add_user(servers, "ada"), add_user(servers, "bob")
    for name in ("shared", "private"):
        ada.admin("volume", "create", name, "1M")
    ada.let(bob, "write", "shared")
    assert "private" in servers.admin("user", "remove", "ada", status=1).stderr
    servers.admin("user", "remove", "ada", "--force")
    servers.restart()
    assert bob.share("shared")["owner"] == "bob"
    bob.admin("volume", "resize", "shared", "2M")
    assert "removed" in ada.safius("share", "list", status=1).stderr
    again = add_user(servers, "ada")
    assert json.loads(again.safius("share", "list", "--json").stdout) == {"shares": []}


def trusted_until(user: Party) -> object:
    (host,) = json.loads(user.safius("fileserver", "list", "--json").stdout)["fileservers"]
    return host["trusted_until"]


def test_trust_has_an_end_and_can_pin_a_fingerprint(site: Site) -> None:
    admin, host = administrator(site), add_host(site, "host")
    year = time.gmtime().tm_year + 1
    trust = ("fileserver", "trust", "host")
    for bad in (f"01/02/{year}", f"{year}-02-30", "2001-01-01", f"{year}-01-01T25:00", "soon"):
        assert "date" in admin.safius(*trust, "--until", bad, status=2).stderr
    admin.safius(*trust, status=2)
    admin.safius(*trust, "--for", "1h", "--fingerprint", "00" * 16, status=1)
    assert trusted_until(admin) is None
    assert "trust" in host.admin("volume", "list", "--as", "admin", status=1).stderr

    (listed,) = json.loads(admin.safius("fileserver", "list", "--json").stdout)["fileservers"]
    admin.safius(*trust, "--until", f"{year}-01-31", "--fingerprint", listed["fingerprint"].upper())
    assert trusted_until(admin) == f"{year}-01-31T23:59:59Z"
    admin.safius(*trust, "--until", f"{year}-01-31T18:00+01:30")
    assert trusted_until(admin) == f"{year}-01-31T16:30:00Z"

    host.admin("volume", "create", "disk", "1M", "--as", "admin")
    host.safius("share", "rotate", "disk", "--as", "admin", status=1)
    with site.export("as=admin", profile=host.profile).connect("disk") as disk:
        disk.pwrite(b"through the host", 0)
        assert disk.pread(16, 0) == b"through the host"
