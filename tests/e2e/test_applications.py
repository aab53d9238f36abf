"""Real programs work on a mount, and another mount finds what they left."""

import errno
import os
import random
import shutil
import sqlite3
from pathlib import Path

import pytest

from agent import Agent
from harness import Site, assert_same_tree, pattern, run, sync_path
from posix_calls import assert_all_fail_with

Mounts = tuple[Path, Path]
HEADERS = Path("/usr/include/linux")
GOOGLETEST = Path("/usr/src/googletest")


def git(repository: Path, *arguments: object) -> str:
    done = run("git", "-C", repository, "-c", "user.name=Test", "-c", "user.email=test@invalid",
               *arguments, env={"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"})
    return done.stdout + done.stderr


def test_git(mounts: Mounts) -> None:
    here, there = (mount / "repository" for mount in mounts)
    shutil.copytree(HEADERS, here)
    git(here, "init", "--quiet")
    git(here, "add", ".")
    git(here, "commit", "--quiet", "--message", "First")
    git(there, "mv", "netfilter", "moved")
    (there / "fs.h").write_text("changed\n")
    git(there, "commit", "--quiet", "--all", "--message", "Second")
    git(here, "gc", "--quiet", "--prune=now")

    assert git(there, "fsck", "--full", "--strict") == ""
    assert git(there, "status", "--porcelain") == ""
    assert git(there, "log", "--format=%s") == "Second\nFirst\n"
    git(here, "checkout", "--quiet", "HEAD~")
    run("diff", "--recursive", "--exclude=.git", HEADERS, there)


def test_a_second_rsync_changes_nothing(site: Site, mounts: Mounts) -> None:
    source = site.sandbox.directory("source")
    shutil.copytree(HEADERS / "netfilter", source / "headers")
    (source / "file").write_bytes(pattern("rsync", 1 << 20))
    os.link(source / "file", source / "headers" / "hard link")
    (source / "dangling").symlink_to("nowhere")
    os.mkfifo(source / "fifo")
    os.mknod(source / "device", 0o20600, os.makedev(1, 3))
    os.chown(source / "file", 1234, 5678)
    (source / "file").chmod(0o6755)
    os.setxattr(source / "file", "user.origin", b"\0\xff")
    run("setfacl", "--modify", "user:42:rw", source / "file")
    run("setfacl", "--modify", "group:43:rx,default:user:44:r", source / "headers")

    def rsync(mount: Path, *options: str) -> str:
        return run("rsync", "-aHAX", "--itemize-changes", "--delete", "--modify-window=-1",
                   *options, f"{source}/", mount / "copy").stdout

    assert "hard link" in rsync(mounts[0])
    assert rsync(mounts[0]) == ""
    assert rsync(mounts[1], "--checksum") == ""
    assert_same_tree(source, mounts[1] / "copy")


def connect(path: Path, journal: str) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=600, isolation_level=None)
    database.execute("PRAGMA mmap_size = 100000000")
    assert database.execute(f"PRAGMA journal_mode = {journal}").fetchall() == [(journal,)]
    return database


def insert_rows(path: Path, journal: str, writer: int, count: int) -> None:
    """Each row's number comes from reading the table, so a stale read would break the key."""
    database = connect(path, journal)
    database.execute("PRAGMA wal_autocheckpoint = 50")
    for row in range(count):
        database.execute("BEGIN IMMEDIATE")
        database.execute("INSERT INTO rows VALUES ((SELECT count(*) FROM rows), ?, ?, ?)",
                         (writer, row, pattern((writer, row), 3000)))
        database.execute("COMMIT")
    database.close()


@pytest.mark.parametrize("journal, mount_count, rows", [("wal", 1, 150), ("delete", 2, 50),
                                                        ("truncate", 2, 50)])
