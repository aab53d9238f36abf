"""The real daemons refuse bad peers and bad messages, over both transports, and keep serving."""

import contextlib
import random
import re
import shutil
import socket
import ssl
import struct
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import BUILD, Config, Site, pattern, run, wait_until, write_synced
from harness.waiting import PATIENCE_SECONDS

SERVERS = ["storaged", "lhashd"]
MIB = 1 << 20

# From common/result.h, common/wire/channel.h and the .proto files.
INVALID, UNAVAILABLE, LIMIT, UNSUPPORTED = "1", "9", "14", "15"
CALL, REPLY = 1, 2
STORE, LOAD = 2, 4
STATUS = {"storaged": 7, "lhashd": 16}


@pytest.fixture(params=["unix", "tls"])
def target(request: pytest.FixtureRequest, site: Site) -> Iterator[Site]:
    """A site that must come through the test with the same processes and the same data."""
    if request.param == "tls":
        site.use_only_tcp()
    write_synced(site.mnt / "before", pattern("before", MIB))
    processes = [site.process(name) for name in [*SERVERS, "fs"]]
    yield site
    write_synced(site.mnt / "after", pattern("after", MIB))
    assert all(process.running() for process in processes)
    site.restart()
    for name in ("before", "after"):
        assert (site.mnt / name).read_bytes() == pattern(name, MIB)
    site.assert_no_leak()
    site.assert_no_alarm()


def connect(site: Site, server: str) -> socket.socket:
    endpoint = site.config("client").get(server)
    if not endpoint.startswith("unix:"):
        host, _, port = endpoint.rpartition(":")
        return socket.create_connection((host, int(port)), timeout=PATIENCE_SECONDS)
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(site.profile / endpoint.removeprefix("unix:")))
    connection.settimeout(PATIENCE_SECONDS)
    return connection


def drain(connection: socket.socket) -> None:
    """Returns once the server has hung up."""
    with contextlib.suppress(ConnectionError):
        while connection.recv(65536):
            pass


@contextlib.contextmanager
def logging_refusals(site: Site, server: str) -> Iterator[None]:
    def logged() -> int:
        return site.log(server).count("refused a connection")

    before = logged()
    yield
    wait_until(lambda: logged() > before, f"{server} to log its refusals")


def assert_clients_refused(site: Site, profile: Path, cause: str) -> None:
    directory = site.sandbox.directory("mnt")
    attempts = [
        site.safius("status", "-p", profile, status=1),
        site.safius("mount", "-p", profile, directory, status=1),
        run(*site.programs.command("safius-admin"), "volume", "create", "-p", profile, "disk", "1M",
            status=1),
    ]
    for attempt in attempts:
        assert re.search(cause, attempt.stdout + attempt.stderr), attempt
    with pytest.raises(AssertionError, match=cause):
        site.export(profile=profile)
    assert site.volumes() == {}


def peer(site: Site, *arguments: object) -> dict[str, str]:
    """Runs tests/peer. Returns "accepted" or an error code for each of its attempts."""
    output = run(BUILD / "tests" / "safius-test-peer", site.profile, *arguments).stdout
    print(output)
    return {line.split("\t")[0]: line.split("\t")[1] for line in output.splitlines()}


def send_frames(site: Site, server: str, frames: dict[str, bytes]) -> dict[str, str]:
    directory = site.sandbox.directory("frames")
    for name, data in frames.items():
        (directory / name).write_bytes(data)
    outcomes = peer(site, server, *(directory / name for name in frames))
    return {name: outcomes[str(directory / name)] for name in frames}


def prefix(kind: int, method: int, header_bytes: int, payload_bytes: int, zero: int = 0) -> bytes:
    return struct.pack(">BBHIII", kind, zero, method, 1, header_bytes, payload_bytes)


def call(method: int, header: bytes = b"", payload: bytes = b"") -> bytes:
    return prefix(CALL, method, len(header), len(payload)) + header + payload


def varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def field(number: int, value: int | bytes) -> bytes:
    """One Protobuf field."""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


def test_unknown_user_key_is_refused(target: Site) -> None:
    other = Site(target.sandbox, mounted=False).up()
    profile = target.new_profile()
    shutil.copy(other.profile / "user.key", profile)
    with logging_refusals(target, "storaged"), logging_refusals(target, "lhashd"):
        assert_clients_refused(target, profile, "key")


@pytest.mark.parametrize("server", SERVERS)
def test_server_with_another_key_is_refused(target: Site, server: str) -> None:
    profile = target.new_profile()
    other = SERVERS[1 - SERVERS.index(server)]
    config = Config(profile / "profile.conf")
    config.set(f"{server}-key", config.get(f"{other}-key"))
    assert_clients_refused(target, profile, f"{server}.*key")


def test_client_of_another_site_is_refused(target: Site) -> None:
    profile = target.new_profile()
    Config(profile / "profile.conf").set("site", "5a" * 16)
    assert_clients_refused(target, profile, "site")


