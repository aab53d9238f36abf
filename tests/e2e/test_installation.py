"""The install tree, a user who is not root, and the README's first commands."""

import os
import pwd
import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pytest

from harness import (BUILD, SOURCE, Programs, Sandbox, Site, is_mounted, pattern, run, wait_until,
                     write_synced)


@pytest.fixture
def installed(sandbox: Sandbox) -> Programs:
    root = sandbox.directory("root")
    # DESTDIR also catches the files whose place is absolute.
    run("cmake", "--install", BUILD, "--prefix", "/usr", env={"DESTDIR": str(root)})
    (plugin,) = root.rglob("nbdkit-safius-plugin.so")
    return Programs(root / "usr" / "bin", plugin)


def assert_volume_survives_a_restart(site: Site) -> None:
    site.admin("volume", "create", "disk", "4M")
    export = site.export("volume=disk")
    with export.connect() as handle:
        handle.pwrite(pattern("disk", 1 << 20), 1)
    export.stop()
    site.restart()
    export.start()
    with export.connect() as handle:
        assert handle.pread(1 << 20, 1) == pattern("disk", 1 << 20)
    export.stop()


def test_install_tree_runs_by_itself(sandbox: Sandbox, installed: Programs) -> None:
    site = Site(sandbox, programs=installed).up()
    for name in ("storaged", "lhashd", "fs"):
        assert os.readlink(f"/proc/{site.process(name).pid}/exe").startswith(str(installed.bin))
    write_synced(site.mnt / "file", b"installed")
    assert_volume_survives_a_restart(site)
    assert (site.mnt / "file").read_bytes() == b"installed"


def test_site_needs_no_root(sandbox: Sandbox, installed: Programs) -> None:
    user = pwd.getpwnam("nobody")
    as_user = ("setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups")
    home = sandbox.directory("home")
    shutil.chown(home, user.pw_uid, user.pw_gid)
    site = Site(sandbox, mounted=False, programs=replace(installed, prefix=as_user),
                path=home / "site").up()
    assert_volume_survives_a_restart(site)

    # Debian lets everyone open /dev/fuse, but a machine without udev may not.
    if run(*as_user, "test", "-w", "/dev/fuse", status=None).returncode == 0:
        site.safius("up", site.path)
        run(*as_user, "tee", site.mnt / "file", stdin="mine")
        assert run(*as_user, "cat", site.mnt / "file").stdout == "mine"
    else:
        assert "/dev/fuse" in site.safius("up", site.path, status=1).stderr
    site.down()
    assert not is_mounted(site.mnt)


@pytest.mark.timeout(1800)
def test_quickstart(sandbox: Sandbox) -> None:
    assert "tools/quickstart" in (SOURCE / "README.md").read_text()
    site = Site(sandbox, path=sandbox.path / "my site")

    def quickstart() -> list[str]:
        """Returns the commands that it suggests."""
        done = run(SOURCE / "tools" / "quickstart", site.path.name, cwd=sandbox.path)
        return re.findall(r"^  (\S.*)$", done.stdout.partition("SAFIUS is running")[2], re.M)

    def nbdkit_pid() -> int:
        return int((site.path / "run" / "nbdkit.pid").read_text())

    commands = quickstart()
    processes = [site.process(name) for name in ("storaged", "lhashd", "fs")]
    first_nbdkit = nbdkit_pid()
    assert quickstart() == commands
    assert nbdkit_pid() == first_nbdkit
    assert all(process.running() for process in processes)

    output = run("bash", "-euc", "\n".join(commands)).stdout
    assert "export-size: 10737418240" in output
    assert not is_mounted(site.mnt)
    assert [process.wait() for process in processes] == [0, 0, 0]
    wait_until(lambda: not Path(f"/proc/{first_nbdkit}").exists(), "nbdkit to end")

    quickstart()
    assert (site.mnt / "hello.txt").read_text() == "hello\n"
    os.kill(nbdkit_pid(), signal.SIGKILL)
    site.kill("storaged", "lhashd", "fs")
    run("bash", "-euc", "\n".join(quickstart()))


def test_the_readmes_example(sandbox: Sandbox) -> None:
    (script,) = re.findall(r"^```\n(safius up .*?)^```", (SOURCE / "README.md").read_text(),
                           re.M | re.S)
    (sandbox.path / "build").symlink_to(BUILD)
    done = run("bash", "-euc", "PATH=$PWD/build/bin:$PATH\n" + script, cwd=sandbox.path)
    assert f"export-size: {100 << 30}" in done.stdout
    site = Site(sandbox, path=sandbox.path / "site").up()
    assert (site.mnt / "hello.txt").read_text() == "hello\n"
