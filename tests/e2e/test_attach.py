"""`safius attach` and `detach`, in a root whose /sys and nbd-client stand in for the driver.

The VM's tests use the real one.
"""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import nbd
import pytest

from harness import Sandbox, pattern, run
from harness.clean_root import CleanRoot
from harness.notification import NotifySocket
from harness.processes import process_of

ATTACH = "safius attach -p /site/client"
NBD_CLIENT = """#!/bin/sh
echo "$@" >/root/nbd-client.arguments
if [ -e /root/refuse ]; then echo "Error: the kernel says no" >&2; exit 1; fi
if [ "$1" = -d ]; then rm "/sys/block/${2#/dev/}/pid"; else touch "/sys/block/${3#/dev/}/pid"; fi
"""


def add_driver(root: CleanRoot) -> None:
    """With two devices. Loop devices lie behind them, so that they can be claimed and flushed."""
    (root / "sys/module/nbd").mkdir(parents=True)
    (root / "usr/local/sbin/nbd-client").write_text(NBD_CLIENT)
    (root / "usr/local/sbin/nbd-client").chmod(0o755)
    for name in ("nbd0", "nbd1"):
        (root / f"sys/block/{name}").mkdir(parents=True)
        backing = root.sandbox.new_path("backing")
        backing.write_bytes(bytes(4096))
        loop = run("losetup", "--find", "--show", backing).stdout.strip()
        root.sandbox.defer(partial(run, "losetup", "--detach", loop))
        (root / f"dev/{name}").touch()
        root.sandbox.mount("--bind", loop, at=root / f"dev/{name}")


@pytest.fixture
def root(sandbox: Sandbox) -> CleanRoot:
    made = CleanRoot(sandbox)
    made.sh("safius up /site --no-mount\n"
            "for name in a b c; do safius-admin volume create -p /site/client $name 8M; done")
    sandbox.watch_logs(made / "site/run")
    return made


@contextmanager
def connected(root: CleanRoot, device: str) -> Iterator[nbd.NBD]:
    handle = nbd.NBD()
    handle.connect_unix(str(root / f"run/safius/attached/{device}.sock"))
    yield handle
    handle.shutdown()


def assert_nothing_attached(root: CleanRoot) -> None:
    assert os.listdir(root / "run/safius/attached") == os.listdir(root / "run/safius/volumes") == []
    assert not list((root / "sys/block").glob("*/pid"))


def test_refusals_say_what_to_do(root: CleanRoot) -> None:
    def refusal(command: str, status: int = 1) -> str:
        done = root.sh(command, status=status)
        assert done.stdout == ""
        return done.stderr

    assert "modprobe nbd" in refusal(f"{ATTACH} a")
    add_driver(root)
    for command in (f"{ATTACH} a", "safius detach /dev/nbd0"):
        assert "sudo" in refusal(f"setpriv --bounding-set=-sys_admin {command}")
    for device in ("/dev/sda", "/dev/nbd", "/dev/nbd0p1", "nbd0"):
        assert "/dev/nbd0" in refusal(f"{ATTACH} a {device}", 2)
        assert "/dev/nbd0" in refusal(f"safius detach {device}", 2)
    assert "colour" in refusal(f"{ATTACH} a -o colour=blue", 2)
    assert "cache-size" in refusal(f"{ATTACH} a -o cache-size=big", 2)
    assert "snapshot name" in refusal(f"{ATTACH} a -o snapshot=a/b", 2)
    assert "name" in refusal(f"{ATTACH} ../a", 2)
    assert "no /dev/nbd7" in refusal(f"{ATTACH} a /dev/nbd7")
    assert "absent" in refusal(f"{ATTACH} absent")
    for device in ("/dev/nbd0", "/run/safius/volumes/a"):
        assert "no volume is attached" in refusal(f"safius detach {device}")

    (root / "root/refuse").touch()
    assert "the kernel says no" in refusal(f"{ATTACH} a")
    assert_nothing_attached(root)
    (root / "root/refuse").unlink()

    assert root.sh(f"{ATTACH} a").stdout == "/dev/nbd0\n"
    assert "nbdkit" in refusal(f"{ATTACH} a"), "it names the volume's holder"
    assert "in use" in refusal(f"{ATTACH} b /dev/nbd0")
    assert root.sh(f"{ATTACH} b").stdout == "/dev/nbd1\n"
    assert "nbds_max" in refusal(f"{ATTACH} c")

    claim = os.open(root / "dev/nbd0", os.O_RDONLY | os.O_EXCL)
    try:
        assert "unmount" in refusal("safius detach /dev/nbd0")
    finally:
        os.close(claim)
    root.sh("safius detach /dev/nbd1")

    root.sh("rm /usr/local/sbin/nbd-client /usr/sbin/nbd-client")
    assert "install the package nbd-client" in refusal(f"{ATTACH} b")