def test_garbage_in_place_of_a_handshake_is_refused(target: Site) -> None:
    samples = [b"\0" * 4096, b"\xff" * (16 * MIB), b"GET / HTTP/1.1\r\n\r\n" * 100, b"SHSH",
               b"\x16\x03\x01\xff\xff" + pattern("record", 70_000), call(STATUS["storaged"]) * 50,
               *(pattern(size, size) for size in (1, 21, 22, 100, 5000, MIB))]
    for server in SERVERS:
        with logging_refusals(target, server):
            for sample in samples:
                with connect(target, server) as connection, contextlib.suppress(ConnectionError):
                    connection.sendall(sample)
                    # The server may have hung up already.
                    with contextlib.suppress(OSError):
                        connection.shutdown(socket.SHUT_WR)
                    drain(connection)


def test_silent_connections_do_not_lock_users_out(target: Site) -> None:
    with contextlib.ExitStack() as stack:
        silent = [stack.enter_context(connect(target, server))
                  for server in SERVERS for _ in range(200)]
        assert target.status()["healthy"]
        drain(silent[0])


def test_tls_needs_version_1_3_and_a_known_certificate(site: Site) -> None:
    site.use_only_tcp()
    key, certificate = site.sandbox.path / "key.pem", site.sandbox.path / "certificate.pem"
    run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=admin",
        "-keyout", key, "-out", certificate)

    def context() -> ssl.SSLContext:
        made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        made.check_hostname, made.verify_mode = False, ssl.CERT_NONE
        return made

    old, anonymous, stranger = context(), context(), context()
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    stranger.load_cert_chain(certificate, key)
    for server in SERVERS:
        with logging_refusals(site, server), pytest.raises(OSError):
            old.wrap_socket(connect(site, server))
        for client in (anonymous, stranger):
            with logging_refusals(site, server), client.wrap_socket(connect(site, server)) as tls:
                assert tls.version() == "TLSv1.3"
                with contextlib.suppress(ssl.SSLError, ConnectionError):
                    tls.sendall(call(STATUS[server]) * 50)
                    drain(tls)
    assert site.status()["healthy"]


@pytest.mark.parametrize("job,attempts", [("requests", 20), ("commits", 17)])
def test_forged_and_replayed_statements_are_refused(target: Site, job: str, attempts: int) -> None:
    outcomes = peer(target, job)
    assert len(outcomes) == attempts
    # Each must get an answer that says why; a dropped connection would show as UNAVAILABLE.
    assert [name for name, code in outcomes.items() if code in ("accepted", UNAVAILABLE)] == []


@pytest.mark.parametrize("server", SERVERS)
def test_malformed_frames_are_refused(target: Site, server: str) -> None:
    status = STATUS[server]
    cases = {
        "well formed": (call(status), "accepted"),
        "unknown method": (call(999), UNSUPPORTED),
        "method zero": (call(0), UNSUPPORTED),
        "garbage header": (call(1, b"\xff" * 100), INVALID),
        "unknown kind": (prefix(77, status, 0, 0), INVALID),
        "reserved byte": (prefix(CALL, status, 0, 0, zero=1), INVALID),
        "unasked reply": (prefix(REPLY, status, 0, 0), INVALID),
        "oversized header": (prefix(CALL, status, MIB + 1, 0), LIMIT),
        "oversized payload": (prefix(CALL, status, 0, 32 * MIB + 1), LIMIT),
        "sizes that overflow": (prefix(CALL, status, 2**32 - 1, 2**32 - 1), LIMIT),
    }
    outcomes = send_frames(target, server, {name: frame for name, (frame, _) in cases.items()})
    assert outcomes == {name: expected for name, (_, expected) in cases.items()}


def test_bad_sizes_in_storage_calls_are_refused(target: Site) -> None:
    address = field(1, bytes(32))
    frames = {
        "short address": call(LOAD, field(1, bytes(31))),
        "too many addresses": call(LOAD, field(1, bytes(32 * 1025))),
        "chunks of two blocks": call(LOAD, field(1, bytes(64)) + field(3, 1)),
        "store with no stream": call(STORE, address + field(2, 5), b"hello"),
        "short nonce": call(1, field(1, b"abc")),
    }
    outcomes = send_frames(target, "storaged", frames)
    assert {name: code for name, code in outcomes.items() if code not in (INVALID, LIMIT)} == {}


@pytest.mark.parametrize("server", SERVERS)
def test_random_calls_are_all_answered(target: Site, server: str) -> None:
    choose = random.Random(server)

    def value() -> int | bytes:
        if choose.random() < 0.5:
            return choose.choice([0, 1, 2, 2**31, 2**32 - 1, 2**64 - 1])
        return choose.randbytes(choose.choice([0, 1, 31, 32, 64, 300]))

    frames = {f"call{n}": call(n % (STATUS[server] + 2),
                               b"".join(field(choose.randint(1, 5), value()) for _ in range(n % 4)),
                               choose.randbytes(choose.choice([0, 0, 3, 200])))
              for n in range(300)}
    outcomes = send_frames(target, server, frames)
    assert [name for name, code in outcomes.items() if code == UNAVAILABLE] == []
