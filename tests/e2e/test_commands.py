"""The command lines of safius and safius-admin: help, wrong usage, reports and volumes."""

import json
import re
from pathlib import Path
from typing import Any

import pytest

from harness import BUILT, SOURCE, Sandbox, Site, is_mounted, run, wait_until
from harness.processes import process_of

PROGRAMS = ("safius", "safius-admin")
MANUAL = (SOURCE / "docs" / "commands.md").read_text()
COMMON_OPTIONS = {"--profile", "--json", "--help", "--as", "--passphrase-file"}
INIT = {"init storaged", "init admin", "init lhashd"}
WITHOUT_PROFILE = {"up", "detach", "down", "unmount", "logout", "logins", "verify", *INIT}
WITHOUT_REPORT = {"down", "mount", "unmount", "login", "logout", "share add", "share remove",
                  "share rotate", "fileserver invite", "fileserver trust", "fileserver revoke",
                  "fileserver remove", "user add", "user remove", "key passwd", "key backup",
                  "key restore", "attach", "detach", "service mount", "service export",
                  "service attach", "share compress", *INIT}


def manual_sections(program: str) -> dict[str, str]:
    """By synopsis, such as "volume create NAME SIZE"."""
    return dict(re.findall(rf"^### `{program} ([^`]+)`\n(.*?)(?=^##|\Z)", MANUAL, re.M | re.S))


def field_names(report: Any) -> set[str]:
    if isinstance(report, dict):
        return set(report).union(*map(field_names, report.values()))
    return set().union(*map(field_names, report)) if isinstance(report, list) else set()


@pytest.mark.parametrize("program", PROGRAMS)
def test_help_and_manual_agree(program: str) -> None:
    command = BUILT.command(program)
    overview = run(*command, "help").stdout
    assert overview == run(*command, "--help").stdout == run(*command, status=2).stderr
    assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\n", run(*command, "--version").stdout)

    sections = manual_sections(program)
    assert re.findall(r"^  (\S.*?)  ", overview, re.M) == list(sections)
    for synopsis, section in sections.items():
        name = [word for word in synopsis.split() if word.islower()]
        text = run(*command, "help", *name).stdout
        assert text == run(*command, *name, "--help").stdout
        options = set(re.findall(r"^  (?:-\w \[ )?(--[\w-]+)", text, re.M))
        documented = set(re.findall(r"^\| (?:`-\w`, )?`(--[\w-]+)", section, re.M))
        assert options - COMMON_OPTIONS == documented, synopsis
        assert ("--profile" in options) == (" ".join(name) not in WITHOUT_PROFILE)
        assert ("--json" in options) == (" ".join(name) not in WITHOUT_REPORT)


def test_every_json_field_is_in_the_manual(site: Site) -> None:
    image = site.sandbox.new_path("image")
    reports = [site.safius("up", site.path, "--json"),
               site.safius("status", "-p", site.profile, "--json"),
               *(site.admin(*words, "--json") for words in (
                   ("volume", "create", "a", "1M"), ("volume", "resize", "a", "2M"),
                   ("volume", "export", "a", image), ("volume", "import", "b", image),
                   ("volume", "list"), ("volume", "delete", "a"), ("gc",), ("prune",),
                   ("audit", "--sample", 1), ("dispute", "chain"), ("keys",), ("usage",),
                   ("quota", "remove", "admin"), ("fsck",), ("dispute", "files"),
                   ("inspect", "inode", "main:"))),
               site.admin("dispute", "block", "ab" * 32, "--claim", "--json", status=3)]
    fields = set().union(*(field_names(json.loads(report.stdout)) for report in reports))
    assert len(fields) > 30 and {field for field in fields if f"`{field}`" not in MANUAL} == set()


