"""Packs in a bucket of Ceph's S3 gateway. Ceph is slow to start, so each test has several parts."""

import errno
import itertools
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from subprocess import CompletedProcess
from typing import Optional

import pytest

from harness import (BUILT, Background, Config, Sandbox, Site, pattern, run, spawn, wait_until,
                     write_synced)
from harness.ceph import SECRET_KEY, Ceph
from s3_relay import HANG_UP, Relay, Reply, Request, refusal

MIB = 1 << 20
FILES = {"large": pattern("large", 40 * MIB), "small": pattern("small", 5000)}
STORAGED = BUILT.command("safius-storaged")


@pytest.fixture
def ceph(sandbox: Sandbox, monkeypatch: pytest.MonkeyPatch) -> Ceph:
    """Lists ten keys to a page, and answers 503 past six calls at once."""
    started = Ceph(sandbox,
                   settings="rgw max listing results = 10\nrgw max concurrent requests = 6")
    for name, value in started.environment().items():
        monkeypatch.setenv(name, value)
    return started


def site_in(sandbox: Sandbox, prefix: str) -> Site:
    site = Site(sandbox).up("--storage", f"s3://bucket/{prefix}")
    for name, data in FILES.items():
        write_synced(site.mnt / name, data)
    return site


def assert_whole(site: Site) -> None:
    site.restart()
    for name, data in FILES.items():
        assert (site.mnt / name).read_bytes() == data
    site.admin("audit")
    site.assert_no_alarm()


def storaged(site: Site, *arguments: object, status: int = 0, prefix: tuple[str, ...] = (),
             **env: str) -> "CompletedProcess[str]":
    return run(*prefix, *STORAGED, "--config", site.config("storaged").path, *arguments,
               status=status, env=env)


def test_life_of_a_store_in_a_bucket(sandbox: Sandbox, ceph: Ceph) -> None:
    site = site_in(sandbox, "a/b")
    assert not site.packs()
    assert SECRET_KEY not in site.config("storaged").path.read_text()
    assert sum(ceph.objects("a/b/packs/").values()) > 40 * MIB
    site.admin("snapshot", "create", "first")
    site.admin("prune")
    for number in range(150):
        write_synced(site.mnt / "note", pattern(str(number), 20_000))
    assert len(ceph.objects("a/b/packs/")) > 150

    print("the data directory is lost in a crash")
    site.kill("storaged")
    shutil.rmtree(site.data)
    site.up()
    write_synced(site.mnt / "after", b"after")
    site.admin("prune")
    wait_until(lambda: len(ceph.objects("a/b/packs/")) < 100, "small segments to be merged")
    assert_whole(site)
    assert (site.mnt / "note").read_bytes() == pattern("149", 20_000)
    assert len(ceph.objects("a/b/claims/")) == 1

    def read_small() -> None:
        mount = site.mount()
        assert (mount.path / "small").read_bytes() == FILES["small"]
        mount.unmount()

    print("damage to the cache does no harm")
    read_small()
    with (site.data / "cache").open("r+b") as cache:
        size = len(cache.read())
        assert size > 0 and os.pwrite(cache.fileno(), bytes(size), 0)
    read_small()

    print("dead packs go")
    site.admin("snapshot", "delete", "first")
    site.assert_no_leak()
    assert sum(ceph.objects("a/b/").values()) < MIB

    print("a lost object is proved lost")
    write_synced(site.mnt / "victim", FILES["large"])
    write_synced(site.mnt / "bystander", FILES["small"])
    site.down()
    sizes = ceph.objects("a/b/packs/")
    ceph.request("DELETE", max(sizes, key=lambda key: sizes[key]))
    site.up()
    with pytest.raises(OSError) as raised:
        (site.mnt / "victim").read_bytes()
    assert raised.value.errno == errno.EIO
    assert (site.mnt / "bystander").read_bytes() == FILES["small"]
    proofs, keys = sandbox.directory("proofs"), sandbox.new_path("keys")
    site.admin("audit", "--proofs", proofs, status=3)
    keys.write_text(site.admin("keys").stdout)
    verdict = run(*BUILT.command("safius-admin"), "verify", "--json", "--keys", keys,
                  next(proofs.iterdir()))
    assert json.loads(verdict.stdout)["guilty"] == ["storaged"]


