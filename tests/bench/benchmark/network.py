"""A site whose fileserver is on another network than its servers."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

from harness import BUILT, NetworkNamespace, Process, Sandbox, spawn, sync_path, wait_until
from harness.site import SERVERS

from .systems import SafiusFiles

SERVER_ADDRESS, CLIENT_ADDRESS = "192.0.2.1", "192.0.2.2"


def link_with_delay(sandbox: Sandbox, servers: NetworkNamespace, client: NetworkNamespace,
                    round_trip_ms: float) -> None:
    log = sandbox.new_path("delay").with_suffix(".log")
    spawn([*servers.prefix, sys.executable, "-I", Path(__file__).with_name("delay_line.py"),
           "near", "far", round_trip_ms / 2], log)
    wait_until(lambda: "ready" in log.read_text(), "the delay line")
    servers.ip("link", "set", "far", "netns", client.pid)
    for network, device, own, peer in ((servers, "near", SERVER_ADDRESS, CLIENT_ADDRESS),
                                       (client, "far", CLIENT_ADDRESS, SERVER_ADDRESS)):
        network.ip("address", "add", own, "peer", peer, "dev", device)
        network.ip("link", "set", device, "mtu", 65535, "txqueuelen", 10_000, "up")


class RemoteFiles(SafiusFiles):
    """It reaches the `remote` servers over TLS, and any other through its Unix socket.

    With no delay the fileserver is on the servers' loopback device.
    """

    def __init__(self, sandbox: Sandbox, remote: Sequence[str] = SERVERS,
                 round_trip_ms: float = 0, **settings: str) -> None:
        servers = client = NetworkNamespace(sandbox)
        if round_trip_ms > 0:
            client = NetworkNamespace(sandbox)
            link_with_delay(sandbox, servers, client, round_trip_ms)
        else:
            servers.ip("address", "add", SERVER_ADDRESS, "dev", "lo")
        super().__init__(sandbox, programs=dataclasses.replace(BUILT, prefix=servers.prefix))
        self.site.down()
        self.site.mounted = False
        for key, value in settings.items():
            self.site.config("client").set(key.replace("_", "-"), value)
        endpoints = {name: f"{SERVER_ADDRESS}:{7001 + SERVERS.index(name)}" for name in remote}
        for name, endpoint in endpoints.items():
            config = self.site.config(name)
            config.set("listen", *config.values("listen"), endpoint)
        self.site.up()
        self.site.programs = BUILT
        self._mount = self.site.mount(profile=self.site.new_profile(endpoints),
                                      prefix=client.prefix)
        self.site.programs = dataclasses.replace(BUILT, prefix=servers.prefix)
        self.path = self._mount.path

    def processes(self) -> dict[str, Process]:
        return {"fs": self._mount.process, **{name: self.site.process(name) for name in SERVERS}}

    def start(self) -> None:
        super().start()
        self._mount.start()

    def stop(self) -> None:
        sync_path(self.path)
        self._mount.unmount()
        super().stop()
