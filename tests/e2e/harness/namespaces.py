"""Private networks for tests."""

import os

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
