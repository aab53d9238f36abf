"""The nbdkit plugin, through libnbd."""

import json
import os
import random
import re
import socket
from collections.abc import Callable
from functools import partial

import nbd
import pytest

from harness import Background, Export, Site, pattern, run

KIB, MIB, GIB, PIB = 1 << 10, 1 << 20, 1 << 30, 1 << 50
BLOCK = 16 * KIB


@pytest.fixture
def export(servers: Site) -> Export:
    servers.admin("volume", "create", "disk", "64M")
    # With no timed commit, only a flush or FUA can make a write durable.
    return servers.export("volume=disk", "commit-interval=1h")


def crash(site: Site, export: Export) -> None:
    export.process.kill()
    site.kill("storaged", "lhashd")
    site.up()
    export.start()


def data_ranges(handle: nbd.NBD, start: int, end: int) -> list[tuple[int, int]]:
    """The (start, end) ranges that the server does not call holes, with neighbours joined."""
    ranges: list[tuple[int, int]] = []
    position = start

    def note(_context: str, _offset: int, entries: list[int], _error: object) -> int:
        nonlocal position
        for length, flags in zip(entries[::2], entries[1::2]):
            first, position = position, position + length
            if flags != nbd.STATE_HOLE | nbd.STATE_ZERO and first < end:
                joined = ranges.pop()[0] if ranges and ranges[-1][1] == first else first
                ranges.append((joined, min(position, end)))
        return 0

    while position < end:
        handle.block_status(min(end - position, 2 * GIB), position, note)
    return ranges


def errno_of(request: Callable[[], object]) -> str:
    with pytest.raises(nbd.Error) as raised:
        request()
    return str(raised.value.errno)


def test_features_are_advertised(export: Export) -> None:
    with export.connect() as handle:
        assert handle.get_size() == 64 * MIB
        assert not handle.is_read_only()
        for feature in ("flush", "fua", "trim", "zero", "fast_zero", "multi_conn"):
            assert getattr(handle, f"can_{feature}")(), feature
        assert handle.can_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        assert handle.get_block_size(nbd.SIZE_MINIMUM) == 1
        assert handle.get_block_size(nbd.SIZE_PREFERRED) == BLOCK


@pytest.mark.parametrize("block_size,signing", [("4k", "async"), ("16k", "async"), ("1M", "async"),
                                                ("16k", "sync")])
