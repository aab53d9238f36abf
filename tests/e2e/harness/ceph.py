"""Ceph with its S3 gateway: one monitor, and one OSD that keeps everything in memory."""

import hashlib
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Optional
from urllib.parse import quote
from xml.etree import ElementTree

from .namespaces import own_loopback_address
from .processes import Process, run, spawn
from .sandbox import Sandbox
from .waiting import wait_until

ACCESS_KEY = "TESTACCESSKEY"
SECRET_KEY = "test-secret-key"
REGION = "us-east-1"
GATEWAY_PORT = 7480
SIGNING = ("--aws-sigv4", f"aws:amz:{REGION}:s3", "--user", f"{ACCESS_KEY}:{SECRET_KEY}")

SETTINGS = """[global]
fsid = {fsid}
mon host = [v2:{host}:3300]
public addr = {host}
cluster addr = {host}
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
ms bind msgr1 = false
run dir = {home}
admin socket =
keyring = {home}/keyring
crash dir = {home}
log to file = false
log to stderr = false
mon cluster log to file = false
mon data = {home}/mon
mon data avail crit = 0
paxos propose interval = 0.05
paxos min wait = 0.01
osd data = {home}/osd
osd objectstore = memstore
memstore device bytes = {capacity}
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
osd heartbeat grace = 3600
osd class update on start = false
rgw data = {home}/rgw
rgw frontends = beast endpoint={host}:{port} tcp_nodelay=1
rgw thread pool size = 16
rgw num control oids = 1
rgw gc max objs = 1
rgw gc obj min wait = 0
rgw gc processor period = 5
rgw override bucket index max shards = 1
rgw enable lc threads = false
rgw dynamic resharding = false
rgw run sync thread = false
"""


class Ceph:
    """Has one user and the bucket "bucket". Its commands run after the words of `prefix`.

    `settings` are lines for ceph.conf.
    """

    def __init__(self, sandbox: Sandbox, prefix: Sequence[str] = (), settings: str = "",
                 capacity: int = 2 << 30) -> None:
        self._sandbox = sandbox
        self._prefix = prefix
        self.host = own_loopback_address()
        self.url = f"http://{self.host}:{GATEWAY_PORT}"
        self._home = sandbox.directory("ceph")
        self._config = ("--conf", self._home / "ceph.conf")
        fsid = uuid.uuid4()
        self._config[1].write_text(settings.join([SETTINGS, "\n"]).format(
            fsid=fsid, host=self.host, home=self._home, port=GATEWAY_PORT, capacity=capacity))
        (self._home / "keyring").touch()
        (self._home / "osd").mkdir()

        monmap = self._home / "monmap"
        run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", f"[v2:{self.host}:3300]",
            monmap)
        run("ceph-mon", *self._config, "--mkfs", "--id", "a", "--monmap", monmap)
        self._start("ceph-mon", "--id", "a")
        osd = uuid.uuid4()
        self._run("ceph", "osd", "new", osd)
        self._run("ceph-osd", "--id", "0", "--mkfs", "--osd-uuid", osd)
        self._start("ceph-osd", "--id", "0")
        self._run("radosgw-admin", "user", "create", "--uid", "test", "--display-name", "test",
                  "--access-key", ACCESS_KEY, "--secret-key", SECRET_KEY)
        self.start_gateway()
        self.request("PUT", "")

    def _run(self, program: str, *arguments: object) -> None:
        run(*self._prefix, program, *self._config, *arguments)

    def _start(self, program: str, *arguments: object) -> Process:
        return spawn([*self._prefix, program, *self._config, "--foreground", *arguments],
                     self._sandbox.path / f"{program}.log")

    def start_gateway(self) -> None:
        self.gateway = self._start("radosgw")

        def answers() -> bool:
            assert self.gateway.running(), "the gateway has ended"
            return self._curl(self.url, status=None).startswith("<?xml")

        wait_until(answers, "the gateway", pause=0.1)

    def environment(self, url: Optional[str] = None) -> dict[str, str]:
        return {"AWS_ENDPOINT_URL": url or self.url, "AWS_REGION": REGION,
                "AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}

    def _curl(self, *arguments: object, status: Optional[int] = 0) -> str:
        return run(*self._prefix, "curl", "--disable", "--silent", "--show-error", "--noproxy", "*",
                   *arguments, status=status).stdout

    def request(self, method: str, path: str, body: Optional[Path] = None) -> str:
        """A call on the bucket that must succeed, though perhaps only when tried again."""
        digest = hashlib.sha256(body.read_bytes() if body else b"").hexdigest()
        return self._curl("--fail", "--retry", 20, *SIGNING, "--request", method,
                          "--header", f"x-amz-content-sha256: {digest}",
                          *(["--upload-file", body] if body else []), f"{self.url}/bucket/{path}")

    def objects(self, prefix: str) -> dict[str, int]:
        """Their sizes, by key."""
        found: dict[str, int] = {}
        while True:
            after = f"&start-after={quote(max(found), safe='')}" if found else ""
            page = ElementTree.fromstring(
                self.request("GET", f"?list-type=2&prefix={quote(prefix, safe='')}{after}"))
            for each in page.iterfind("{*}Contents"):
                found[each.findtext("{*}Key", "")] = int(each.findtext("{*}Size", ""))
            if page.findtext("{*}IsTruncated") == "false":
                return found
