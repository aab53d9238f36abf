"""Private networks for tests."""

import os
import random

from .processes import run, spawn
from .sandbox import Sandbox
from .waiting import wait_until


class NetworkNamespace:
    """A network with only a loopback device. A command runs in it after the words of `prefix`.

    It has no name, so it and its devices vanish with the sandbox's processes. `ip netns exec` is
    also avoided because it copies the mount table, which keeps other tests' mounts alive.
    """

    def __init__(self, sandbox: Sandbox) -> None:
        self.pid = spawn(["unshare", "--net", "sleep", "infinity"], sandbox.path / "netns.log").pid
        link = f"/proc/{self.pid}/ns/net"
        wait_until(lambda: os.readlink(link) != os.readlink("/proc/self/ns/net"), "a namespace")
        self.prefix = ("nsenter", f"--net={link}")
        self.ip("link", "set", "lo", "up")

    def ip(self, *arguments: object) -> None:
        run(*self.prefix, "ip", *arguments)

    def link_to(self, hub: "NetworkNamespace", hub_address: str, address: str) -> None:
        """Gives this network an address, and sends all its packets to `hub`."""
        link = f"link{self.pid}"
        hub.ip("link", "add", "name", link, "type", "veth", "peer", "name", "uplink",
               "netns", self.pid)
        for network, device, own, peer in ((hub, link, hub_address, address),
                                           (self, "uplink", address, hub_address)):
            network.ip("address", "add", own, "peer", peer, "dev", device)
            network.ip("link", "set", device, "up")
        self.ip("route", "add", "default", "via", hub_address)


def own_loopback_address() -> str:
    """No other test takes a port on it, even while its server is down."""
    return "127.{}.{}.{}".format(*(random.SystemRandom().randrange(1, 255) for _ in range(3)))
