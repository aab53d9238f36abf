"""Modes, owners, set-id bits and ACLs, as root and as other users."""

import errno
import os
import stat
import struct
from collections.abc import Callable
from pathlib import Path

import pytest

from harness import Site
from posix_calls import ACCESS_ACL, DEFAULT_ACL, acl, as_user, fails_with, opened

ALICE, BOB, STAFF = 61001, 61002, 61100
FILE = Path("file")


def mode_of(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode)


def make_file(site: Site, mode: int, uid: int = 0, gid: int = 0) -> Path:
    path = site.mnt / FILE
    path.write_text("text")
    os.chown(path, uid, gid)
    path.chmod(mode)
    return path


def write_with(flags: int) -> Callable[[], None]:
    def write() -> None:
        with opened(FILE, flags) as file:
            os.write(file, b"x")
    return write


def test_modes_are_enforced(site: Site) -> None:
    make_file(site, 0o640, ALICE, STAFF)
    as_user(ALICE, site.mnt, write_with(os.O_RDWR))
    assert as_user(BOB, site.mnt, FILE.read_text, groups=[STAFF]) == "xext"
    with fails_with(errno.EACCES):
        as_user(BOB, site.mnt, FILE.read_text)
    with fails_with(errno.EACCES):
        as_user(ALICE, site.mnt, FILE.unlink)
    with fails_with(errno.EPERM):
        as_user(BOB, site.mnt, lambda: FILE.chmod(0o777))


def test_new_files_follow_the_caller_the_umask_and_a_set_gid_directory(site: Site) -> None:
    def create(name: str) -> None:
        os.umask(0o027)
        os.mkdir(name)
        os.mknod(f"{name}-file", 0o2777)

    site.mnt.chmod(0o777)
    as_user(ALICE, site.mnt, lambda: create("plain"))
    os.chown(site.mnt, 0, STAFF)
    site.mnt.chmod(0o2777)
    as_user(ALICE, site.mnt, lambda: create("outsider"))
    as_user(ALICE, site.mnt, lambda: create("member"), groups=[STAFF])
    assert {path.name: (path.stat().st_uid, path.stat().st_gid, mode_of(path))
            for path in site.mnt.iterdir()} == {
        "plain": (ALICE, ALICE, 0o750), "plain-file": (ALICE, ALICE, 0o2750),
        "outsider": (ALICE, STAFF, 0o2750), "outsider-file": (ALICE, STAFF, 0o750),
        "member": (ALICE, STAFF, 0o2750), "member-file": (ALICE, STAFF, 0o2750)}


def test_a_sticky_directory_protects_other_users_files(site: Site) -> None:
    site.mnt.chmod(0o1777)
    as_user(ALICE, site.mnt, FILE.touch)
    with fails_with(errno.EPERM):
        as_user(BOB, site.mnt, FILE.unlink)
    with fails_with(errno.EPERM):
        as_user(BOB, site.mnt, lambda: FILE.rename("taken"))
    as_user(ALICE, site.mnt, lambda: FILE.rename("moved"))
    os.chown(site.mnt, BOB, BOB)
    (site.mnt / "moved").unlink()
    assert os.listdir(site.mnt) == []


@pytest.mark.parametrize("change", [
    write_with(os.O_RDWR), write_with(os.O_WRONLY), write_with(os.O_RDWR | os.O_APPEND),
    write_with(os.O_WRONLY | os.O_TRUNC), lambda: os.truncate(FILE, 1),
], ids=["read-write", "write-only", "append", "open-truncate", "truncate"])
def test_changing_a_file_takes_away_its_privileges(site: Site, change: Callable[[], None]) -> None:
    path = make_file(site, 0o6777)
    capabilities = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
    os.setxattr(path, "security.capability", capabilities)
    as_user(0, site.mnt, change)
    assert (mode_of(path), os.listxattr(path)) == (0o6777, [])
    as_user(ALICE, site.mnt, change)
    assert mode_of(path) == 0o777


def test_chown_takes_away_set_id_bits(site: Site) -> None:
    path = make_file(site, 0o6755)
    os.chown(path, ALICE, -1)
    assert mode_of(path) == 0o755


def test_an_acl_grants_access_and_follows_the_mode(site: Site) -> None:
    path = make_file(site, 0o600)
    os.setxattr(path, ACCESS_ACL, acl(f"user::6 user:{ALICE}:6 group::0 mask::6 other::0"))
    site.restart()
    assert mode_of(path) == 0o660
    as_user(ALICE, site.mnt, write_with(os.O_RDWR))
    with fails_with(errno.EACCES):
        as_user(BOB, site.mnt, FILE.read_text)

    path.chmod(0o740)
    assert os.getxattr(path, ACCESS_ACL) == acl(f"user::7 user:{ALICE}:6 group::0 mask::4 other::0")
    with fails_with(errno.EACCES):
        as_user(ALICE, site.mnt, write_with(os.O_RDWR))

    os.setxattr(path, ACCESS_ACL, acl("user::4 group::2 other::1"))
    assert (mode_of(path), os.listxattr(path)) == (0o421, [])


@pytest.mark.parametrize("groups, expected", [([], 0o770), ([STAFF], 0o2770)])
def test_setting_an_acl_keeps_set_gid_only_for_a_member(site: Site, groups: list[int],
                                                        expected: int) -> None:
    path = make_file(site, 0o2750, ALICE, STAFF)
    value = acl(f"user::7 user:{BOB}:7 group::5 mask::7 other::0")
    as_user(ALICE, site.mnt, lambda: os.setxattr(FILE, ACCESS_ACL, value), groups)
    assert mode_of(path) == expected


def test_a_default_acl_is_inherited_in_place_of_the_umask(site: Site) -> None:
    def create() -> None:
        os.umask(0o077)
        FILE.touch(0o666)
        os.mkdir("directory")
        os.symlink("file", "link")

    default = acl(f"user::7 group::5 group:{STAFF}:7 mask::7 other::5")
    os.setxattr(site.mnt, DEFAULT_ACL, default)
    as_user(0, site.mnt, create)
    assert mode_of(site.mnt / FILE) == 0o664
    assert os.getxattr(site.mnt / FILE, ACCESS_ACL) == acl(
        f"user::6 group::5 group:{STAFF}:7 mask::6 other::4")
    assert [os.getxattr(site.mnt / "directory", name) for name in (ACCESS_ACL, DEFAULT_ACL)] == [
        default, default]
    assert os.listxattr(site.mnt / "link", follow_symlinks=False) == []


def test_trusted_xattrs_are_listed_to_root_alone(site: Site) -> None:
    for name in ("trusted.a", "user.b"):
        os.setxattr(site.mnt, name, b"")
    assert os.listxattr(site.mnt) == ["trusted.a", "user.b"]
    assert as_user(ALICE, site.mnt, lambda: os.listxattr(".")) == ["user.b"]