@pytest.mark.parametrize("words, cause", [
    ("safius frobnicate", "unknown command 'frobnicate'"),
    ("safius help frobnicate", "unknown command 'frobnicate'"),
    ("safius -p x status", "options follow it"),
    ("safius up", "SITE is missing"),
    ("safius up a b", "unexpected argument 'b'"),
    ("safius up a --no-m", "unknown option '--no-m'"),
    ("safius up a --storage", "--storage"),
    ("safius up a --storage --no-mount", "--storage needs a value"),
    ("safius up a --storage a/mnt/data", "overlaps"),
    ("safius up a --timeout soon", "'soon' is not a duration"),
    ("safius status", "SAFIUS_PROFILE"),
    ("safius mount -p x", "DIR is missing"),
    ("safius mount -p x --share a/b d", "share name"),
    ("safius mount -p x -o log-level=loud d", "log level"),
    ("safius-admin volume", "one of create, list"),
    ("safius-admin volume destroy a", "not 'destroy'"),
    ("safius-admin volume create a", "SIZE is missing"),
    ("safius-admin volume create a 0", "size"),
    ("safius-admin volume create a 1.5", "whole number"),
    ("safius-admin volume create a 1,5G", "not a size"),
    ("safius-admin volume create a 1.1P", "1 PiB"),
    ("safius-admin volume create a 99999999999999999999", "size"),
    ("safius-admin volume create a/b 1G", "volume name"),
    ("safius-admin volume create a 1G --block-size 12k", "power of two"),
    ("safius-admin volume create a 1G --compression gzip", "'zstd' or 'none'"),
    ("safius-admin volume import a b --block-size 0", "power of two"),
    ("safius-admin audit --sample 0", "at least 1"),
    ("safius-admin audit --sample 1000001", "at most"),
    ("safius-admin dispute block abc", "64 hexadecimal digits"),
    ("safius-admin quota set bob lots", "not a size"),
    ("safius-admin volume list -p a -p b", "twice"),
])
def test_wrong_usage(sandbox: Sandbox, words: str, cause: str) -> None:
    program, *arguments = words.split()
    directory = sandbox.directory()
    done = run(*BUILT.command(program), *arguments, cwd=directory, status=2)
    assert cause in done.stderr and done.stderr.count("\n") == 1 and done.stdout == ""
    assert list(directory.iterdir()) == []


def test_profile_is_named_anywhere_after_the_command(servers: Site) -> None:
    admin = BUILT.command("safius-admin")
    run(*admin, "volume", "-p", servers.profile, "create", "a", "1k")
    run(*admin, "volume", "create", f"--profile={servers.profile}", "b", "1.5T")
    run(*admin, "volume", "create", "c", "-p", "client/", "1gib", cwd=servers.path)
    run(*admin, "volume", "create", "d", "1P", env={"SAFIUS_PROFILE": str(servers.profile)})
    run(*admin, "gc", "-p", servers.profile, env={"SAFIUS_PROFILE": "/nowhere"})
    assert {name: volume["size"] for name, volume in servers.volumes().items()} == \
        {"a": 1 << 10, "b": 3 << 39, "c": 1 << 30, "d": 1 << 50}
    assert str(servers.profile) in run(*admin, "gc", "-p", servers.path, status=2).stderr
    assert "not a profile" in run(*admin, "gc", "-p", servers.data, status=1).stderr


def test_volume_life_cycle(servers: Site) -> None:
    assert "No volumes" in servers.admin("volume", "list").stdout
    servers.admin("volume", "create", "disk", "1G", "--block-size", "64k")
    assert "disk" in servers.admin("volume", "create", "disk", "2G", status=1).stderr
    assert "--shrink" in servers.admin("volume", "resize", "disk", "1M", status=1).stderr
    servers.admin("volume", "resize", "disk", "3G")
    assert re.search(r"disk +3 GiB +0 B +64 KiB +none +-", servers.admin("volume", "list").stdout)
    servers.admin("volume", "resize", "disk", "1M", "--shrink")
    assert servers.volumes() == {"disk": {"name": "disk", "size": 1 << 20, "allocated_bytes": 0,
                                          "block_size": 65536, "compression": "none",
                                          "holder": None}}
    servers.admin("volume", "delete", "disk")
    for words in (("delete", "disk"), ("resize", "disk", "1G"), ("delete", "main")):
        assert "no volume" in servers.admin("volume", *words, status=1).stderr
    assert json.loads(servers.admin("gc", "--json").stdout)["blocks"] == 1


