"""Real disk tools and a real filesystem on volumes."""

import json
from pathlib import Path

import pytest

from harness import Sandbox, Site, assert_same_tree, pattern, run, write_synced

TREE = Path("/usr/include/linux")
IMAGE_BYTES = 96 << 20


@pytest.fixture
def image(sandbox: Sandbox) -> Path:
    path = sandbox.path / "ext4.img"
    run("mke2fs", "-q", "-t", "ext4", "-d", TREE, path, f"{IMAGE_BYTES >> 10}k")
    return path


def copy_command(tool: str, source: object, target: object) -> list[object]:
    if tool == "nbdcopy":
        return ["nbdcopy", "--flush", source, target]
    existing = ["-n"] if str(target).startswith("nbd") else []
    return ["qemu-img", "convert", "-f", "raw", "-O", "raw", *existing, source, target]


@pytest.mark.parametrize("tool", ["nbdcopy", "qemu-img"])
def test_image_is_copied_in_and_out(servers: Site, image: Path, tool: str) -> None:
    servers.admin("volume", "create", "disk", IMAGE_BYTES)
    export = servers.export("volume=disk")
    with export.connect() as handle:
        # The image's holes must replace this.
        handle.pwrite(pattern("earlier", 4 << 20), IMAGE_BYTES - (8 << 20))
    run(*copy_command(tool, image, export.uri()))
    export.stop()
    servers.restart()
    export.start()

    copy = servers.sandbox.path / "copy.img"
    run(*copy_command(tool, export.uri(), copy))
    run("cmp", image, copy)
    run("e2fsck", "-fn", copy)
    assert copy.stat().st_blocks * 512 < IMAGE_BYTES / 2
    assert servers.volumes()["disk"]["allocated_bytes"] < IMAGE_BYTES / 2
    export.stop()
    servers.assert_no_leak()


def test_ext4_on_a_volume_is_filled_and_survives_a_restart(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "128M")
    export = servers.export("volume=disk")
    with export.as_file() as disk:
        run("mkfs.ext4", "-q", disk)
        ext4 = servers.sandbox.mount("-o", "loop", disk)
        run("cp", "--archive", TREE, ext4 / "tree")
        write_synced(ext4 / "large", pattern("large", 30 << 20))
        filling = run("dd", "if=/dev/urandom", f"of={ext4}/filler", "bs=1M", status=1)
        assert "No space left" in filling.stderr
        filler = run("sha256sum", "filler", cwd=ext4).stdout
        run("umount", ext4)
    export.stop()
    servers.restart()
    export.start()

    with export.as_file() as disk:
        run("e2fsck", "-fn", disk)
        ext4 = servers.sandbox.mount("-o", "loop,ro", disk)
        assert_same_tree(TREE, ext4 / "tree")
        assert (ext4 / "large").read_bytes() == pattern("large", 30 << 20)
        assert run("sha256sum", "filler", cwd=ext4).stdout == filler
        run("umount", ext4)


@pytest.mark.parametrize("block_size", ["4k", "16k", "1M"])
def test_fio_verifies_random_writes(servers: Site, block_size: str) -> None:
    servers.admin("volume", "create", "disk", "64M", "--block-size", block_size)
    # The cache is smaller than the data, so blocks are evicted and loaded again.
    export = servers.export("volume=disk", "cache-size=32M")

    def fio(*options: str) -> None:
        report = servers.sandbox.new_path("fio")
        run("fio", "--name=verify", "--ioengine=nbd", f"--uri={export.uri()}", "--rw=randwrite",
            "--bsrange=4k-128k", "--iodepth=16", "--numjobs=4", "--size=16M",
            "--offset_increment=16M", "--verify=crc32c", "--verify_fatal=1", "--randseed=1",
            "--output-format=json", f"--output={report}", *options, cwd=servers.sandbox.path)
        jobs = json.loads(report.read_text())["jobs"]
        assert [(job["error"], job["read"]["io_bytes"] > 15 << 20) for job in jobs] == \
            [(0, True)] * 4

    fio("--fsync=64")
    export.stop()
    servers.restart()
    export.start()
    fio("--verify_only")
