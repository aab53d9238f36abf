"""An etcd cluster that admits only clients with a certificate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Optional

from .namespaces import own_loopback_address
from .processes import Process, run, spawn
from .sandbox import Sandbox
from .waiting import wait_until


def make_certificate(home: Path, name: str, host: str, authority: Optional[str] = None) -> None:
    """Writes NAME.crt and NAME.key. Without `authority`, they are one's own."""
    signed = ["-CA", home / f"{authority}.crt", "-CAkey", home / f"{authority}.key",
              "-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=IP:{host}",
              "-addext", "extendedKeyUsage=serverAuth,clientAuth"]
    run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc",
        "-days", "2", "-subj", f"/CN={name}", "-keyout", home / f"{name}.key",
        "-out", home / f"{name}.crt", *(signed if authority else []))


class Etcd:
    """Its commands run after the words of `prefix`."""

    def __init__(self, sandbox: Sandbox, members: int = 3, host: Optional[str] = None,
                 prefix: Sequence[str] = ()) -> None:
        self._sandbox = sandbox
        self._prefix = prefix
        host = host or own_loopback_address()
        self.home = sandbox.directory("etcd")
        make_certificate(self.home, "ca", host)
        for name in ("server", "client"):
            make_certificate(self.home, name, host, "ca")
        self.urls = [f"https://{host}:{2379 + 10 * number}" for number in range(members)]
        self._peers = [f"http://{host}:{2380 + 10 * number}" for number in range(members)]
        self.processes: dict[int, Process] = {}
        for number in range(members):
            self.start(number)
        wait_until(lambda: self.control("endpoint", "health", status=None) is not None, "etcd")

    def start(self, number: int) -> None:
        cluster = ",".join(f"etcd{each}={url}" for each, url in enumerate(self._peers))
        self.processes[number] = spawn(
            [*self._prefix, "etcd", "--name", f"etcd{number}", "--logger", "zap",
             "--log-level", "error", "--data-dir", self.home / f"data{number}",
             "--listen-client-urls", self.urls[number],
             "--advertise-client-urls", self.urls[number],
             "--listen-peer-urls", self._peers[number], "--initial-cluster", cluster,
             "--initial-advertise-peer-urls", self._peers[number], "--client-cert-auth",
             "--trusted-ca-file", self.home / "ca.crt", "--cert-file", self.home / "server.crt",
             "--key-file", self.home / "server.key"], self.home / f"etcd{number}.log")

    def settings(self) -> dict[str, object]:
        """For lhashd's configuration."""
        return {"etcd": ", ".join(self.urls), "etcd-ca-file": self.home / "ca.crt",
                "etcd-cert-file": self.home / "client.crt",
                "etcd-key-file": self.home / "client.key"}

    def control(self, *arguments: object, status: Optional[int] = 0) -> Optional[str]:
        """etcdctl's output, or None if it failed."""
        live = [self.urls[number] for number, each in self.processes.items() if each.running()]
        done = run(*self._prefix, "etcdctl", "--endpoints", ",".join(live),
                   "--dial-timeout", "1m", "--command-timeout", "1m",
                   "--cacert", self.home / "ca.crt", "--cert", self.home / "client.crt",
                   "--key", self.home / "client.key", *arguments, status=status)
        return done.stdout if done.returncode == 0 else None

    def leader(self) -> int:
        def find() -> Optional[str]:
            rows = [line.split(", ") for line in
                    (self.control("endpoint", "status", status=None) or "").splitlines()]
            return next((row[0] for row in rows if row[4] == "true"), None)

        return self.urls.index(wait_until(find, "etcd to have a leader"))