def test_sqlite_with_four_writers(site: Site, mounts: Mounts, journal: str, mount_count: int,
                                  rows: int) -> None:
    run("sqlite3", site.mnt / "db", f"PRAGMA journal_mode = {journal}",
        "CREATE TABLE rows (number INTEGER PRIMARY KEY, writer, row, data, UNIQUE (writer, row))")
    writers = [Agent(site.sandbox) for _ in range(4)]
    for number, writer in enumerate(writers):
        writer.start(insert_rows, mounts[number % mount_count] / "db", journal, number, rows)
    for writer in writers:
        writer.result()

    database = connect(mounts[1] / "db", journal)
    assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    found = database.execute("SELECT writer, row, data FROM rows ORDER BY writer, row").fetchall()
    database.close()
    assert found == [(writer, row, pattern((writer, row), 3000))
                     for writer in range(4) for row in range(rows)]


@pytest.mark.parametrize("in_place", [True, False], ids=["in place", "by rename"])
def test_an_editors_save_is_exact_and_durable(servers: Site, in_place: bool) -> None:
    mount = servers.mount("-o", "commit-interval=1h")
    path = mount.path / "text"
    path.write_text("a long first draft of a line\n" * 20_000)
    before = path.stat().st_ino
    with (mount.path / "text").open() as original:
        run("vim", "-es", "-u", "NONE", "-i", "NONE", "-N", "-c",
            f"set fsync writebackup backupskip= backupcopy={'yes' if in_place else 'no'}",
            "-c", "%s/long first draft of a //", "-c", "wq", path)
        assert (path.stat().st_ino == before) == in_place
        assert original.readline().startswith("a line" if in_place else "a long")
    if not in_place:
        sync_path(mount.path)
    mount.process.kill()
    servers.kill("storaged", "lhashd")
    servers.up()
    mount.start()
    assert path.read_text() == "a line\n" * 20_000


def test_names_of_any_bytes_up_to_255(site: Site, mounts: Mounts) -> None:
    pick = random.Random(1)
    allowed = [byte for byte in range(1, 256) if byte != ord("/")]
    names = {bytes([byte]) * length for byte in allowed for length in (1, 255)} - {b"."}
    names |= {bytes(pick.choices(allowed, k=255)) for _ in range(100)}
    names |= {text.encode() for text in ("\u00e9", "e\u0301", "...", "a ", "\u20ac" * 85)}
    here, there = (bytes(mount) + b"/" for mount in mounts)
    for name in names:
        with open(here + name, "xb") as file:
            file.write(name)

    long = there + b"a" * 256
    assert_all_fail_with(errno.ENAMETOOLONG, lambda: open(long, "w"), lambda: os.mkdir(long),
                         lambda: os.rename(there + b"b", long), lambda: os.link(there + b"b", long),
                         lambda: os.symlink("b", long), lambda: os.unlink(long))
    assert sorted(os.listdir(there)) == sorted(names)
    for name in names:
        assert Path(os.fsdecode(there + name)).read_bytes() == name


def test_unpack_build_and_run_googletest(site: Site, mounts: Mounts) -> None:
    archive = site.sandbox.path / "googletest.tar.gz"
    run("tar", "--create", "--gzip", "--file", archive, "-C", GOOGLETEST.parent, GOOGLETEST.name)
    run("tar", "--extract", "--file", archive, "-C", site.mnt)
    source, build = site.mnt / GOOGLETEST.name, site.mnt / "build"
    scratch = {"TMPDIR": str(site.mnt)}
    run("cmake", "-S", source, "-B", build, "-G", "Unix Makefiles", "-DBUILD_GMOCK=OFF",
        "-Dgtest_build_samples=ON", "-DBUILD_SHARED_LIBS=ON", env=scratch)
    run("make", "-C", build, "--jobs=2", "sample1_unittest", env=scratch)
    assert "Building" not in run("make", "-C", build, "sample1_unittest").stdout
    for mount in mounts:
        assert "[  PASSED  ] 6 tests." in run(mount / "build/googletest/sample1_unittest").stdout