def test_a_device_from_attach_to_detach(root: CleanRoot) -> None:
    add_driver(root)
    root.sh("echo secret >phrase; safius key passwd -p /site/client --new-passphrase-file phrase")
    assert "passphrase" in root.sh(f"setsid --wait {ATTACH} a", status=1).stderr
    assert root.sh(f"{ATTACH} a /dev/nbd1 --passphrase-file <(cat phrase)").stdout == "/dev/nbd1\n"
    assert "-connections 4" in (root / "root/nbd-client.arguments").read_text()
    assert os.readlink(root / "run/safius/volumes/a") == "/dev/nbd1"
    assert (root / "run/safius/attached").stat().st_mode & 0o077 == 0
    server = process_of(root / "run/safius/attached/nbd1.pid")
    assert server
    with connected(root, "nbd1") as handle:
        assert handle.can_multi_conn() and handle.can_trim()
        root.sh("safius down /site; safius up /site --no-mount --passphrase-file phrase")
        handle.pwrite(pattern("a", 1 << 20), 0)
    root.sh("safius detach /run/safius/volumes/a")
    assert server.wait() == 0
    assert_nothing_attached(root)

    # As the unit does it.
    (root / "etc/safius/attach-a.conf").write_text(
        "profile = /site/client\npassphrase-file = /root/phrase\noptions = ro,cache-size=32M\n")
    notify = NotifySocket(root / "run/notify")
    root.sh("NOTIFY_SOCKET=/run/notify safius service attach a")
    server = process_of(root / "run/safius/attached/nbd0.pid")
    assert server and notify.lines() == [f"MAINPID={server.pid}", "READY=1"]
    with connected(root, "nbd0") as handle:
        assert handle.is_read_only() and handle.pread(1 << 20, 0) == pattern("a", 1 << 20)

    # What nbd-client -d or a killed nbdkit leaves behind is cleared.
    root.sh("nbd-client -d /dev/nbd0; safius service attach a")
    assert server.wait() == 0
    server = process_of(root / "run/safius/attached/nbd0.pid")
    assert server and server.kill() == -signal.SIGKILL
    root.sh("safius detach /dev/nbd0")
    assert_nothing_attached(root)


def test_a_link_never_leads_to_another_device(root: CleanRoot) -> None:
    add_driver(root)
    root.sh("safius-admin snapshot create -p /site/client old")
    (root / "etc/safius/attach-a.conf").write_text("profile = /site/client\noptions = ro\n")
    root.sh(f"{ATTACH} a -o snapshot=old; safius service attach a")
    links = root / "run/safius/volumes"
    assert {link.name: os.readlink(link) for link in links.iterdir()} == {
        "a@old": "/dev/nbd0", "a": "/dev/nbd1"}
    root.sh("safius detach /run/safius/volumes/a@old")
    assert "already leads to /dev/nbd1" in root.sh("safius service attach a", status=1).stderr
    root.sh("safius detach /run/safius/volumes/a")
    assert_nothing_attached(root)
