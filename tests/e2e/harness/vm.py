"""The built VM under QEMU, on a network that holds nothing but the test's own processes."""

import contextlib
import socket
from collections.abc import Sequence
from subprocess import CompletedProcess
from typing import Optional, Union

from .images import built_image
from .namespaces import NetworkNamespace
from .processes import run, spawn
from .sandbox import Sandbox
from .waiting import Background, wait_until

HOST_ADDRESS = "192.0.2.1"
VM_ADDRESS = "192.0.2.2"
VM_MAC = "52:54:00:00:00:02"
# For anything that an emulated machine does while three other tests share two cores.
VM_PATIENCE_SECONDS = 1200.0
# The older chipset's ACPI code is slow. On an Intel CPU the kernel would switch page tables at
# every system call. With random addresses, QEMU would translate each library anew for every
# process.
CHEAP_EMULATION = (
    "-machine", "q35", "-accel", "tcg",
    "-cpu", "qemu64,+aes,+pclmulqdq,+popcnt,+ssse3,+sse4.1,+sse4.2",
    "-smbios", "type=11,value=io.systemd.credential:sysctl.extra=kernel.randomize_va_space=0")
# While the guest works, its clock counts instructions. A busy host then slows the clock with the
# work, and cannot make anything time out: not in the kernel, udev, systemd or SAFIUS.
OWN_CLOCK = ("-icount", "shift=1,sleep=on")
STOPPED = "safius-appliance: "


