"""safius-admin volume import and export, with files, block devices and NBD servers."""

import contextlib
import json
import os
import pty
import re
import signal
import subprocess
from pathlib import Path
from typing import Any

import pytest

from harness import BUILT, Export, Sandbox, Site, pattern, run, spawn, wait_until

KIB = 1 << 10
MIB = 1 << 20
SIZE = 24 * MIB + 512
# Whole blocks of 16 KiB: a long run, one with a few bytes, two that share some, and the short last.
DATA_BYTES = 5 * MIB + 3 * 16 * KIB + 512


@pytest.fixture
def image(sandbox: Sandbox) -> Path:
    path = sandbox.new_path("image")
    with path.open("wb") as file:
        for offset, data in ((MIB, pattern(1, 5 * MIB)), (6 * MIB, bytes(3 * MIB)),
                             (12 * MIB + 5000, b"few"), (16 * MIB - 2, b"edge"), (SIZE - 1, b"!")):
            file.seek(offset)
            file.write(data)
    return path


def serve(sandbox: Sandbox, *arguments: object) -> Export:
    return Export(sandbox, BUILT, *arguments)


def transfer(site: Site, *words: object) -> Any:
    done = site.admin("volume", *words, "--json")
    assert done.stderr == ""
    return json.loads(done.stdout)


def contents(site: Site, name: str) -> bytes:
    path = site.sandbox.new_path("exported")
    transfer(site, "export", name, path)
    return path.read_bytes()


def filled(sandbox: Sandbox, size: int) -> Path:
    path = sandbox.new_path("target")
    path.write_bytes(b"\xaa" * size)
    return path


def test_files_keep_their_holes(servers: Site, image: Path) -> None:
    totals = {"name": "disk", "size": SIZE, "data_bytes": DATA_BYTES,
              "hole_bytes": SIZE - DATA_BYTES}
    assert transfer(servers, "import", "disk", image) == totals
    assert DATA_BYTES <= servers.volumes()["disk"]["allocated_bytes"] < DATA_BYTES + 128 * KIB
    target = servers.sandbox.new_path("target")
    assert transfer(servers, "export", "disk", target) == totals
    assert target.read_bytes() == image.read_bytes()
    assert target.stat().st_blocks * 512 < 6 * MIB and target.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("block_size", ["4k", "1M"])
def test_odd_sizes_with_any_block_size(servers: Site, block_size: str) -> None:
    for size in (1, 4097, 2 * MIB + 1):
        source = servers.sandbox.new_path("source")
        source.write_bytes(pattern(size, size))
        transfer(servers, "import", source.name, source, "--block-size", block_size)
        assert contents(servers, source.name) == source.read_bytes()


def test_a_huge_sparse_source_is_not_read(servers: Site) -> None:
    source = serve(servers.sandbox, "data", "@0x10000000000 1 2 3", "size=2T")
    assert transfer(servers, "import", "disk", source.uri())["data_bytes"] == 16 * KIB
    target = servers.sandbox.new_path("target")
    transfer(servers, "export", "disk", target)
    with target.open("rb") as file:
        assert os.pread(file.fileno(), 5, (1 << 40) - 1) == b"\0\1\2\3\0"
    assert target.stat().st_size == 2 << 40


def test_import_into_an_existing_volume(servers: Site, image: Path) -> None:
    servers.admin("volume", "create", "small", SIZE - 1)
    assert "too small" in servers.admin("volume", "import", "small", image, status=1).stderr

    servers.admin("volume", "create", "disk", SIZE + MIB)
    old = filled(servers.sandbox, SIZE + MIB)
    transfer(servers, "import", "disk", old)
    assert "--overwrite" in servers.admin("volume", "import", "disk", image, status=1).stderr
    servers.admin("volume", "import", "disk", image, "--overwrite", "--block-size=4k", status=1)
    servers.admin("volume", "import", "disk", f"{image}.absent", "--overwrite", status=1)
    assert contents(servers, "disk") == old.read_bytes()

    transfer(servers, "import", "disk", image, "--overwrite")
    assert contents(servers, "disk") == image.read_bytes() + bytes(MIB)
    servers.assert_no_leak()


@pytest.mark.parametrize("filters", [
    [], ["--no-sr", "--filter=nozero"],
    ["--filter=blocksize-policy", "blocksize-maximum=64k", "blocksize-error-policy=error"],
], ids=["plain", "no extents or zeroing", "small requests"])
def test_nbd_both_ways(servers: Site, image: Path, filters: list[str]) -> None:
    def serve_file(path: Path) -> str:
        flags = [word for word in filters if word.startswith("--")]
        settings = [word for word in filters if not word.startswith("--")]
        return serve(servers.sandbox, *flags, "file", path, *settings).uri()

    assert transfer(servers, "import", "disk", serve_file(image))["data_bytes"] == DATA_BYTES
    target = filled(servers.sandbox, SIZE + MIB)
    transfer(servers, "export", "disk", serve_file(target))
    assert target.read_bytes() == image.read_bytes() + b"\xaa" * MIB


