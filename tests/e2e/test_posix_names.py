"""Directories, links, special files and rename, on one mount."""

import errno
import os
import socket
import stat
from pathlib import Path

from harness import Site, pattern, run, sync_path, wait_until
from posix_calls import (RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, assert_all_fail_with,
                         fails_with, file_handle, open_handle, opened, rename)


def test_names_may_have_any_255_bytes(site: Site) -> None:
    every_byte = bytes(byte for byte in range(1, 256) if byte != ord("/")) + b"x"
    names = {os.fsdecode(name) for name in (every_byte, b"\xff\xfe", b"a\nb", b"...", b"A", b"a")}
    for name in names:
        (site.mnt / name).write_bytes(os.fsencode(name))
    too_long = site.mnt / ("n" * 256)
    assert_all_fail_with(errno.ENAMETOOLONG, too_long.touch, too_long.mkdir, too_long.stat,
                         lambda: (site.mnt / "a").rename(too_long))
    site.restart()
    assert set(os.listdir(site.mnt)) == names
    assert all((site.mnt / name).read_bytes() == os.fsencode(name) for name in names)


def test_hard_links_share_one_inode_until_the_last_goes(site: Site) -> None:
    first, second = site.mnt / "first", site.mnt / "dir" / "second"
    second.parent.mkdir()
    first.write_text("one")
    os.link(first, second)
    second.write_text("two")
    first.rename(second)  # Both name one inode, so nothing happens.
    site.restart()
    assert first.stat() == second.stat() and first.stat().st_nlink == 2
    first.unlink()
    assert (second.read_text(), second.stat().st_nlink) == ("two", 1)
    site.assert_no_leak()


def test_special_files_and_symlinks_persist(site: Site) -> None:
    os.mkfifo(site.mnt / "fifo")
    os.mknod(site.mnt / "char", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.mknod(site.mnt / "block", stat.S_IFBLK | 0o600, os.makedev(4095, 1048575))
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(site.mnt / "socket"))
    os.symlink("t" * 4095, site.mnt / "link")
    site.restart()
    assert {path.name: stat.filemode(path.lstat().st_mode)[0] for path in site.mnt.iterdir()} == {
        "fifo": "p", "char": "c", "block": "b", "socket": "s", "link": "l"}
    assert (site.mnt / "block").stat().st_rdev == os.makedev(4095, 1048575)
    assert os.readlink(site.mnt / "link") == "t" * 4095
    with opened(site.mnt / "fifo") as fifo:
        os.write(fifo, b"through")
        assert os.read(fifo, 100) == b"through"


def test_moving_directories_keeps_link_counts_and_parents(site: Site) -> None:
    left, right = site.mnt / "left", site.mnt / "right"
    for directory in (left / "moved" / "inner", right / "empty", right / "full" / "inner"):
        directory.mkdir(parents=True)
    with fails_with(errno.ENOTEMPTY):
        (left / "moved").rename(right / "full")
    with fails_with(errno.ENOTEMPTY):
        (right / "full").rmdir()
    with fails_with(errno.EINVAL):
        left.rename(left / "moved" / "inner" / "loop")
    (left / "moved").rename(right / "empty")
    site.restart()
    assert (left.stat().st_nlink, right.stat().st_nlink) == (2, 4)
    assert os.listdir(right / "empty") == ["inner"]
    site.assert_no_leak()


def test_rename_flags(site: Site) -> None:
    file, directory = site.mnt / "file", site.mnt / "parent" / "directory"
    file.write_text("text")
    directory.mkdir(parents=True)
    with fails_with(errno.EEXIST):
        rename(file, directory, RENAME_NOREPLACE)
    with fails_with(errno.ENOENT):
        rename(file, site.mnt / "absent", RENAME_EXCHANGE)
    with fails_with(errno.EINVAL):
        rename(file, site.mnt / "absent", RENAME_WHITEOUT)
    rename(file, directory, RENAME_EXCHANGE)
    rename(file, site.mnt / "new", RENAME_NOREPLACE)
    site.restart()
    assert directory.read_text() == "text" and (site.mnt / "new").is_dir()
    assert (site.mnt.stat().st_nlink, directory.parent.stat().st_nlink) == (4, 2)


def test_an_unlinked_file_lives_until_its_last_close(site: Site) -> None:
    data = pattern("orphan", 1_000_000)
    with opened(site.mnt / "file") as descriptor:
        (site.mnt / "file").unlink()
        os.write(descriptor, data)
        os.fsync(descriptor)
        assert os.fstat(descriptor).st_nlink == 0
        assert site.status()["lhashd"]["orphans"] == 1
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(descriptor, len(data), 0) == data
    wait_until(lambda: site.status()["storaged"]["blocks"] == 1, "the file's blocks to be freed")


def test_a_removed_directory_takes_no_entries(site: Site) -> None:
    (site.mnt / "gone").mkdir()
    with opened(site.mnt / "gone", os.O_RDONLY) as directory:
        (site.mnt / "gone").rmdir()
        assert os.fstat(directory).st_nlink == 0
        with fails_with(errno.ENOENT):
            os.mkdir("child", dir_fd=directory)


def test_a_listing_sees_each_lasting_entry_once_while_the_directory_changes(site: Site) -> None:
    lasting = [f"lasting-{number}" for number in range(3000)]
    for name in lasting:
        os.mknod(site.mnt / name)
    seen = []
    for entry in os.scandir(site.mnt):
        if entry.name.startswith("lasting"):
            seen.append(entry.name)
            assert entry.inode() == entry.stat().st_ino
            os.rename(entry.path, site.mnt / f"renamed-{entry.name}")
    assert sorted(seen) == sorted(lasting)
    site.assert_no_leak()
    assert site.mnt.stat().st_size == 0


def test_changing_entries_sets_the_directory_times(site: Site) -> None:
    for command in (("touch", "a"), ("mv", "a", "b"), ("rm", "b")):
        os.utime(site.mnt, (1, 1))
        run(*command, cwd=site.mnt)
        status = site.mnt.stat()
        assert status.st_mtime_ns == status.st_ctime_ns and status.st_mtime > status.st_atime == 1


def test_file_handles_outlive_the_mount(site: Site) -> None:
    deep = site.mnt / "a" / "b" / "c"
    deep.mkdir(parents=True)
    for name in ("kept", "deleted"):
        (deep / name).write_text(name)
    directory, kept, deleted = (file_handle(deep / name) for name in ("", "kept", "deleted"))
    (deep / "deleted").unlink()
    sync_path(site.mnt)
    site.restart()
    with open(open_handle(site.mnt, kept)) as file:
        assert file.read() == "kept"
    descriptor = open_handle(site.mnt, directory)
    assert Path(f"/proc/self/fd/{descriptor}").readlink() == deep
    os.close(descriptor)
    with fails_with(errno.ESTALE):
        open_handle(site.mnt, deleted)
