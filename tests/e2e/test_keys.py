"""Key files, passphrases, changing a key and restoring a lost one."""

import contextlib
import hashlib
import itertools
import os
import pty
import re
import select
import shutil
import signal
import termios
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any, Optional

import pytest

from harness import (BUILT, Background, Sandbox, Site, is_mounted, pattern, run, wait_until,
                     write_synced)
from harness.people import add_host, add_user, administrator

SAFIUS = BUILT.command("safius")
DATA = pattern("keys", 200_000)


def file_of(sandbox: Sandbox, contents: "str | bytes") -> Path:
    path = sandbox.new_path("text")
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return path


def unlock(site: Site, passphrase: "str | bytes") -> tuple[str, Path]:
    return "--passphrase-file", file_of(site.sandbox, passphrase)


def safius(site: Site, *arguments: object, profile: Optional[Path] = None,
           status: Optional[int] = 0, **more: Any) -> "CompletedProcess[str]":
    """With no terminal."""
    return run("setsid", "--wait", *SAFIUS, *arguments, "-p", profile or site.profile,
               status=status, **more)


def passwd(site: Site, new: str, *arguments: object, status: int = 0) -> str:
    return safius(site, "key", "passwd", "--new-passphrase-file", file_of(site.sandbox, new),
                  *arguments, status=status).stdout


def backup(site: Site, profile: Optional[Path] = None) -> Path:
    return file_of(site.sandbox, safius(site, "key", "backup", profile=profile).stdout)


def key_of(site: Site) -> Path:
    return site.profile / "user.key"


def count_seeds(site: Site) -> int:
    words = key_of(site).read_text().split()
    return len(words[3]) // 64 if words[2] == "seed" else (len(words[5]) - 96) // 64


def is_refused(site: Site, profile: Path, *arguments: object) -> bool:
    return "replaced" in safius(site, "status", *arguments, profile=profile, status=None).stderr


class Terminal:
    """A command on a terminal of its own."""

    def __init__(self, *arguments: object) -> None:
        self._master, self._slave = pty.openpty()
        self.shown = b""
        self._read_to = 0
        self._command = Background(lambda: run(
            "sh", "-c", 'exec setsid --wait --ctty "$@" <"$0" >"$0" 2>&1', os.ttyname(self._slave),
            *SAFIUS, *arguments, status=None))

    def _drain(self) -> bytes:
        while select.select([self._master], [], [], 0)[0]:
            self.shown += os.read(self._master, 4096)
        return self.shown[self._read_to:]

    def echoes(self) -> bool:
        return bool(termios.tcgetattr(self._master)[3] & termios.ECHO)

    def answer(self, prompt: bytes, typed: bytes) -> "Terminal":
        wait_until(lambda: prompt in self._drain(), repr(prompt))
        self._read_to = len(self.shown)
        assert not self.echoes()
        os.write(self._master, typed)
        return self

    def wait(self) -> int:
        status = self._command.result().returncode
        self._drain()
        assert self.echoes()
        os.close(self._slave)
        os.close(self._master)
        return status


def test_key_that_others_can_read_is_refused(servers: Site) -> None:
    for mode in (0o640, 0o604):
        key_of(servers).chmod(mode)
        assert f"chmod 600 '{key_of(servers)}'" in safius(servers, "status", status=1).stderr
    key_of(servers).chmod(0o400)
    servers.down()
    (servers.path / "lhashd" / "lhashd.key").chmod(0o644)
    assert "chmod 600" in servers.safius("up", servers.path, status=1).stderr


def test_passphrase_files_as_editors_save_them(servers: Site) -> None:
    passwd(servers, "sésame ouvre-toi\r\n")
    for text, encoding in (("{}", "utf-8"), ("{}\n", "utf-8"), ("{}\r\n", "utf-8-sig"),
                           ("{} \r\n\r\n", "utf-16")):
        safius(servers, "status",
               *unlock(servers, text.format("sésame ouvre-toi").encode(encoding)))
    before = key_of(servers).read_bytes()
    for bad, reason in ((b"", "empty"), (b"\xef\xbb\xbf\r\n", "empty"), (b"a\nb\n", "one line"),
                        (b"s\xe9same", "UTF-8"), (b"x" * 2000, "longer")):
        assert reason in safius(servers, "key", "passwd", *unlock(servers, "sésame ouvre-toi"),
                                "--new-passphrase-file", file_of(servers.sandbox, bad),
                                status=1).stderr
    assert key_of(servers).read_bytes() == before


