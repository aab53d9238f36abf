"""Two fileservers work on while lhashd's leader, etcd and Ceph's gateway fail in turn."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator

import pytest

from harness import (BUILT, Background, Mount, NetworkNamespace, Sandbox, Site, pattern, run,
                     write_synced)
from harness.ceph import Ceph
from harness.etcd import Etcd
from harness.group import Group
from linearizability import UNKNOWN
from recording import Recording

HUB = "192.0.2.1"
MIB = 1 << 20


@contextlib.contextmanager
def cut_off(network: NetworkNamespace, match: str = "") -> Iterator[None]:
    """Silently drops what it sends."""
    run(*network.prefix, "nft", "-f", "-", stdin=(
        f"table inet cut {{ chain out {{ type filter hook output priority 0; {match} drop; }}; }}"))
    yield
    run(*network.prefix, "nft", "delete", "table", "inet", "cut")


@pytest.mark.timeout(1500)
def test_applications_see_only_pauses(sandbox: Sandbox, monkeypatch: pytest.MonkeyPatch) -> None:
    hub = NetworkNamespace(sandbox)
    hub.ip("address", "add", HUB, "dev", "lo")
    run(*hub.prefix, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
    ceph = Ceph(sandbox, hub.prefix)
    for name, value in ceph.environment().items():
        monkeypatch.setenv(name, value)
    etcd = Etcd(sandbox, host=HUB, prefix=hub.prefix)
    site = Site(sandbox, programs=dataclasses.replace(BUILT, prefix=hub.prefix))
    site.up("--storage", "s3://bucket/site")
    recording = Recording(sandbox, site.mnt)

    networks = {f"192.0.2.{10 + number}": NetworkNamespace(sandbox) for number in range(3)}
    for address, network in networks.items():
        network.link_to(hub, HUB, address)
    # A lease that no starved mount outlasts, since a lapse would give errors.
    group = Group(site, etcd, [(address, each.prefix) for address, each in networks.items()],
                  {"lease": "2m", "takeover-time": "8s", "prune-interval": "3s",
                   "checkpoint-interval": "2s"}).form()
    mounts = [site.mount(profile=site.new_profile()) for _ in range(2)]
    recording.start(mounts, durable=True)
    written: list[str] = []

    def carry_on(mount: Mount) -> None:
        name = f"bulk{len(written)}"
        write_synced(mount.path / name, pattern(name, 4 * MIB))
        written.append(name)
        recording.await_progress(10)

    for mount in mounts:
        carry_on(mount)
        print("the leader is killed")
        leader = group.leader()
        leader.process.kill()
        carry_on(mount)
        leader.start()

        # It can always reach storaged, whose socket is a file.
        for match in ("", "tcp dport 2379-2399"):
            print("the leader is cut off:", match)
            group.await_followers()
            leader = group.leader()
            with cut_off(networks[leader.address.partition(":")[0]], match):
                while group.leader() is leader:
                    carry_on(mount)
                carry_on(mount)

        print("etcd's leader is killed")
        number = etcd.leader()
        etcd.processes[number].kill()
        carry_on(mount)
        etcd.start(number)

        print("the gateway is killed")
        ceph.gateway.kill()
        waiting = Background(lambda: carry_on(mount))
        ceph.start_gateway()
        waiting.result()

    assert all(call.result != UNKNOWN for call in recording.finish())
    for mount in mounts:
        mount.unmount()
    group.dissolve()
    for name in written:
        assert (site.mnt / name).read_bytes() == pattern(name, 4 * MIB)
    site.admin("audit")
    findings = json.loads(site.admin("dispute", "list", "--json").stdout)["findings"]
    assert [finding for finding in findings if finding["guilty"]] == []
    site.assert_no_leak()
    site.assert_no_alarm()