class Vm:
    """A machine with a data disk. Its image is read-only, so every boot has a new one."""

    def __init__(self, sandbox: Sandbox, data_size: str = "512M", memory: str = "768M") -> None:
        self.sandbox = sandbox
        self.memory = memory
        self.path = sandbox.directory("vm")
        sandbox.watch_logs(self.path)
        self.data_disk = self.path / "data.img"
        run("truncate", "--size", data_size, self.data_disk)
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "test", "-f", self.path / "key")
        self.public_key = (self.path / "key.pub").read_text().strip()
        self.network = NetworkNamespace(sandbox)
        self.network.ip("tuntap", "add", "tap0", "mode", "tap")
        self.network.ip("address", "add", f"{HOST_ADDRESS}/24", "dev", "tap0")
        self.network.ip("link", "set", "tap0", "up")
        self._boots = 0

    def settings(self, *lines: str) -> str:
        """Those lines, and the ones that let the test in."""
        return "\n".join([*lines, f"ip = {VM_ADDRESS}/24", f"ssh-key = {self.public_key}", ""])

    def config_drive(self, files: dict[str, Union[str, bytes]], fat: bool = False) -> list[str]:
        """QEMU's arguments for a CD with these files, or for a FAT disk."""
        directory = self.sandbox.directory("config")
        for name, text in files.items():
            (directory / name).write_bytes(text.encode() if isinstance(text, str) else text)
        drive = directory.with_suffix(".img")
        if not fat:
            run("xorrisofs", "-quiet", "-r", "-J", "-V", "SAFIUS-CONF", "-o", drive, directory)
            return ["-drive", f"file={drive},format=raw,if=none,id=cd,readonly=on",
                    "-device", "virtio-scsi-pci", "-device", "scsi-cd,drive=cd"]
        run("mkfs.vfat", "-C", "-n", "SAFIUS-CONF", drive, 1024)
        run("mcopy", "-i", drive, *directory.iterdir(), "::")
        return ["-drive", f"file={drive},format=raw,if=virtio"]

    def boot(self, arguments: Sequence[str] = (), niceness: int = 0) -> None:
        self.network.ip("neighbour", "flush", "dev", "tap0", "nud", "all")
        self._boots += 1
        self._console = self.path / f"console{self._boots}.log"
        self._console.touch()
        self._read_up_to = 0
        self.qemu = spawn([
            *self.network.prefix, "nice", "-n", niceness,
            "qemu-system-x86_64", "-nodefaults", "-display", "none",
            "-vga", "std", *CHEAP_EMULATION, *OWN_CLOCK, "-m", self.memory, "-no-reboot",
            "-drive", f"file={built_image('vm')},format=qcow2,if=none,id=system,readonly=on",
            "-device", "virtio-blk-pci,drive=system,bootindex=0",
            "-drive", f"file={self.data_disk},format=raw,if=none,id=data,discard=unmap",
            "-device", "virtio-blk-pci,drive=data", "-device", "virtio-rng-pci",
            "-netdev", "tap,id=net,ifname=tap0,script=no,downscript=no",
            "-device", f"virtio-net-pci,netdev=net,mac={VM_MAC},romfile=",
            "-chardev", f"socket,id=line,path={self.path}/serial,server=on,wait=off,"
                        f"logfile={self._console},logappend=on", "-serial", "chardev:line",
            "-monitor", f"unix:{self.path}/monitor,server=on,wait=off", *arguments,
        ], self.path / "qemu.log")
        self._keyboard: Optional[socket.socket] = None

    def console(self) -> str:
        return self._console.read_bytes().decode("latin-1").replace("\r", "")

    def expect(self, text: str) -> None:
        """Waits for the text, after what was last expected. Fails early if the set-up stops."""
        def found() -> bool:
            running = self.qemu.running()
            unread = self.console()[self._read_up_to:]
            if text in unread:
                self._read_up_to += unread.index(text) + len(text)
                return True
            assert running, f"the VM ended before it showed {text!r}"
            assert "\n" not in unread.partition(STOPPED)[2], unread
            return False

        wait_until(found, f"the console to show {text!r}", VM_PATIENCE_SECONDS)

    def answer(self, prompt: str, text: str) -> None:
        """Types a line on the serial console once the prompt is there."""
        self.expect(prompt)
        if not self._keyboard:
            keyboard = self._keyboard = self._connect("serial")

            # The log has the output. Unread, it would fill the socket and stall the guest.
            def discard_output() -> None:
                with contextlib.suppress(ConnectionError):
                    while keyboard.recv(65536):
                        pass

            Background(discard_output)
        self._keyboard.sendall(f"{text}\n".replace("\n", "\r").encode())

    def await_status(self, text: str = "ready") -> None:
        """Waits for `ready`, or for a reason to wait that holds the text.

        It asks over SSH, since a getty that starts can cut a line on the console.
        """
        def answers() -> bool:
            assert self.qemu.running() and STOPPED not in self.console()
            done = self.shell("true", status=None)
            assert "IDENTIFICATION HAS CHANGED" not in done.stderr
            return done.returncode == 0

        wait_until(answers, "SSH", VM_PATIENCE_SECONDS)
        # From here on, a guest that is slow to answer ARP must not fail a connection.
        self.network.ip("neighbour", "replace", VM_ADDRESS, "lladdr", VM_MAC, "dev", "tap0")
        said = self.shell(f"""for _ in {{1..{VM_PATIENCE_SECONDS / 2:.0f}}}; do
                                  read -r said </run/safius-appliance/status || true
                                  case $said in ready | stopped* | *" {text}"*) break; esac
                                  sleep 2
                              done
                              echo "$said\"""").stdout
        assert text in said

    def shell(self, script: str, status: Optional[int] = 0,
              stdin: str = "") -> "CompletedProcess[str]":
        """Runs bash commands as root, up to the first that fails. The host key may not change."""
        options = ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none", "LogLevel=error",
                   "StrictHostKeyChecking=accept-new", f"UserKnownHostsFile={self.path}/hosts",
                   "KexAlgorithms=curve25519-sha256"]
        return run(*self.network.prefix, "ssh", "-F", "none", "-i", self.path / "key",
                   *(f"-o{option}" for option in options), f"root@{VM_ADDRESS}",
                   f"set -eo pipefail\n{script}", status=status, stdin=stdin)

    def cut_power(self) -> None:
        self.qemu.kill()

    def press_power_button(self) -> None:
        """Returns when the machine is off."""
        self.shell("systemctl start systemd-logind")
        with self._connect("monitor") as monitor:
            monitor.sendall(b"system_powerdown\n")
            assert self.qemu.wait(VM_PATIENCE_SECONDS) == 0

    def _connect(self, name: str) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        self.sandbox.defer(connection.close)
        connection.connect(str(self.path / name))
        return connection