def test_wrong_settings_are_named_and_a_local_store_moves(sandbox: Sandbox, ceph: Ceph) -> None:
    new = Site(sandbox)
    mistakes: list[tuple[str, dict[str, str], str]] = [
        ("s3://absent/x", {}, "no such bucket"),
        ("s3://bucket/x", {"AWS_ACCESS_KEY_ID": "NOBODY"}, "does not know the access key"),
        ("s3://bucket/x", {"AWS_SECRET_ACCESS_KEY": "wrong"}, "the secret key is wrong"),
        ("s3://bucket/x", {"AWS_SECRET_ACCESS_KEY": ""}, "set AWS_ACCESS_KEY_ID and"),
        ("s3://bucket/x", {"AWS_SESSION_TOKEN": "a\nb"}, "AWS_SESSION_TOKEN: it has a"),
        ("s3://bucket/x", {"AWS_ENDPOINT_URL": f"http://{ceph.host}:1"}, "connect to"),
        ("s3://bucket/x", {"AWS_ENDPOINT_URL": "", "AWS_REGION": ""}, "set AWS_ENDPOINT_URL"),
        ("s3://bucket/x", {"AWS_ENDPOINT_URL": "ftp://x"}, "is not a server's URL")]
    for url, env, complaint in mistakes:
        done = run(*BUILT.command("safius"), "up", new.path, "--storage", url, env=env, status=None)
        assert done.returncode in (1, 2) and complaint in done.stderr, done.stderr
        assert not list(new.path.iterdir())

    site = Site(sandbox).up()
    for name, data in FILES.items():
        write_synced(site.mnt / name, data)
    assert "--move-packs" in site.safius("up", site.path, "--storage", "s3://bucket/moved",
                                         status=1).stderr
    config = site.config("storaged")
    config.set("storage", "s3://bucket/moved")
    assert "another storaged is using" in storaged(site, "--move-packs", status=1).stderr
    site.down()
    assert "--move-packs" in site.safius("up", site.path, status=1).stderr

    print("a move that fails halfway leaves the local store whole, and the bucket unusable")
    relay = Relay(sandbox, ceph)
    puts = itertools.count()
    relay.meddle = lambda request: (refusal(403, "QuotaExceeded")
                                    if request.method == "PUT" and next(puts) > 3 else None)
    assert "quota is used up" in storaged(site, "--move-packs", status=1,
                                          AWS_ENDPOINT_URL=relay.url).stderr
    assert "is not finished" in storaged(site, "--data-dir", sandbox.new_path("data"),
                                         status=1).stderr
    config.set("storage")
    site.up()
    write_synced(site.mnt / "later", b"later")
    site.down()

    config.set("storage", "s3://bucket/moved")
    storaged(site, "--move-packs")
    assert not site.packs()
    assert_whole(site)
    assert (site.mnt / "later").read_bytes() == b"later"

    print("nothing makes the server start on the wrong packs")
    assert "holds this site's store" in storaged(site, "--check-storage").stdout
    assert "clock is wrong" in storaged(site, "--check-storage", status=1,
                                        prefix=("faketime", "-f", "-2h")).stderr
    assert "can read a command line" in storaged(site, "--s3-secret-access-key", "x",
                                                 status=2).stderr
    assert "another site" in new.safius("up", new.path, "--storage", "s3://bucket/moved",
                                        status=1).stderr
    site.down()
    assert "holds no store" in storaged(site, "--storage", "s3://bucket/typo", status=1).stderr
    config.set("storage")
    assert "are in a bucket" in storaged(site, status=1).stderr
    config.set("storage", "s3://bucket/moved")
    shutil.rmtree(site.data)
    assert_whole(site)


def every(nth: int, reply: Reply) -> Callable[[Request], Optional[Reply]]:
    count = itertools.count(1)
    return lambda request: reply if next(count) % nth == 0 else None


def test_passing_failures_only_pause_the_work(sandbox: Sandbox, ceph: Ceph,
                                              monkeypatch: pytest.MonkeyPatch) -> None:
    relay = Relay(sandbox, ceph)
    monkeypatch.setenv("AWS_ENDPOINT_URL", relay.url)
    site = site_in(sandbox, "site")

    def loses_replies(request: Request) -> Optional[Reply]:
        reply = relay.forward(request)
        return HANG_UP if len(relay.seen) % 3 == 0 else reply

    def cuts_replies_short(request: Request) -> Optional[Reply]:
        reply = relay.forward(request)
        is_cut = len(relay.seen) % 3 == 0 and len(reply.body) > 100
        return reply._replace(body=reply.body[:-50]) if is_cut else reply

    for meddle in (every(3, refusal(503, "SlowDown")), every(3, refusal(500, "InternalError")),
                   every(3, Reply(404, b"no such page")), loses_replies, cuts_replies_short):
        relay.meddle = meddle
        write_synced(site.mnt / "new", FILES["large"][:9 * MIB])
        assert_whole(site)
    assert any("continuation-token" in path for _, path, _ in relay.seen)

    for outage, complaint in [(refusal(404, "NoSuchKey"), "NoSuchKey"),
                              (refusal(404, "NoSuchBucket"), "no such bucket"),
                              (refusal(400, "ExpiredToken"), "token is wrong or has expired"),
                              (HANG_UP, "s3://bucket/site")]:
        print("an outage:", outage)
        relay.behave()
        site.restart()
        relay.meddle = lambda request: outage
        reading = Background((site.mnt / "large").read_bytes)
        writing = Background(lambda: write_synced(site.mnt / "during", FILES["small"]))
        audit = Background(lambda: site.admin("audit", status=None))
        wait_until(lambda: complaint in json.dumps(site.status(status=None)["problems"]),
                   "status to name the cause")
        assert not reading.done() and not writing.done()
        relay.behave()
        assert reading.result() == FILES["large"]
        writing.result()
        audit.result()
    assert_whole(site)
    findings = json.loads(site.admin("dispute", "list", "--json", status=None).stdout)["findings"]
    assert {finding["kind"] for finding in findings} <= {"unresponsive"}

    print("no grant comes before the bucket has the batch, and a stop does not wait for it")
    relay.meddle = lambda request: refusal(503, "SlowDown") if request.method == "PUT" else None
    complaints = site.log("storaged").count("SlowDown")
    writing = Background(lambda: write_synced(site.mnt / "last", FILES["small"]))
    wait_until(lambda: site.log("storaged").count("SlowDown") > complaints, "a complaint")
    assert site.process("storaged").stop() == 0
    assert not writing.done()
    relay.behave()
    shutil.rmtree(site.data)
    site.up()
    writing.result()
    assert_whole(site)
    assert (site.mnt / "last").read_bytes() == FILES["small"]


