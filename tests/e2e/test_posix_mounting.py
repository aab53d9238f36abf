"""Mount options, unmounting, and signals to the mount and to the processes that wait for it."""

import errno
import os
import signal
import stat
import sys
from pathlib import Path

from harness import Process, Site, is_mounted, pattern, spawn, wait_until, write_synced
from posix_calls import fails_with, opened


def waits_for_the_mount(process: Process) -> bool:
    waiting_in = Path(f"/proc/{process.pid}/wchan").read_text()
    return any(word in waiting_in for word in ("request_wait_answer", "folio_wait", "fuse"))


def test_type_and_default_flags(site: Site) -> None:
    (line,) = (line for line in Path("/proc/self/mounts").read_text().splitlines()
               if line.split()[1] == str(site.mnt))
    assert line.split()[2] == "fuse.safius"
    assert {"rw", "nosuid", "nodev", "allow_other", "default_permissions"} <= set(
        line.split()[3].split(","))


def test_suid_and_dev_are_honoured_on_request(site: Site) -> None:
    os.mknod(site.mnt / "zero", stat.S_IFCHR | 0o666, os.makedev(1, 5))
    with fails_with(errno.EACCES):
        (site.mnt / "zero").open("rb")
    path = site.mount("-o", "suid,dev").path
    assert os.statvfs(path).f_flag & (os.ST_NOSUID | os.ST_NODEV) == 0
    with opened(path / "zero") as zero:
        assert os.read(zero, 3) == bytes(3)


def test_a_read_only_mount_sees_changes_and_makes_none(site: Site) -> None:
    reader = site.mount("-o", "ro")
    (site.mnt / "file").write_text("text")
    assert (reader.path / "file").read_text() == "text"
    with fails_with(errno.EROFS):
        (reader.path / "file").unlink()
    reader.unmount()


def test_bad_mounts_are_refused_with_the_reason(site: Site) -> None:
    def refusal(*arguments: object) -> str:
        done = site.safius("mount", "-p", site.profile, *arguments, status=None)
        assert done.returncode != 0
        return done.stderr

    assert "'turbo'" in refusal("-o", "turbo", site.sandbox.directory())
    assert "already mounted" in refusal(site.mnt)
    assert "absent" in refusal(site.sandbox.path / "absent")
    assert "hide its own profile" in refusal(site.path)


def test_unmount_commits_and_refuses_while_a_file_is_open(servers: Site) -> None:
    mount = servers.mount("-o", "commit-interval=1h")
    with opened(mount.path / "file") as file:
        assert "busy" in servers.safius("unmount", mount.path, status=1).stderr
        os.write(file, b"kept")
    mount.unmount()
    assert not is_mounted(mount.path)
    mount.start()
    assert (mount.path / "file").read_text() == "kept"


def test_sigterm_commits_and_unmounts(servers: Site) -> None:
    mount = servers.mount("-o", "commit-interval=1h")
    (mount.path / "file").write_text("kept")
    assert mount.process.stop() == 0
    assert not is_mounted(mount.path)
    mount.start()
    assert (mount.path / "file").read_text() == "kept"


def test_unmount_clears_a_dead_mount(servers: Site) -> None:
    mount = servers.mount()
    mount.process.kill()
    servers.safius("unmount", mount.path)
    assert not is_mounted(mount.path)


def test_with_a_dead_server_stopping_reports_the_uncommitted_changes(servers: Site) -> None:
    mount = servers.mount("-o", "commit-interval=1h")
    (mount.path / "file").write_text("never committed")
    servers.kill("storaged")
    assert "not committed" in servers.safius("unmount", mount.path, status=1).stderr
    assert is_mounted(mount.path)
    assert mount.process.stop() == 1
    assert "not committed" in mount.log()
    assert not is_mounted(mount.path)


def test_only_a_fatal_signal_ends_a_wait_for_a_server(site: Site) -> None:
    # Python would retry after EINTR, so the call goes straight to the C library.
    program = """if True:
        import ctypes, os, signal, sys
        signal.signal(signal.SIGUSR1, lambda *_: None)
        file = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
        os.write(file, b"text")
        os.kill(os.getpid(), signal.SIGSTOP)
        os.write(file, b"more")
        sys.exit(ctypes.CDLL(None).fsync(file))"""
    patient, killed = (spawn([sys.executable, "-c", program, site.mnt / name],
                             site.sandbox.path / "out") for name in ("patient", "killed"))
    for process in (patient, killed):
        wait_until(lambda: "\nState:\tT" in Path(f"/proc/{process.pid}/status").read_text(), "stop")
    with site.paused("storaged"):
        for process in (patient, killed):
            process.send(signal.SIGCONT)
            wait_until(lambda: waits_for_the_mount(process), "a request")
            process.send(signal.SIGUSR1)
        assert killed.stop() == -signal.SIGTERM
    assert patient.wait() == 0


def test_a_reader_that_waits_for_a_server_can_be_killed(site: Site) -> None:
    write_synced(site.mnt / "file", pattern("wait", 4 << 20))
    site.restart()
    (site.mnt / "file").stat()
    with site.paused("storaged"):
        reader = spawn(["cat", site.mnt / "file"], site.sandbox.path / "out")
        wait_until(lambda: waits_for_the_mount(reader), "a request")
        assert reader.kill() == -signal.SIGKILL


def test_a_lookup_that_waits_does_not_hold_up_its_directory(site: Site) -> None:
    site.config("lhashd").set("lease", "1h")
    site.restart()
    other = site.mount("-o", "lock-idle-time=1h")
    (other.path / "elsewhere").touch()
    # Only the file's lock is to stay with the other mount.
    assert not (site.mnt / "first").exists()
    with other.process.paused():
        waiter = spawn(["stat", site.mnt / "elsewhere"], site.sandbox.path / "out")
        wait_until(lambda: waits_for_the_mount(waiter), "a request")
        assert not (site.mnt / "absent").exists()
        assert waiter.running()
    assert waiter.wait() == 0