def test_export_ends_with_a_flush(servers: Site, image: Path) -> None:
    transfer(servers, "import", "disk", image)
    log = servers.sandbox.new_path("requests")
    target = serve(servers.sandbox, "--filter=log", "memory", SIZE, f"logfile={log}")
    transfer(servers, "export", "disk", target.uri())
    words = re.findall(r" (\.*(?:Write|Zero|Flush)) ", log.read_text())
    assert "Zero" in words and words[-2:] == ["Flush", "...Flush"]


def test_block_devices_both_ways(servers: Site, image: Path) -> None:
    def attach(path: Path) -> str:
        device = run("losetup", "--find", "--show", path).stdout.strip()
        servers.sandbox.defer(lambda: run("losetup", "--detach", device))
        return device

    assert transfer(servers, "import", "disk", attach(image))["data_bytes"] == DATA_BYTES
    servers.admin("volume", "resize", "disk", SIZE + 20 * KIB + 1)  # It ends within a sector.
    target = filled(servers.sandbox, SIZE + MIB)
    device = attach(target)
    with open(os.open(device, os.O_RDONLY | os.O_EXCL), "rb"):
        assert "in use" in servers.admin("volume", "export", "disk", device, status=1).stderr
    transfer(servers, "export", "disk", device)
    expected = image.read_bytes() + bytes(20 * KIB + 1)
    assert target.read_bytes() == expected.ljust(SIZE + MIB, b"\xaa")


def test_unusable_ends_are_refused(servers: Site, image: Path) -> None:
    directory = servers.sandbox.directory()
    os.mkfifo(directory / "fifo")
    (directory / "empty").touch()
    either = [(directory, "a directory"), (directory / "fifo", "a pipe"),
              (directory / "no" / "such", "No such file"),
              (f"nbd+unix:///?socket={directory}/absent", "cannot connect")]
    for source, cause in [*either, (directory / "empty", "0 bytes")]:
        assert cause in servers.admin("volume", "import", "disk", source, status=1).stderr
    assert "nbd+unix" in servers.admin("volume", "import", "disk", "-", status=2).stderr
    assert servers.volumes() == {}

    transfer(servers, "import", "disk", image)
    for target, cause in [*either, (serve(servers.sandbox, "memory", SIZE - 1).uri(), "too small"),
                          (serve(servers.sandbox, "-r", "memory", SIZE).uri(), "read-only")]:
        assert cause in servers.admin("volume", "export", "disk", target, status=1).stderr
    servers.admin("volume", "export", "absent", directory / "new", status=1)
    assert sorted(os.listdir(directory)) == ["empty", "fifo"]


def test_a_failed_import_removes_only_a_volume_that_it_made(servers: Site) -> None:
    source = serve(servers.sandbox, "--filter=error", "random", "1G", "error-pread-rate=5%")
    error = servers.admin("volume", "import", "new", source.uri(), status=1).stderr
    assert "Input/output error" in error and "was removed" in error
    servers.admin("volume", "create", "old", "1G")
    assert "partly" in servers.admin("volume", "import", "old", source.uri(), status=1).stderr
    assert list(servers.volumes()) == ["old"]
    servers.assert_no_leak()


@pytest.mark.parametrize("event", ["signal", "signal with a stalled source", "lost source"])
def test_an_interrupted_import_removes_its_volume(servers: Site, event: str) -> None:
    source = serve(servers.sandbox, "--filter=delay", "random", "1T", "rdelay=200ms")
    log = servers.sandbox.new_path("log")
    command = spawn([*BUILT.command("safius-admin"), "volume", "import", "disk", source.uri(),
                     "-p", servers.profile], log)
    wait_until(lambda: servers.volumes().get("disk", {}).get("allocated_bytes"), "some data")
    if event == "lost source":
        source.process.kill()
    else:
        if event != "signal":
            source.process.send(signal.SIGSTOP)
        command.send(signal.SIGTERM)
    assert command.wait() == 1
    assert ("connection was lost" if event == "lost source" else "interrupted") in log.read_text()
    assert servers.volumes() == {}
    servers.assert_no_leak()


def test_export_replaces_a_file_only_when_complete(servers: Site, image: Path) -> None:
    transfer(servers, "import", "disk", image)
    directory = servers.sandbox.directory()
    target, link = directory / "target", directory / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target.name)
    transfer(servers, "export", "disk", link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o640

    servers.down()
    with max(servers.packs(), key=lambda pack: pack.stat().st_size).open("r+b") as pack:
        pack.seek(2 * MIB)
        pack.write(bytes(8 * KIB))
    servers.up()
    assert "not complete" in servers.admin("volume", "export", "disk", link, status=3).stderr
    assert target.read_bytes() == image.read_bytes()
    assert sorted(os.listdir(directory)) == ["link", "target"]


def test_a_terminal_shows_progress(servers: Site, image: Path) -> None:
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as shown:
        subprocess.run([*BUILT.command("safius-admin"), "volume", "import", "disk", str(image),
                        "-p", str(servers.profile)], stderr=terminal, check=True)
        os.close(terminal)
        seen = b""
        with contextlib.suppress(OSError):  # A terminal ends with EIO.
            while piece := shown.read(4096):
                seen += piece
    assert b"disk: 100%  24 MiB of 24 MiB" in seen
