"""Compression is off until a share's owner turns it on, and never changes what is read."""

import os
from pathlib import Path

import pytest

from harness import Site, pattern, run, sync_path, write_synced
from harness.people import add_user, administrator
from vandal import assert_clean, blocks_of, spoil

MIB = 1 << 20
TEXT = b"".join(b"line %d of a log that says much the same each time\n" % n for n in range(80_000))


def stored_bytes(site: Site, name: str) -> int:
    return sum(block["size"] for block in blocks_of(administrator(site), name, "record"))


def compress(site: Site, name: str, codec: str) -> None:
    administrator(site).safius("share", "compress", name, codec)


def test_the_setting_holds_on_a_live_mount_from_the_next_write(site: Site) -> None:
    admin = administrator(site)
    assert admin.share("main")["compression"] == "none"
    write_synced(site.mnt / "before", TEXT)
    compress(site, "main", "zstd")
    assert admin.share("main")["compression"] == "zstd"
    write_synced(site.mnt / "text", TEXT)
    write_synced(site.mnt / "noise", pattern("noise", MIB))
    with (site.mnt / "open").open("wb", buffering=0) as file:
        compress(site, "main", "none")
        file.write(TEXT)
        os.fsync(file.fileno())

    assert stored_bytes(site, "main:/text") < len(TEXT) / 5
    assert stored_bytes(site, "main:/noise") == MIB
    assert stored_bytes(site, "main:/before") == stored_bytes(site, "main:/open") == len(TEXT)
    site.restart()
    assert {(site.mnt / name).read_bytes() for name in ("before", "text", "open")} == {TEXT}
    assert (site.mnt / "text").stat().st_blocks * 512 < len(TEXT) / 5
    assert_clean(admin)
    site.assert_no_leak()


def test_another_mount_edits_compressed_files_and_names_stay_uncompressed(
        site: Site, mounts: tuple[Path, Path]) -> None:
    first, second = mounts
    compress(site, "main", "zstd")
    names = {f"{number:0100}" for number in range(300)}
    (first / "directory").mkdir()
    for name in names:
        (first / "directory" / name).touch()
    (first / "file").write_bytes(TEXT)

    model = bytearray(TEXT[:1_000_001]) + bytes(70_000) + b"end"
    model[300_000:300_005] = b"hello"
    with (second / "file").open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"hello", 300_000)
        file.truncate(1_000_001)
        os.pwrite(file.fileno(), b"end", 1_070_001)
    (second / "directory" / names.pop()).unlink()

    assert (first / "file").read_bytes() == model
    assert set(os.listdir(first / "directory")) == names
    sync_path(second)
    assert stored_bytes(site, "main:/directory") > 100 * len(names)
    assert_clean(administrator(site))
    site.admin("audit")


def test_punching_takes_no_space_after_compression_is_turned_off(site: Site) -> None:
    compress(site, "main", "zstd")
    write_synced(site.mnt / "file", TEXT)
    before = stored_bytes(site, "main:/file")
    compress(site, "main", "none")
    model = bytearray(TEXT)
    for offset in range(5000, len(TEXT) - 4096, 128 << 10):
        run("fallocate", "--punch-hole", "--offset", offset, "--length", 4096, site.mnt / "file")
        model[offset:offset + 4096] = bytes(4096)
    sync_path(site.mnt)
    assert stored_bytes(site, "main:/file") < 1.1 * before
    site.restart()
    assert (site.mnt / "file").read_bytes() == model


def test_a_lost_last_record_can_be_written_again(site: Site) -> None:
    admin = administrator(site)
    compress(site, "main", "zstd")
    write_synced(site.mnt / "file", TEXT[:100_000])
    spoil(admin, ("main:/file", blocks_of(admin, "main:/file", "record")[0]))
    site.restart()
    with pytest.raises(OSError):
        (site.mnt / "file").read_bytes()
    file = os.open(site.mnt / "file", os.O_WRONLY)
    os.write(file, TEXT[:100_000])
    os.close(file)
    assert (site.mnt / "file").read_bytes() == TEXT[:100_000]


def test_volumes_are_made_imported_and_restored_compressed(servers: Site) -> None:
    image, copy = servers.sandbox.new_path("image"), servers.sandbox.new_path("copy")
    image.write_bytes(TEXT)
    servers.admin("volume", "create", "plain", "1G")
    servers.admin("volume", "create", "disk", "1G", "--compression", "zstd")
    servers.admin("volume", "import", "imported", image, "--compression", "zstd")
    refused = servers.admin("volume", "import", "plain", image, "--compression", "zstd", status=1)
    assert "safius share compress" in refused.stderr
    export = servers.export("volume=disk")
    with export.connect() as handle:
        handle.pwrite(TEXT, 1000)
        handle.flush()
        assert handle.pread(5000, 21_000) == TEXT[20_000:25_000]
    export.stop()

    servers.admin("snapshot", "create", "then")
    compress(servers, "imported", "none")
    servers.admin("volume", "delete", "imported")
    servers.admin("snapshot", "restore", "then", "--volume", "imported")
    servers.admin("volume", "export", "imported", copy)
    assert copy.read_bytes() == TEXT
    volumes = servers.volumes()
    assert {name: volume["compression"] for name, volume in volumes.items()} == {
        "plain": "none", "disk": "zstd", "imported": "zstd"}
    for name in ("disk", "imported"):
        assert 0 < volumes[name]["allocated_bytes"] < len(TEXT) / 5


def test_a_new_share_starts_as_the_one_around_it_and_only_its_owner_decides(site: Site) -> None:
    admin, ada = administrator(site), add_user(site, "ada", "write")
    assert "owner" in ada.safius("share", "compress", "main", "zstd", status=1).stderr
    assert "'zstd' or 'none'" in admin.safius("share", "compress", "main", "lz4", status=2).stderr
    assert admin.share("main")["compression"] == "none"
    compress(site, "main", "zstd")
    (site.mnt / "part").mkdir()
    admin.safius("share", "create", "part", site.mnt / "part")
    compress(site, "main", "none")
    site.restart()
    assert [admin.share(name)["compression"] for name in ("main", "part")] == ["none", "zstd"]
