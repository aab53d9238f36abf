"""The work for one name does not grow with the directory, and churn leaves nothing behind."""

import itertools
import os
import re
import shutil

import pytest

from harness import Site, pattern, run, sync_path, wait_until
from posix_calls import opened

ENTRIES = int(os.environ.get("SAFIUS_DIRECTORY_ENTRIES", 1_000_000))


@pytest.mark.timeout(3000)
def test_a_million_entries(servers: Site) -> None:
    endpoints = servers.listen_on_tcp()
    # Fewer commits rewrite fewer pages, which only makes the test shorter.
    filler = servers.mount("-o", "commit-interval=1m,cache-size=1G")
    (filler.path / "large").mkdir()
    with opened(filler.path / "large", os.O_DIRECTORY) as parent:
        for number in range(ENTRIES):
            os.mknod(f"entry{number}", dir_fd=parent)
    filler.unmount()
    directory = servers.mount(profile=servers.new_profile(endpoints)).path / "large"

    def work_done() -> tuple[int, int]:
        """The bytes that storaged has sent, and the lock calls that lhashd has served."""
        sockets = run("ss", "--tcp", "--info", "src", endpoints["storaged"]).stdout
        sent = sum(int(count) for count in re.findall(r"bytes_sent:(\d+)", sockets))
        return sent, servers.status()["lhashd"]["lock_calls"]

    bytes_before, calls_before = work_done()
    with os.scandir(directory) as listing:
        assert len(list(itertools.islice(listing, 100))) == 100
    assert (directory / f"entry{ENTRIES // 2}").is_file()
    assert not (directory / "absent").exists()
    (directory / "entry0").rename(directory / f"entry{ENTRIES}")
    sync_path(directory)
    bytes_after, calls_after = work_done()
    assert calls_after - calls_before < 50
    assert bytes_after - bytes_before < 2 << 20

    numbers = sorted(int(name.removeprefix("entry")) for name in os.listdir(directory))
    assert numbers == list(range(1, ENTRIES + 1))
    assert work_done()[0] - bytes_after > 10 * ENTRIES, "the counter misses what is loaded"


def test_an_inode_whose_lock_went_idle_comes_back_without_storaged(servers: Site) -> None:
    mount = servers.mount("-o", "lock-idle-time=2s")
    for number in range(20):
        (mount.path / str(number)).write_bytes(bytes(number))
    sync_path(mount.path)
    wait_until(lambda: servers.fileserver(mount)["locks"] == 0, "idle locks to go")
    with servers.paused("storaged"):
        assert [(mount.path / str(n)).stat().st_size for n in range(20)] == list(range(20))


def test_copying_and_deleting_small_files_leaves_nothing(site: Site) -> None:
    source = site.sandbox.directory("source")
    for number in range(500):
        (source / f"a small file, number {number}").write_bytes(pattern(number, number * 40))
    for lap in range(10):
        run("cp", "--recursive", source, site.mnt / "copy")
        if lap % 2:
            sync_path(site.mnt)
        shutil.rmtree(site.mnt / "copy")

    def only_the_root_is_left() -> bool:
        status = site.status()
        (fileserver,) = status["lhashd"]["fileservers"]
        return (status["storaged"]["blocks"] == status["lhashd"]["inodes"] == 1
                and fileserver["locks"] <= 1)

    # With no unmount and no gc.
    sync_path(site.mnt)
    wait_until(only_the_root_is_left, "the blocks, inodes and locks to go")
    site.assert_no_alarm()
