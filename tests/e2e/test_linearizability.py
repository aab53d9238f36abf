"""Three fileservers, each in a network of its own and over TLS, behave as one filesystem."""

import contextlib
import dataclasses
import random
from collections.abc import Iterator

from agent import Agent
from harness import BUILT, Mount, NetworkNamespace, Sandbox, Site, run, sync_path, wait_until
from history_client import DIRECTORIES, FILES, HistoryClient, make_objects, read_history
from linearizability import OK, UNKNOWN, Call, find_violation

HOSTS = 3
CLIENTS_ON_A_HOST = 2
SERVER_ADDRESS = "192.0.2.1"
PORTS = {"storaged": 7001, "lhashd": 7002}


def without_early_reads(history: list[Call]) -> list[Call]:
    """The documented limit: a read can show a write that is still under way on its own mount."""
    writes = {(call.object, call.argument): call for call in history if call.kind == "write"}

    def is_early(call: Call) -> bool:
        write = writes.get((call.object, call.result)) if call.kind == "read" else None
        return (write is not None and write.start < call.end and call.start < write.end
                and write.client.partition("-")[0] == call.client.partition("-")[0])

    return [call for call in history if not is_early(call)]


class Host:
    """A network with a mount, and a link to the servers' network."""

    def __init__(self, site: Site, hub: NetworkNamespace, number: int) -> None:
        self.network = NetworkNamespace(site.sandbox)
        link, address = f"host{number}", f"192.0.2.{10 + number}"
        hub.ip("link", "add", "name", link, "type", "veth", "peer", "name", "uplink",
               "netns", self.network.pid)
        for network, device, own, peer in ((hub, link, SERVER_ADDRESS, address),
                                           (self.network, "uplink", address, SERVER_ADDRESS)):
            network.ip("address", "add", own, "peer", peer, "dev", device)
            network.ip("link", "set", device, "up")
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
        self._initial = make_objects(self.site.mnt)
        sync_path(self.site.mnt)
        for name, port in PORTS.items():
            config = self.site.config(name)
            config.set("listen", *config.values("listen"), f"{SERVER_ADDRESS}:{port}")
        self.site.set_lease(lease)

        self.hosts = [Host(self.site, hub, number) for number in range(HOSTS)]
        self._stop = sandbox.path / "stop"
        self._clients: list[tuple[Host, HistoryClient, Agent]] = []
        for number, host in list(enumerate(self.hosts)) * CLIENTS_ON_A_HOST:
            history = sandbox.new_path(f"host{number}-client")
            client = HistoryClient(host.mount.path, number, durable, history, self._stop)
            self._clients.append((host, client, Agent(sandbox)))
        for _, client, agent in self._clients:
            agent.start(client.run)

    def await_progress(self, calls: int, without: object = None) -> None:
        """Waits for that many more calls from each client, apart from those of one host."""
        def count(client: HistoryClient, agent: Agent) -> int:
            assert not agent.done(), agent.result()
            return client.history.read_bytes().count(b"\n")

        goals = [(client, agent, count(client, agent) + calls)
                 for host, client, agent in self._clients if host is not without]
        wait_until(lambda: all(count(client, agent) >= goal for client, agent, goal in goals),
                   "the clients to make progress")

    def await_lapse(self, host: Host) -> None:
        wait_until(lambda: self.site.fileserver(host.mount)["state"] == "lapsed", "a lapse")

    def finish(self) -> list[Call]:
        """Stops the clients and checks their history, which it returns."""
        self._stop.touch()
        for _, _, agent in self._clients:
            agent.result()
        history = [call for _, client, _ in self._clients for call in read_history(client.history)]
        history = without_early_reads(history)
        violation = find_violation(history, self._initial)
        assert violation is None, violation

        done = {(call.object, call.kind) for call in history if call.result == OK}
        assert done >= {(name, "write") for name in FILES}
        assert done >= {(name, kind) for name in DIRECTORIES for kind in ("create", "rename")}
        self._assert_a_stale_read_would_be_found(history)
        for host in self.hosts:
            host.mount.unmount()
        self.site.assert_no_leak()
        self.site.assert_no_alarm()
        return history

    def _assert_a_stale_read_would_be_found(self, history: list[Call]) -> None:
        calls = sorted((call for call in history if call.object == "small"),
                       key=lambda call: call.start)
        last_read = max(index for index, call in enumerate(calls) if call.kind == "read")
        calls[last_read] = calls[last_read]._replace(result=0)
        assert find_violation(calls, self._initial)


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