def test_wrong_passphrase_and_damage_are_told_apart(servers: Site) -> None:
    passwd(servers, "right")
    good = key_of(servers).read_text()
    change = ("key", "passwd", "--no-passphrase")
    wrong = safius(servers, *change, *unlock(servers, "other"), status=1).stderr
    assert "wrong passphrase" in wrong and "damaged" not in wrong
    assert key_of(servers).read_text() == good

    words = good.split()
    greedy = "1f" + words[3][2:]
    checksum = hashlib.sha256(words[0].encode() + bytes.fromhex(greedy + words[5])).hexdigest()
    for damaged in ("", good[:len(good) // 2], good.replace(words[5], words[5][::-1]),
                    good.replace(words[3], greedy),
                    good.replace(words[3], greedy).replace(words[7], checksum[:8])):
        key_of(servers).write_text(damaged)
        said = safius(servers, *change, *unlock(servers, "right"), status=3).stderr
        assert "damaged" in said and "wrong passphrase" not in said
        assert key_of(servers).read_text() == damaged


def test_every_source_of_a_passphrase(sandbox: Sandbox) -> None:
    site = Site(sandbox)
    option = unlock(site, "hunter-two\n")
    site.up(*option)
    write_synced(site.mnt / "file", DATA)
    assert "--passphrase-file" in safius(site, "status", status=1).stderr
    safius(site, "status", "--passphrase-file", "/dev/stdin", stdin="hunter-two")
    credentials = sandbox.directory("credentials")
    shutil.copy(option[1], credentials / "safius.passphrase")
    safius(site, "status", env={"CREDENTIALS_DIRECTORY": str(credentials)})

    helped = sandbox.directory("mnt")
    run(*BUILT.command("mount.safius"), site.profile, helped, "-o", f"passphrase-file={option[1]}")
    assert (helped / "file").read_bytes() == DATA
    site.safius("unmount", helped)
    site.admin("volume", "create", "disk", "1M", *option)
    export = site.export("volume=disk", f"passphrase-file={option[1]}")
    with export.connect() as handle:
        assert handle.get_size() == 1 << 20
    export.stop()

    for name in ("cmdline", "environ"):
        with contextlib.suppress(PermissionError):
            assert b"hunter" not in Path(f"/proc/{site.process('fs').pid}/{name}").read_bytes()
    site.kill("lhashd")
    run("setsid", "--wait", *SAFIUS, "down", site.path)
    assert run("grep", "-r", "hunter-two", site.path, status=1).stdout == ""
    site.config("client").set("passphrase-file", os.path.relpath(option[1], site.profile))
    assert (site.up().mnt / "file").read_bytes() == DATA


def test_prompts_hide_what_is_typed(servers: Site) -> None:
    def set_passphrase(again: bytes) -> int:
        return (Terminal("key", "passwd", "-p", servers.profile)
                .answer(b"New passphrase: ", b"s3cret\n").answer(b"again: ", again).wait())

    before = key_of(servers).read_text()
    assert set_passphrase(b"s3cert\n") == 1
    assert "--new-passphrase-file" in safius(servers, "key", "passwd", status=1).stderr
    assert key_of(servers).read_text() == before
    assert set_passphrase(b"s3cret\n") == 0
    assert Terminal("status", "-p", servers.profile).answer(b"Passphrase", b"s3\x03").wait() != 0

    other = servers.sandbox.directory("mnt")
    for command in (("up", servers.path), ("mount", "-p", servers.profile, other)):
        terminal = Terminal(*command).answer(b"Passphrase", b"s3cret\n")
        assert terminal.wait() == 0
        assert b"s3cret" not in terminal.shown
    assert is_mounted(servers.mnt) and is_mounted(other)


def test_no_process_with_a_key_leaves_a_core(sandbox: Sandbox) -> None:
    site = Site(sandbox)
    allow = ("sh", "-c", 'ulimit -c "$(ulimit -H -c)"; exec "$@"', "sh")
    run(*allow, *SAFIUS, "up", site.path)
    export = site.export()
    as_root = ("setpriv", "--bounding-set=-sys_ptrace", "--inh-caps=-sys_ptrace")
    limited = Site(sandbox)
    run(*as_root, *SAFIUS, "up", limited.path)
    for process in (export.process, *map(site.process, ("storaged", "lhashd", "fs"))):
        assert re.search(r"core file size +0 ", Path(f"/proc/{process.pid}/limits").read_text())
    # Between equals, only being undumpable hides this link.
    for name in ("storaged", "lhashd", "fs"):
        run(*as_root, "readlink", f"/proc/{limited.process(name).pid}/cwd", status=1)
    run(*as_root, *SAFIUS, "down", limited.path)
    assert not limited.running("storaged") and not limited.running("lhashd")

    seeds = [key.read_text().split()[3] for key in site.path.glob("*/*.key")]
    assert len(seeds) == 3
    assert not any(seed in sandbox.logs() for seed in seeds)


def test_old_passphrase_and_old_copy_read_nothing(servers: Site) -> None:
    passwd(servers, "old")
    mount = servers.mount(*unlock(servers, "old"))
    write_synced(mount.path / "before", DATA)
    mount.unmount()
    copy = servers.new_profile()
    safius(servers, "status", *unlock(servers, "old"), profile=copy)

    assert "key is replaced" in passwd(servers, "new", *unlock(servers, "old"))
    assert count_seeds(servers) == 1
    assert "wrong passphrase" in safius(servers, "status", *unlock(servers, "old"), status=1).stderr
    assert is_refused(servers, copy, *unlock(servers, "old"))
    safius(servers, "mount", mount.path, *unlock(servers, "old"), profile=copy, status=1)

    safius(servers, "key", "passwd", "--no-passphrase", *unlock(servers, "new"))
    path = servers.mount().path
    write_synced(path / "after", DATA)
    assert (path / "before").read_bytes() == DATA
    servers.assert_no_alarm()


def test_replacement_waits_for_mounts_and_recovers_their_logs(site: Site) -> None:
    copy = site.new_profile()
    for _ in range(2):
        assert "not replaced yet" in safius(site, "key", "passwd", "--no-passphrase").stdout
    site.status()
    write_synced(site.mnt / "file", DATA)
    assert count_seeds(site) == 3 and not is_refused(site, copy)

    (site.mnt / "unsynced").write_bytes(pattern("unsynced", 8 << 20))
    site.kill("fs")
    for command in [Background(lambda: site.admin("volume", "list")) for _ in range(4)]:
        command.result()
    assert count_seeds(site) == 1 and is_refused(site, copy)
    assert (site.up().mnt / "file").read_bytes() == DATA
    site.assert_no_leak()


def test_replacement_waits_for_the_servers(site: Site) -> None:
    copy = site.new_profile()
    write_synced(site.mnt / "file", DATA)
    site.down()
    assert "not replaced yet" in passwd(site, "new")
    assert (site.up(*unlock(site, "new")).mnt / "file").read_bytes() == DATA
    assert count_seeds(site) == 1 and is_refused(site, copy)


def test_now_cuts_mounts_off(servers: Site) -> None:
    servers.set_lease("3s")
    mount = servers.mount()
    write_synced(mount.path / "file", DATA)
    assert "key is replaced" in safius(servers, "key", "passwd", "--no-passphrase", "--now").stdout
    with pytest.raises(OSError):
        write_synced(mount.path / "late", DATA)
    mount.process.kill()
    mount.start()
    assert os.listdir(mount.path) == ["file"]
    (mount.path / "file").unlink()
    mount.unmount()
    servers.assert_no_leak()


def is_killed_at(call: str, count: int, *arguments: object) -> bool:
    """Runs safius, and kills it as it is about to make that system call for the `count`th time."""
    done = run("strace", "-o", "/dev/null", "-e", f"inject={call}:signal=KILL:when={count}",
               *SAFIUS, *arguments, status=None)
    assert done.returncode in (0, -signal.SIGKILL), done.stderr
    return done.returncode != 0


@pytest.mark.parametrize("count", [1, 2])
def test_one_passphrase_works_after_a_kill(servers: Site, count: int) -> None:
    passwd(servers, "old")
    assert is_killed_at("rename", count, "key", "passwd", "-p", servers.profile,
                        *unlock(servers, "old"), "--new-passphrase-file", unlock(servers, "new")[1])
    working, other = ("old", "new") if count == 1 else ("new", "old")
    assert "wrong passphrase" in safius(servers, "status", *unlock(servers, other), status=1).stderr
    servers.down()
    servers.up(*unlock(servers, working))
    assert count_seeds(servers) == 1


@pytest.mark.parametrize("call", ["sendmsg", "fdatasync", "fsync", "unlink"])
def test_kill_at_any_point_of_a_key_change(servers: Site, call: str) -> None:
    servers.admin("volume", "create", "disk", "1M")
    for count in itertools.count(1):
        killed = is_killed_at(call, count, "key", "passwd", "--no-passphrase",
                              "-p", servers.profile)
        assert servers.volumes()["disk"]["size"] == 1 << 20
        assert count_seeds(servers) == 1
        if not killed:
            break
    assert count > 1
    assert "was replaced" not in servers.log("lhashd"), "an ended key looks like a stolen one"


def test_sheet_restores_a_lost_key_again_and_again(site: Site) -> None:
    write_synced(site.mnt / "file", DATA)
    sheet = backup(site)
    site.admin("volume", "create", "later", "1M")
    copy = site.new_profile()
    site.down()

    key_of(site).unlink()
    assert "key restore" in site.safius("up", site.path, status=1).stderr
    code = sheet.read_text().partition("RECOVERY KEY\n")[2].splitlines()[0]
    typed = code.lower().replace("0", "O").replace("1", "l").replace(" ", "-")
    safius(site, "key", "restore", "-", stdin=typed)
    assert is_refused(site, copy)
    assert site.volumes()["later"]["size"] == 1 << 20

    key_of(site).write_text("safius-private-key 1\nse")
    assert "user.key.old" in safius(site, "key", "restore", sheet).stdout

    site.down()
    shutil.rmtree(site.profile)
    assert "whole sheet" in safius(site, "key", "restore", "-", stdin=code, status=1).stderr
    safius(site, "key", "restore", sheet, "--new-passphrase-file", file_of(site.sandbox, "new"))
    assert site.config("client").get("lhashd") == "unix:../run/lhashd.sock"
    assert (site.up(*unlock(site, "new")).mnt / "file").read_bytes() == DATA
    write_synced(site.mnt / "more", DATA)


def test_wrong_sheet_is_refused_and_a_working_key_stays(servers: Site) -> None:
    ended = backup(servers)
    sheet = backup(servers)
    run("sh", "-c", '"$@" >/dev/full', "sh", *SAFIUS, "key", "backup", "-p", servers.profile,
        status=1)
    assert "working key" in safius(servers, "key", "restore", sheet, status=1).stderr
    passwd(servers, "forgotten")
    before = key_of(servers).read_bytes()
    assert "move the file away" in safius(servers, "key", "restore", sheet, status=1).stderr
    assert key_of(servers).read_bytes() == before

    copy = servers.new_profile()
    key_of(servers).unlink()
    foreign = backup(Site(servers.sandbox, mounted=False).up()).read_text()
    code = sheet.read_text().partition("RECOVERY KEY\n")[2].splitlines()[0]
    for text, reason in ((ended.read_text(), "newer sheet"), (foreign, "another site"),
                         (foreign.partition("BEGIN SAFIUS SITE")[0], "is wrong"),
                         (("X" if code[0] != "X" else "Y") + code[1:], "mistyped"), ("", "empty")):
        assert reason in safius(servers, "key", "restore", "-", stdin=text, status=1).stderr
        assert sorted(os.listdir(servers.profile)) == ["logs", "profile.conf", "seen", "seen.lock"]
    elsewhere = servers.sandbox.new_path("client")
    safius(servers, "key", "restore", ended, profile=elsewhere, status=1)
    assert not elsewhere.exists()
    safius(servers, "status", *unlock(servers, "forgotten"), profile=copy)

    safius(servers, "key", "restore", sheet, profile=elsewhere)
    safius(servers, "status", profile=elsewhere)


def test_sheet_covers_shares_joined_and_rekeyed_later(site: Site) -> None:
    alice = add_user(site, "alice")
    sheet = backup(site, alice.profile)
    administrator(site).let(alice, "write")
    administrator(site).safius("share", "rotate", "main")
    alice.safius("key", "passwd", "--no-passphrase")
    write_synced(site.mnt / "file", DATA)
    shutil.rmtree(alice.profile)
    assert "alice" in alice.safius("key", "restore", sheet).stdout
    write_synced(alice.mount().path / "hers", DATA)
    assert (alice.mount().path / "file").read_bytes() == (site.mnt / "hers").read_bytes() == DATA


def test_host_has_a_passphrase_but_no_sheet(servers: Site) -> None:
    host = add_host(servers, "rack")
    administrator(servers).trust(host)
    changed = host.safius("key", "passwd", "--new-passphrase-file", file_of(servers.sandbox, "new"))
    assert "keeps its key" in changed.stdout
    host.admin("volume", "list", "--as", "admin", *unlock(servers, "new"))
    assert "host" in host.safius("key", "backup", *unlock(servers, "new"), status=1).stderr
