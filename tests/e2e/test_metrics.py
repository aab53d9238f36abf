"""Prometheus metrics: where they listen, and that they follow the work."""

import http.client
import re
import socket
from collections.abc import Callable

from prometheus_client.parser import text_string_to_metric_families

from accounts import data_blocks, flip
from harness import BUILT, SOURCE, Site, pattern, run, wait_until, write_synced

ANY_PORT = "127.0.0.1:0"
SIZE = 3 << 20


class Metrics:
    """Of the process whose log is given."""

    def __init__(self, log: Callable[[], str]) -> None:
        ports = wait_until(lambda: re.findall(r"http://127.0.0.1:(\d+)/metrics", log()), "metrics")
        self.port = int(ports[-1])

    def get(self, path: str) -> tuple[int, str]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()

    def names(self) -> set[str]:
        return set(re.findall(r"^# TYPE (safius_\w+)", self.get("/metrics")[1], re.M))

    def value(self, name: str, operation: str = "") -> float:
        families = text_string_to_metric_families(self.get("/metrics")[1])
        (found,) = (sample.value for family in families for sample in family.samples
                    if sample.name == f"safius_{name}"
                    and sample.labels.get("operation", "") == operation)
        return float(found)


def listening_ports(pid: int) -> list[str]:
    return [line for line in run("ss", "-Hltnp").stdout.splitlines() if f"pid={pid}," in line]


def test_nothing_listens_unless_configured(site: Site) -> None:
    site.admin("volume", "create", "disk", "1M")
    processes = [site.export().process, *map(site.process, ("storaged", "lhashd", "fs"))]
    assert [listening_ports(process.pid) for process in processes] == [[]] * 4

    mount = site.mount("-o", f"metrics-listen={ANY_PORT}")
    metrics = Metrics(mount.log)
    (line,) = listening_ports(mount.process.pid)
    assert f" 127.0.0.1:{metrics.port} " in line
    assert metrics.get("/")[0] == metrics.get("/etc/passwd")[0] == 404
    assert mount.process.stop() == 0


def test_metrics_follow_the_work(servers: Site) -> None:
    for name in ("storaged", "lhashd"):
        servers.config(name).set("metrics-listen", ANY_PORT)
    servers.config("lhashd").set("prune-interval", 0)
    servers.config("lhashd").set("checkpoint-interval", 0)
    servers.mounted = True
    servers.restart()
    storaged = Metrics(lambda: servers.log("storaged"))
    lhashd = Metrics(lambda: servers.log("lhashd"))
    mount = servers.mount("-o", f"metrics-listen={ANY_PORT},lock-idle-time=1h")
    fileserver = Metrics(mount.log)

    write_synced(mount.path / "file", pattern("file", SIZE))
    assert fileserver.value("operation_bytes_total", "write") == SIZE
    assert fileserver.value("sent_bytes_total") > SIZE
    for operation in ("flush", "commit"):
        wait_until(lambda: f'"{operation}"' in fileserver.get("/metrics")[1]
                   and fileserver.value("operation_seconds_sum", operation) > 0, operation)
    assert storaged.value("received_bytes_total") > SIZE
    assert SIZE < storaged.value("block_bytes") < storaged.value("pack_bytes")
    wait_until(lambda: storaged.value("operation_seconds_count", "request") > 0, "a request")
    wait_until(lambda: lhashd.value("operation_seconds_count", "commit") > 0, "a commit")
    assert lhashd.value("inodes") == lhashd.value("fileservers") == 2

    with (mount.path / "file").open("r+b", buffering=0) as file:
        with servers.paused("storaged"):
            file.truncate(0)
            wait_until(lambda: fileserver.value("ungranted_bytes") > 0, "an ungranted store")
            assert fileserver.value("ungranted_operations") > 0
    wait_until(lambda: storaged.value("block_bytes") < SIZE, "the frees")
    for process in (fileserver, storaged):
        wait_until(lambda: process.value("ungranted_operations") == 0, "the grants")

    assert lhashd.value("open_verdicts") == lhashd.value("last_audit_timestamp_seconds") == 0
    evidence = lhashd.value("evidence_bytes")
    for work in ("prune", "audit"):
        servers.admin(work)
        assert lhashd.value(f"last_{work}_timestamp_seconds") > 0
    assert lhashd.value("evidence_bytes") < evidence

    write_synced(mount.path / "victim", pattern("victim", SIZE))
    block = data_blocks(servers)[-1]
    flip(block.pack, block.offset)
    servers.admin("audit", status=3)
    assert lhashd.value("open_verdicts") == lhashd.value("open_findings") == 1

    guide = (SOURCE / "docs" / "operations.md").read_text()
    rows = re.findall(r"^\| (`safius_.*?) \| (.*?) \|", guide, re.M)
    for name, process in {"storaged": storaged, "lhashd": lhashd, "fileserver": fileserver}.items():
        assert process.names() == {metric for metrics, where in rows
                                   if name in where or where == "all"
                                   for metric in re.findall(r"\w+", metrics)}


def test_an_export_counts_its_requests(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "8M")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = "{}:{}".format(*taken.getsockname())
        for command in (["nbdkit", "-U", servers.sandbox.new_path("socket"), BUILT.plugin,
                         f"profile={servers.profile}", f"metrics-listen={address}"],
                        [*BUILT.command("safius"), "mount", "-p", servers.profile, servers.mnt,
                         "-o", f"metrics-listen={address}"]):
            assert re.search("metrics-listen.*in use", run(*command, status=1).stderr)

    export = servers.export("--verbose", "volume=disk", f"metrics-listen={ANY_PORT}")
    metrics = Metrics(export.log)
    with export.connect() as handle:
        handle.pwrite(pattern("disk", SIZE), 0)
        handle.pread(1000, 5)
        handle.trim(4096, 0)
        handle.flush()
    assert [metrics.value("operation_bytes_total", operation)
            for operation in ("write", "read", "zero")] == [SIZE, 1000, 4096]
    assert metrics.value("operation_seconds_count", "flush") == 1
    export.stop()
