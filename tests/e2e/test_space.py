"""Space comes back, thin volumes stay thin, and a full disk is survivable."""

import errno
import os

import nbd
import pytest

from harness import Sandbox, Site, pattern, run, sync_path, wait_until, write_synced

MIB = 1 << 20
OLD = pattern("old", 3 * MIB)


def store_bytes(site: Site) -> int:
    """What the packs take on the disk once everything pending has been done."""
    site.admin("gc")
    return sum(pack.st_blocks * 512 for pack in site.pack_stats())


def wait_for_frees(site: Site, most_bytes: int) -> None:
    wait_until(lambda: site.status()["storaged"]["block_bytes"] < most_bytes, "the frees")


@pytest.fixture(params=["tmpfs", "capacity"])
def small_site(request: pytest.FixtureRequest, sandbox: Sandbox) -> Site:
    """A site whose store has 128 MiB, on a disk of that size or by its setting."""
    site = Site(sandbox)
    if request.param == "tmpfs":
        site.up("--storage", sandbox.mount("-t", "tmpfs", "-o", "size=128M", "tmpfs") / "store")
    else:
        site.up()
        site.config("storaged").set("capacity", "128M")
        site.restart()
    return site


def test_store_shrinks_after_trim(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1G")
    export = servers.export("volume=disk")
    with export.connect() as handle:
        for index in range(96):
            handle.pwrite(pattern(index, MIB), index * MIB)
        handle.flush()
        assert store_bytes(servers) >= 96 * MIB
        # What stays is spread over every pack, so compaction has to move it.
        for index in range(0, 96, 8):
            handle.trim(7 * MIB, (index + 1) * MIB)
        handle.flush()
        wait_for_frees(servers, 14 * MIB)
        assert store_bytes(servers) < 24 * MIB
    export.stop()
    servers.restart()
    export.start()
    with export.connect() as handle:
        for index in range(96):
            assert handle.pread(MIB, index * MIB) == (bytes(MIB) if index % 8 else
                                                      pattern(index, MIB))


def test_store_shrinks_after_overwriting_and_deleting_files(site: Site) -> None:
    for version in range(4):
        write_synced(site.mnt / "kept", pattern(version, 8 * MIB))
    write_synced(site.mnt / "deleted", pattern("deleted", 48 * MIB))
    (site.mnt / "deleted").unlink()
    wait_for_frees(site, 9 * MIB)
    assert store_bytes(site) < 16 * MIB
    site.restart()
    assert (site.mnt / "kept").read_bytes() == pattern(3, 8 * MIB)


def test_mkfs_and_fstrim_on_two_tebibytes(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "2T")
    export = servers.export("volume=disk")
    with export.as_file() as disk:
        run("mkfs.ext4", "-q", "-E", "discard", disk)
        ext4 = servers.sandbox.mount("-o", "loop,noinit_itable", disk)
        empty = store_bytes(servers)
        assert empty < 256 * MIB

        write_synced(ext4 / "file", pattern("file", 64 * MIB))
        assert store_bytes(servers) > empty + 48 * MIB
        (ext4 / "file").unlink()
        run("sync", "--file-system", ext4)
        run("fstrim", ext4)
        run("umount", ext4)
    # Only nbdfuse's end shows that ext4 has let go: a container that starts copies every mount.
    with export.as_file() as disk:
        run("e2fsck", "-fn", disk)
    export.stop()
    assert store_bytes(servers) < empty + 16 * MIB


def test_full_store_fails_file_writes_and_deleting_makes_room(small_site: Site) -> None:
    site = small_site
    write_synced(site.mnt / "old", OLD)
    written = 0
    with (site.mnt / "filler").open("wb", buffering=0) as filler:
        with pytest.raises(OSError) as raised:
            while written < 256 * MIB:
                written += filler.write(pattern(written // MIB, MIB)[written % MIB:])
        assert raised.value.errno == errno.ENOSPC
        # Room was promised for all that write() accepted.
        os.fsync(filler.fileno())
    assert written > 48 * MIB

    site.restart()
    assert (site.mnt / "old").read_bytes() == OLD
    expected = b"".join(pattern(index, MIB) for index in range(written // MIB + 1))
    assert (site.mnt / "filler").read_bytes() == expected[:written]

    (site.mnt / "filler").unlink()
    sync_path(site.mnt)
    wait_for_frees(site, 4 * MIB)
    write_synced(site.mnt / "new", pattern("new", 40 * MIB))
    site.assert_no_leak()
    site.assert_no_alarm()


def test_full_store_fails_volume_writes_and_trimming_makes_room(small_site: Site) -> None:
    small_site.admin("volume", "create", "disk", "1G")
    export = small_site.export("volume=disk")
    written = 0
    with export.connect() as handle:
        with pytest.raises(nbd.Error) as raised:
            while written < 256:
                handle.pwrite(pattern(written, MIB), written * MIB)
                written += 1
        assert raised.value.errno == "ENOSPC"
        handle.flush()
    assert written > 48

    export.stop()
    export.start()
    with export.connect() as handle:
        for index in range(written):
            assert handle.pread(MIB, index * MIB) == pattern(index, MIB)
        handle.trim(1024 * MIB, 0, nbd.CMD_FLAG_FUA)
        for index in range(40):
            handle.pwrite(pattern(index, MIB), (512 + index) * MIB)
        handle.flush()
    export.stop()
    small_site.assert_no_leak()
    small_site.assert_no_alarm()


def test_rewriting_more_than_the_store_holds_never_fills_it(small_site: Site) -> None:
    for version in range(24):
        write_synced(small_site.mnt / "file", pattern(version, 16 * MIB))
    small_site.restart()
    assert (small_site.mnt / "file").read_bytes() == pattern(23, 16 * MIB)
