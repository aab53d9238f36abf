"""What systemd and a shell see of the programs: readiness, logs, settings, pages, completion."""

import re
import shlex
from pathlib import Path

import nbd
import pytest

from harness import BUILD, BUILT, SOURCE, Process, Sandbox, Site, is_mounted, run, spawn
from harness.notification import NotifySocket

SERVERS = ["storaged", "lhashd"]
SAFIUS = BUILT.command("safius")


def start_service(sandbox: Sandbox, *command: object) -> tuple[Process, NotifySocket, Path]:
    """Returns once it is ready. Its standard error passes for the journal."""
    notify = NotifySocket(sandbox.new_path("notify"))
    log = sandbox.new_path("journal").with_suffix(".log")
    log.touch()
    process = spawn(["env", f"NOTIFY_SOCKET={notify.path}",
                     f"JOURNAL_STREAM={log.stat().st_dev}:{log.stat().st_ino}", *command], log)
    assert notify.becomes_ready(process)
    return process, notify, log


def assert_suits_the_journal(log: Path) -> None:
    lines = log.read_text().splitlines()
    assert lines and all(re.match(r"<[3467]>\D", line) for line in lines), lines
    assert not any(re.search(r"\d\d:\d\d:\d\d", line) for line in lines)


def test_servers_answer_once_ready(servers: Site) -> None:
    servers.down()
    for name in SERVERS:
        servers.config(name).set("log-file")
    started = [start_service(servers.sandbox, *BUILT.command(f"safius-{name}"), "--config",
                             servers.config(name).path) for name in SERVERS]
    assert all((servers.path / "run" / f"{name}.sock").is_socket() for name in SERVERS)
    assert servers.status()["healthy"]
    for process, notify, log in reversed(started):
        assert process.stop() == 0
        assert notify.lines() == ["READY=1", "STOPPING=1"]
        assert_suits_the_journal(log)


def test_mount_service_commits_when_stopped(site: Site) -> None:
    directory = site.sandbox.path / "new" / "my mount"
    settings = site.sandbox.path / "mount.conf"
    settings.write_text(f"\ufeff profile = {site.profile}\r\nshare=main \r\n\r\n"
                        "\tdirectory = new/my mount\r\noptions = commit-interval=1h,noexec")
    process, _, log = start_service(site.sandbox, *SAFIUS, "service", "mount", "other",
                                    "--config", settings)
    assert is_mounted(directory)
    (directory / "file").write_text("never synced")
    assert process.stop() == 0
    assert not is_mounted(directory)
    assert (site.mnt / "file").read_text() == "never synced"
    assert_suits_the_journal(log)