def test_status_tells_which_server_is_away(site: Site) -> None:
    assert str(site.mnt) in site.safius("status", "-p", site.profile).stdout
    site.kill("storaged")
    status = site.status(status=1)
    assert (status["healthy"], status["user"], status["lhashd"]["error"]) == (False, "admin", None)
    assert (status["storaged"]["reachable"], status["storaged"]["blocks"]) == (False, None)
    assert "storaged" in status["problems"][0]
    assert "storaged" in site.admin("volume", "list", status=1).stderr
    site.up()
    with site.paused("lhashd"):
        done = site.safius("status", "-p", site.profile, "--timeout", "300ms", status=1)
        assert re.search("lhashd: +unreachable", done.stdout)


def test_a_report_that_cannot_be_written_fails(servers: Site) -> None:
    done = run("sh", "-c", '"$@" >/dev/full', "sh", *BUILT.command("safius"), "status",
               "-p", servers.profile, status=1)
    assert "cannot write" in done.stderr


def test_mount_detaches_with_no_environment_and_logs_to_the_profile(servers: Site) -> None:
    directory = servers.sandbox.directory("a mount")
    pid_file = servers.sandbox.new_path("pid")
    # run() reads to the end of the pipe, which the mount must not keep as 1, 2 or 9.
    run("sh", "-c", 'env -i "$@" 9>&1 <&-', "sh", *BUILT.command("safius"), "mount",
        "-p", servers.profile, "--pid-file", pid_file, directory.name, cwd=directory.parent)
    (directory / "file").write_text("kept")
    process = process_of(pid_file)
    assert process and Path(f"/proc/{process.pid}/cwd").resolve() == Path("/")
    (log,) = (servers.profile / "logs").glob("mount-*.log")
    wait_until(lambda: str(directory) in log.read_text(), "the mount to log its start")
    assert "already" in servers.safius("mount", "-p", servers.profile, directory, status=1).stderr

    link = servers.sandbox.new_path("link")
    link.symlink_to(directory)
    servers.safius("unmount", f"{link}/")
    assert process.wait() == 0 and not is_mounted(directory)
    assert "not mounted" in servers.safius("unmount", directory, status=1).stderr
    assert (servers.mount().path / "file").read_text() == "kept"


def test_mount_passes_on_why_it_could_not_start(servers: Site) -> None:
    directory = servers.sandbox.directory()

    def refusal(*arguments: object, status: int) -> str:
        return servers.safius("mount", "-p", servers.profile, *arguments, status=status).stderr

    assert "not a directory" in refusal(directory / "absent", status=1)
    assert "'bogus'" in refusal("-o", "ro", "-o", "bogus", directory, status=2)
    assert "cache-size" in refusal("-o", "cache-size=1", directory, status=2)
    assert "nobody" in refusal("--share", "nobody", directory, status=1)
    assert "log file" in refusal("--log-file", directory / "a" / "b", directory, status=1)
    servers.down()
    assert re.search("lhashd|storaged", refusal(directory, status=1))
    assert not is_mounted(directory)


def test_lazy_unmount_leaves_an_open_file_usable(servers: Site) -> None:
    mount = servers.mount()
    with (mount.path / "file").open("w") as file:
        assert "busy" in servers.safius("unmount", mount.path, status=1).stderr
        servers.safius("unmount", "--lazy", mount.path)
        assert not is_mounted(mount.path)
        file.write("late")
    assert mount.process.wait() == 0
    assert (servers.mount().path / "file").read_text() == "late"


def test_mount_helper_takes_the_arguments_of_mount(servers: Site) -> None:
    directory = servers.sandbox.directory()
    helper = [*BUILT.command("mount.safius"), servers.profile, directory]
    assert "usage" in run(*helper[:2], status=1).stderr
    assert "nobody" in run(*helper, "-o", "share=nobody", status=32).stderr
    run(*helper, "-f")
    assert not is_mounted(directory)

    run("env", "-i", *helper, "-snv", "-t", "safius",
        "-o", "ro,nofail,_netdev,noauto,x-systemd.automount,share=main")
    with pytest.raises(OSError, match="Read-only"):
        (directory / "file").touch()
    run("umount", directory)
    wait_until(lambda: not servers.status()["lhashd"]["fileservers"], "the mount to sign off")