def start_rival(site: Site) -> Path:
    """Another storaged with the same key and prefix. Gives its socket."""
    home = site.path / site.sandbox.new_path("rival").name
    shutil.copytree(site.path / "storaged", home, ignore=shutil.ignore_patterns("data"))
    config = Config(home / "storaged.conf")
    socket = home / "socket"
    config.set("listen", f"unix:{socket}")
    config.set("pid-file", home / "pid")
    config.set("log-file")
    spawn([*STORAGED, "--config", config.path], home / "log")
    wait_until(socket.exists, "the rival")
    return socket


def test_two_servers_and_late_puts_cannot_corrupt_a_prefix(
        sandbox: Sandbox, ceph: Ceph, monkeypatch: pytest.MonkeyPatch) -> None:
    relay = Relay(sandbox, ceph)
    monkeypatch.setenv("AWS_ENDPOINT_URL", relay.url)
    site = site_in(sandbox, "site")

    print("a server that was taken over grants nothing more, and does not take the prefix back")
    first = site.process("storaged")
    with first.paused():
        socket = start_rival(site)
        writing = Background(lambda: write_synced(site.mnt / "contested", FILES["large"]))
    assert first.wait() == 1
    assert "has taken s3://bucket/site over" in site.log("storaged")
    assert not writing.done()
    assert "has taken s3://bucket/site over" in storaged(site, status=1).stderr
    os.link(socket, site.path / "run" / "storaged.sock")
    writing.result()
    (site.path / "run" / "storaged.sock").unlink()
    shutil.rmtree(site.data)
    site.kill("lhashd", "fs")
    site.up()
    assert (site.mnt / "contested").read_bytes() == FILES["large"]

    print("the puts of two killed runs arrive late, each after the next run has started")
    held: list[Request] = []

    def hold(request: Request) -> Optional[Reply]:
        if "/packs/" not in request.path:
            return None
        held.append(request)
        return HANG_UP

    site.config("lhashd").set("checkpoint-interval", 0)
    site.restart()
    relay.meddle = lambda request: hold(request) if request.method == "PUT" else None
    writing = Background(lambda: write_synced(site.mnt / "late", FILES["small"]))
    with_link = wait_until(lambda: held, "a put")[0]
    site.kill("storaged")
    second = spawn([*STORAGED, "--config", site.config("storaged").path], sandbox.new_path("log"))
    with_mark = wait_until(lambda: [each for each in held if each.path.endswith("-0000000000") and
                                    each.path > with_link.path], "the next run")[0]
    second.kill()
    wait_until(lambda: relay.forward(with_link).status == 200, "the first put")
    relay.behave()
    site.up()
    writing.result()
    wait_until(lambda: relay.forward(with_mark).status == 200, "the second put")
    site.kill("storaged")
    shutil.rmtree(site.data)
    site.up()
    assert "are lost" not in site.log("storaged")
    site.admin("prune")
    assert_whole(site)
    assert (site.mnt / "late").read_bytes() == FILES["small"]

    print("the next run finishes the deletes of a killed one, before it could count on that pack")
    (site.mnt / "contested").unlink()
    # A checkpoint from before the frees would keep the file, and no other is scheduled.
    wait_until(lambda: site.status()["storaged"]["block_bytes"] < 60 * MIB, "the frees")
    held.clear()
    relay.meddle = lambda request: hold(request) if request.method == "DELETE" else None
    collecting = Background(lambda: site.admin("gc", status=None))
    doomed = wait_until(lambda: held, "a delete")[0].path
    site.kill("storaged")
    assert ceph.objects("site/removing/")
    relay.meddle = lambda request: (refusal(403, "AccessDenied")
                                    if request.method == "GET" and request.path == doomed else None)
    shutil.rmtree(site.data)
    site.up()
    collecting.result()
    assert doomed.removeprefix("/bucket/") not in ceph.objects("site/packs/")
    assert_whole(site)