def test_requests_of_any_alignment_match_a_model(servers: Site, block_size: str,
                                                 signing: str) -> None:
    size = 12 * MIB + 1234
    servers.admin("volume", "create", "disk", size, "--block-size", block_size)
    export = servers.export("volume=disk", f"signing={signing}")
    choose = random.Random(block_size)
    model = bytearray(size)

    def near_a_boundary(limit: int) -> int:
        unit = choose.choice([1, 512, 4 * KIB, BLOCK, MIB])
        return min(max(choose.randint(0, limit) // unit * unit + choose.randint(-1, 1), 0), limit)

    for _ in range(3):
        with export.connect() as handle:
            for step in range(300):
                length = near_a_boundary(choose.choice([10, 5000, 70_000, 70_000, 3 * MIB])) or 1
                offset = near_a_boundary(size - length) if step % 20 else size - length
                span = slice(offset, offset + length)
                action = choose.choice(["write"] * 6 + ["read"] * 6 + ["zero", "trim", "flush"])
                if action == "write":
                    model[span] = choose.randbytes(length)
                    handle.pwrite(model[span], offset)
                elif action == "read":
                    assert handle.pread(length, offset) == model[span], (step, offset, length)
                elif action == "flush":
                    handle.flush()
                else:
                    getattr(handle, action)(length, offset)
                    model[span] = bytes(length)
        # Stopping nbdkit commits what no flush covered.
        export.stop()
        export.start()
    with export.connect() as handle:
        assert handle.pread(size, 0) == model
    export.stop()
    servers.assert_no_leak()


def test_flush_covers_every_connection(servers: Site, export: Export) -> None:
    with export.connect() as first, export.connect() as second, export.connect() as third:
        first.pwrite(pattern(1, MIB), 100)
        second.pwrite(pattern(2, MIB), 8 * MIB)
        assert third.pread(MIB, 100) == pattern(1, MIB)
        third.flush()
        crash(servers, export)
    with export.connect() as handle:
        assert handle.pread(MIB, 100) == pattern(1, MIB)
        assert handle.pread(MIB, 8 * MIB) == pattern(2, MIB)


@pytest.mark.parametrize("request_name", ["pwrite", "zero", "trim"])
def test_fua_is_durable_without_a_flush(servers: Site, export: Export, request_name: str) -> None:
    new = pattern("new", 100_000) if request_name == "pwrite" else bytes(100_000)
    with export.connect() as handle:
        handle.pwrite(pattern("old", MIB), 0)
        handle.flush()
        getattr(handle, request_name)(new if any(new) else len(new), 777, nbd.CMD_FLAG_FUA)
        crash(servers, export)
    with export.connect() as handle:
        assert handle.pread(len(new), 777) == new


def test_connections_write_into_the_same_blocks_at_once(export: Export) -> None:
    piece, connections, pieces = 1000, 4, 2000

    def write_every_fourth(first: int) -> None:
        with export.connect() as handle:
            for index in range(first, pieces, connections):
                handle.pwrite(pattern(index, piece), index * piece)
                if index % 101 == 0:
                    handle.flush()

    for writer in [Background(partial(write_every_fourth, n)) for n in range(connections)]:
        writer.result()
    with export.connect() as handle:
        expected = b"".join(pattern(index, piece) for index in range(pieces))
        assert handle.pread(len(expected), 0) == expected


@pytest.mark.parametrize("request_name,flags", [("trim", 0), ("zero", 0),
                                                ("zero", nbd.CMD_FLAG_FAST_ZERO)])
def test_extents_show_data_and_holes(servers: Site, export: Export, request_name: str,
                                     flags: int) -> None:
    expected = [(MIB, 2 * MIB + BLOCK), (3 * MIB, 5 * MIB), (40 * MIB, 40 * MIB + BLOCK)]
    with export.connect() as handle:
        assert data_ranges(handle, 0, 64 * MIB) == []
        handle.pwrite(pattern("run", 4 * MIB), MIB)
        handle.pwrite(b"x", 40 * MIB + 5)
        assert data_ranges(handle, 0, 64 * MIB) == [(MIB, 5 * MIB), expected[-1]]
        handle.flush()
        # The first block is only partly covered, so it stays.
        getattr(handle, request_name)(MIB - 1, 2 * MIB + 1, flags)
        assert data_ranges(handle, 0, 64 * MIB) == expected
        assert handle.pread(MIB - 1, 2 * MIB + 1) == bytes(MIB - 1)
        handle.flush()
    crash(servers, export)
    with export.connect() as handle:
        assert data_ranges(handle, 0, 64 * MIB) == expected
    assert servers.volumes()["disk"]["allocated_bytes"] < 4 * MIB


def test_zero_without_a_hole_reads_as_zeros(export: Export) -> None:
    with export.connect() as handle:
        handle.pwrite(pattern("old", MIB), 0)
        handle.zero(MIB - 2, 1, nbd.CMD_FLAG_NO_HOLE)
        assert handle.pread(MIB - 2, 1) == bytes(MIB - 2)


def test_requests_past_the_end_are_refused(export: Export) -> None:
    with export.connect() as handle:
        assert errno_of(lambda: handle.pread(2, 64 * MIB - 1)) == "EINVAL"
        assert errno_of(lambda: handle.pwrite(b"xx", 64 * MIB - 1)) == "ENOSPC"
        assert errno_of(lambda: handle.trim(MIB, 2**63)) == "EINVAL"
        assert handle.pread(1, 64 * MIB - 1) == b"\0"


def test_export_names_list_and_select_volumes(servers: Site) -> None:
    sizes = {"alpha": MIB, "beta": 2 * MIB, "gamma": 3 * MIB}
    servers.admin("volume", "create", "alpha", sizes["alpha"])
    export = servers.export()
    for name in ("beta", "gamma"):
        servers.admin("volume", "create", name, sizes[name])

    listed = json.loads(run("nbdinfo", "--list", "--json", export.uri()).stdout)["exports"]
    assert {entry["export-name"]: entry["export-size"] for entry in listed} == sizes
    with export.connect("alpha") as alpha, export.connect("beta") as beta:
        alpha.pwrite(b"alpha", 0)
        beta.pwrite(b"beta", 0)
        assert (alpha.pread(5, 0), beta.pread(5, 0)) == (b"alpha", b"beta\0")
    for name in ("delta", "main", "../alpha", "x" * 4000):
        run("nbdinfo", "--size", export.uri(name), status=1)
    assert "delta" in export.log()
    assert run("nbdinfo", "--size", export.uri("gamma")).stdout == f"{3 * MIB}\n"


@pytest.mark.parametrize("option", ["readonly=true", "--readonly"])
def test_read_only_exports_refuse_changes_and_share_a_volume(servers: Site, export: Export,
                                                             option: str) -> None:
    with export.connect() as handle:
        handle.pwrite(b"fixed", 0)
    export.stop()
    readers = [servers.export("volume=disk", option) for _ in range(2)]
    with readers[0].connect() as first, readers[1].connect() as second:
        assert first.is_read_only()
        assert errno_of(lambda: first.pwrite(b"other", 0)) == "EPERM"
        assert errno_of(lambda: first.trim(BLOCK, 0)) == "EPERM"
        assert errno_of(lambda: first.zero(BLOCK, 0)) == "EPERM"
        assert first.pread(5, 0) == second.pread(5, 0) == b"fixed"


def test_thin_volume_of_one_pebibyte(servers: Site) -> None:
    servers.admin("volume", "create", "huge", "1P")
    export = servers.export("volume=huge")
    offsets = [0, 4 * GIB - 500, (1 << 40) - 500, PIB // 2 + 1, PIB - 1000]
    with export.connect() as handle:
        assert handle.get_size() == PIB
        for offset in offsets:
            handle.pwrite(pattern(offset, 1000), offset)
        handle.trim(4 * GIB - 1, 8 * GIB)
        handle.zero(4 * GIB - 1, PIB - 8 * GIB)
        handle.flush()
    crash(servers, export)
    with export.connect() as handle:
        for offset in offsets:
            assert handle.pread(1000, offset) == pattern(offset, 1000)
        assert handle.pread(MIB, PIB // 3) == bytes(MIB)
        assert data_ranges(handle, PIB - 16 * GIB, PIB) == [(PIB - BLOCK, PIB)]
    assert servers.status()["storaged"]["block_bytes"] < 2 * MIB
    export.stop()
    servers.assert_no_leak()


def test_second_writer_is_refused_with_the_holders_name(servers: Site, export: Export) -> None:
    with export.connect() as handle:
        holder = servers.volumes()["disk"]["holder"]
        assert "admin" in holder and str(export.process.pid) in holder

        with pytest.raises(AssertionError, match=re.escape(holder)):
            servers.export("volume=disk")
        by_name = servers.export()
        run("nbdinfo", "--size", by_name.uri("disk"), status=1)
        assert holder in by_name.log()
        assert holder in servers.admin("volume", "delete", "disk", status=1).stderr

        handle.pwrite(b"still mine", 0, nbd.CMD_FLAG_FUA)
    export.stop()
    with by_name.connect("disk") as handle:
        assert handle.pread(10, 0) == b"still mine"


def test_client_may_hang_up_with_replies_pending(export: Export) -> None:
    with export.connect() as handle:
        handle.pwrite(pattern("kept", 16 * MIB), 0)
    for _ in range(20):
        client = nbd.NBD()
        client.connect_uri(export.uri())
        for index in range(64):
            client.aio_pread(nbd.Buffer(256 * KIB), index * 256 * KIB)
        client.poll(-1)
        with socket.socket(fileno=os.dup(client.aio_get_fd())) as connection:
            connection.shutdown(socket.SHUT_RDWR)
        del client
    with export.connect() as handle:
        assert handle.pread(16 * MIB, 0) == pattern("kept", 16 * MIB)
    export.stop()


def test_down_ends_only_the_sites_own_nbdkit(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1M")
    # Relative paths must outlive nbdkit's change of directory.
    run("nbdkit", "--unix", "nbd.sock", "--pidfile", "run/nbdkit.pid", servers.programs.plugin,
        "profile=client", "volume=disk", cwd=servers.path)
    uri = f"nbd+unix:///?socket={servers.path}/nbd.sock"
    run("qemu-io", "-f", "raw", "-c", "write -P 7 1 5000", "-c", "read -P 7 1 5000", uri)
    own = servers.process("nbdkit")
    servers.restart()
    assert own.wait() == 0

    other = servers.export("volume=disk")
    # A stale pid file may come to name another nbdkit.
    (servers.path / "run" / "nbdkit.pid").write_text(f"{other.process.pid}\n")
    servers.restart()
    with other.connect() as handle:
        assert handle.pread(5002, 0) == b"\0" + b"\7" * 5000 + b"\0"