def test_export_service_commits_and_survives_a_kill(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1M")
    socket = servers.sandbox.new_path("socket")
    command = [*SAFIUS, "service", "export", "disk", "-p", servers.profile, "--socket", socket,
               "-o", "commit-interval=1h"]

    def connect() -> nbd.NBD:
        handle = nbd.NBD()
        handle.connect_unix(str(socket))
        return handle

    start_service(servers.sandbox, *command)[0].kill()
    process, _, log = start_service(servers.sandbox, *command, "--metrics-listen", "127.0.0.1:0")
    assert_suits_the_journal(log)
    assert "already listens" in run(*command, status=1).stderr
    handle = connect()
    handle.pwrite(b"never flushed", 7)
    idle = connect()
    assert process.stop() == 0, "it ends although two clients are connected"
    with pytest.raises(nbd.Error):
        idle.pread(13, 7)
    start_service(servers.sandbox, *command)
    assert connect().pread(13, 7) == b"never flushed"


def test_a_service_that_fails_is_never_ready(servers: Site) -> None:
    notify = NotifySocket(servers.sandbox.new_path("notify"))
    path = servers.sandbox.new_path("path")
    for command in ([*SAFIUS, "service", "export", "absent", "-p", servers.profile,
                     "--socket", path],
                    [*SAFIUS, "service", "mount", "absent", "-p", servers.profile,
                     "--directory", path.with_name("directory")],
                    [*BUILT.command("safius-lhashd"), "--config", servers.config("lhashd").path]):
        assert run(*command, env={"NOTIFY_SOCKET": str(notify.path)}, status=1).stderr
    assert notify.lines() == []


@pytest.mark.parametrize("program, lines", [
    ("safius-storaged", ["capacity = 1k", "log-level = loud", "metrics-listen = 9401",
                         "metrics-listen = unix:/a", "include = absent.conf", "include ="]),
    ("safius-lhashd", ["lease = 0s", "recall-timeout = 1ms", "log-level = loud"]),
    ("safius service mount a", ["options = ro,colour", "share = a/b", "volume = a", "words"]),
    ("safius service export a", ["options = cache-size=1k", "volume = ..", "metrics-listen = x"]),
    ("safius service attach a", ["device = /dev/sda", "options = suid", 'profile = "open'])])
def test_a_bad_line_is_named(sandbox: Sandbox, program: str, lines: list[str]) -> None:
    name, *words = program.split()
    settings = sandbox.path / "settings.conf"
    command = [*BUILT.command(name), *words, "--config", settings]
    assert str(settings) in run(*command, status=None).stderr
    for line in lines:
        settings.write_text(f"# A comment\n\n{line}\n")
        refusal = run(*command, status=2).stderr
        assert f"{settings}, line 3: " in refusal and line.split()[0] in refusal, line


def test_a_file_overrides_the_one_that_it_includes(servers: Site) -> None:
    servers.down()
    included = servers.config("storaged")
    included.set("log-file")
    included.set("log-level", "error")
    settings = servers.sandbox.path / "storaged.conf"
    settings.write_text(f"log-level = info\ninclude = {included.path}\nlisten = unix:second.sock\n")
    command = [*BUILT.command("safius-storaged"), "--config", settings]
    process, _, log = start_service(servers.sandbox, *command)
    assert process.stop() == 0
    assert "storaged.sock" in log.read_text() and "second.sock" in log.read_text()

    included.set("include", settings)
    assert f"{included.path}, line " in run(*command, status=2).stderr


def completions(line: str) -> set[str]:
    """What Tab offers at the end of `line`."""
    words = line.split(" ")
    words[0] = str(BUILT.bin / words[0])
    script = (f"source {shlex.quote(str(SOURCE / 'images/completion/safius.bash'))}\n"
              f"COMP_WORDS=({shlex.join(words)}) COMP_CWORD={len(words) - 1}\n"
              f"_safius {shlex.join([words[0], words[-1], words[-2]])}\n"
              'echo "${COMPREPLY[@]}"')
    return set(run("bash", "-c", script).stdout.split())


def manual_page(path: Path) -> str:
    done = run("man", "--warnings", "--no-hyphenation", "--no-justification", "--local-file", path,
               env={"MANWIDTH": "1000"})
    assert done.stderr == ""
    return done.stdout


@pytest.mark.parametrize("page", ["safius.1", "safius-admin.1", "safius-lhashd.8",
                                  "safius-storaged.8"])
def test_pages_and_completion_have_every_command_and_option(page: str) -> None:
    program = page.partition(".")[0]
    overview = run(*BUILT.command(program), "--help").stdout
    synopses = re.findall(r"^  (\w.*?)  ", overview, re.M)
    text = manual_page(BUILD / "manual" / page)
    parts = re.split(rf"^   {program} (.*) \[OPTIONS\]\n", text, flags=re.M)
    assert parts[1::2] == synopses
    for synopsis, section in zip(synopses, parts[2::2]) if synopses else [("", text)]:
        name = [word for word in synopsis.split() if word.islower()]
        options = set(re.findall(r"^  (?:-\w \[ )?(--[\w-]+)",
                                 run(*BUILT.command(program), *name, "--help").stdout, re.M))
        assert options - {"--help"} <= set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", section, re.M))
        assert completions(" ".join([program, *name, "--"])) == options
        if name:
            assert name[-1] in completions(" ".join([program, *name[:-1], ""]))


def test_completion_leaves_paths_to_the_shell() -> None:
    assert completions("safius help unm") == {"unmount"}
    assert completions("safius mount --log-level w") == {"warning"}
    assert completions("safius mount -p ") == completions("safius-storaged --config ") == set()


def test_written_pages_are_well_formed() -> None:
    assert "fstab" in manual_page(SOURCE / "images/man/mount.safius.8")
    page = manual_page(SOURCE / "images/man/nbdkit-safius-plugin.1")
    assert all(f"{key}=" in page for key in ("profile", "volume", "metrics-listen"))
