"""Three fileservers, each in a network of its own and over TLS, behave as one filesystem."""

import contextlib
import dataclasses
import random
from collections.abc import Iterator
from typing import Optional

from harness import BUILT, Mount, NetworkNamespace, Sandbox, Site, run, wait_until
from linearizability import UNKNOWN, Call
from recording import Recording

HOSTS = 3
SERVER_ADDRESS = "192.0.2.1"
PORTS = {"storaged": 7001, "lhashd": 7002}


class Host:
    """A network with a mount, and a link to the servers' network."""

    def __init__(self, site: Site, hub: NetworkNamespace, number: int) -> None:
        self.network = NetworkNamespace(site.sandbox)
        address = f"192.0.2.{10 + number}"
        self.network.link_to(hub, SERVER_ADDRESS, address)
        endpoints = {name: f"{SERVER_ADDRESS}:{port}" for name, port in PORTS.items()}
        self.mount = Mount(site, [*self.network.prefix, *BUILT.command("safius"), "mount", "-f",
                                  "-p", site.new_profile(endpoints)])
        assert f"attached from {address}:" in site.log("lhashd")

    @contextlib.contextmanager
    def cut(self, *matches: str) -> Iterator[None]:
        """Silently drops the packets that match, such as "sport 7001"."""
        rules = "".join(f"tcp {match} drop; " for match in matches)
        chains = "".join(f"chain {hook} {{ type filter hook {hook} priority 0; {rules} }}\n"
                         for hook in ("input", "output"))
        run(*self.network.prefix, "nft", "-f", "-", stdin=f"table inet cut {{\n{chains}}}\n")
        yield
        run(*self.network.prefix, "nft", "delete", "table", "inet", "cut")


class Cluster:
    """The servers, the hosts, and clients that record their calls from the start."""

    def __init__(self, sandbox: Sandbox, lease: str, durable: bool) -> None:
        hub = NetworkNamespace(sandbox)
        hub.ip("address", "add", SERVER_ADDRESS, "dev", "lo")
        self.site = Site(sandbox, programs=dataclasses.replace(BUILT, prefix=hub.prefix)).up()
        self._recording = Recording(sandbox, self.site.mnt)
        for name, port in PORTS.items():
            config = self.site.config(name)
            config.set("listen", *config.values("listen"), f"{SERVER_ADDRESS}:{port}")
        self.site.set_lease(lease)

        self.hosts = [Host(self.site, hub, number) for number in range(HOSTS)]
        self._recording.start([host.mount for host in self.hosts], durable)

    def await_progress(self, calls: int, without: Optional[Host] = None) -> None:
        self._recording.await_progress(calls, without and without.mount)

    def await_lapse(self, host: Host) -> None:
        wait_until(lambda: self.site.fileserver(host.mount)["state"] == "lapsed", "a lapse")

    def finish(self) -> list[Call]:
        """Stops the clients and checks their history, which it returns."""
        history = self._recording.finish()
        for host in self.hosts:
            host.mount.unmount()
        self.site.assert_no_leak()
        self.site.assert_no_alarm()
        return history


def test_history_without_faults_or_fsync(sandbox: Sandbox) -> None:
    cluster = Cluster(sandbox, "15s", durable=False)
    cluster.await_progress(600)
    assert all(call.result != UNKNOWN for call in cluster.finish())


def inflict(cluster: Cluster, fault: str, host: Host) -> None:
    storaged, lhashd = PORTS.values()
    if fault == "cut from both":
        with host.cut(f"dport {{ {storaged}, {lhashd} }}", f"sport {{ {storaged}, {lhashd} }}"):
            cluster.await_lapse(host)
            cluster.await_progress(20, without=host)
    elif fault == "deaf to lhashd":
        # Its commits and renewals arrive, and it never hears so.
        with host.cut(f"sport {lhashd}"):
            cluster.await_lapse(host)
            cluster.await_progress(20, without=host)
    elif fault == "cut from storaged, then from lhashd":
        # It keeps its locks and cannot commit; later it can store, but has lost them.
        with host.cut(f"dport {storaged}"):
            cluster.site.kill("lhashd")
            cluster.site.up()
        with host.cut(f"dport {lhashd}"):
            cluster.await_lapse(host)
            cluster.await_progress(20, without=host)
    elif fault == "pause":
        with host.mount.process.paused():
            cluster.await_progress(20, without=host)
    else:
        victims = fault.removeprefix("kill ").split()
        if "mount" in victims:
            host.mount.process.kill()
        cluster.site.kill(*(name for name in victims if name in PORTS))
        cluster.site.up()
        if "mount" in victims:
            host.mount.start()


def test_history_under_partitions_and_kills(sandbox: Sandbox) -> None:
    faults = ["cut from both", "deaf to lhashd", "cut from storaged, then from lhashd", "pause",
              "kill mount", "kill storaged", "kill lhashd", "kill mount storaged lhashd"] * 2
    pick = random.Random(1)
    pick.shuffle(faults)
    cluster = Cluster(sandbox, "2s", durable=True)
    for fault in faults:
        cluster.await_progress(20)
        print(fault)
        inflict(cluster, fault, pick.choice(cluster.hosts))
    cluster.await_progress(20)
    assert any(call.result == UNKNOWN for call in cluster.finish())
