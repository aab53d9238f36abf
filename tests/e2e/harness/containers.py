"""The built container image under a podman whose storage and network are the test's own."""

from subprocess import CompletedProcess
from typing import Optional

from .images import VERSION, built_image
from .namespaces import NetworkNamespace
from .processes import run
from .sandbox import Sandbox
from .waiting import wait_until

IMAGE = f"localhost/safius:{VERSION}"
CONTAINER_PATIENCE_SECONDS = 400.0
POLL_SECONDS = 2.0  # podman is costly to run.


class Podman:
    """All its containers share one network, which has only a loopback device."""

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        path = sandbox.directory("podman")
        self._command = ["podman", "--root", path / "root", "--runroot", path / "run",
                         "--tmpdir", path / "tmp", "--runtime", "runc",
                         "--cgroup-manager", "cgroupfs", "--events-backend", "none"]
        self.network = NetworkNamespace(sandbox)
        # These need nothing of the host: no systemd, no bridge, and no raising of limits.
        self._options = ["--network", f"ns:/proc/{self.network.pid}/ns/net",
                         "--pull", "never", "--log-driver", "k8s-file", "--http-proxy=false",
                         "--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]
        self("load", "--input", built_image("container"))
        sandbox.defer(self._remove_all)

    def __call__(self, *arguments: object, status: Optional[int] = 0,
                 stdin: str = "") -> "CompletedProcess[str]":
        return run(*self._command, *arguments, status=status, stdin=stdin)

    def run(self, *arguments: object, status: Optional[int] = 0) -> "CompletedProcess[str]":
        return self("run", *self._options, *arguments, status=status)

    def shell(self, name: str, script: str, stdin: str = "") -> str:
        return self("exec", "--interactive", name, "bash", "-eo", "pipefail", "-c", script,
                    stdin=stdin).stdout

    def logs(self, name: str) -> str:
        done = self("logs", name)
        return done.stdout + done.stderr

    def state(self, name: str, field: str) -> str:
        return self("inspect", "--format", "{{.State.%s}}" % field, name).stdout.strip()

    def await_log(self, name: str, text: str) -> None:
        def found() -> bool:
            running = self.state(name, "Running") == "true"
            logs = self.logs(name)
            assert running or text in logs, logs
            return text in logs

        wait_until(found, f"{name} to log {text!r}", CONTAINER_PATIENCE_SECONDS, POLL_SECONDS)

    def await_healthy(self, *names: str) -> None:
        """By the image's own health check."""
        def healthy(name: str) -> bool:
            assert self.state(name, "Running") == "true", self.logs(name)
            return self("healthcheck", "run", name, status=None).returncode == 0

        for name in names:
            wait_until(lambda: healthy(name), f"{name} to be healthy", CONTAINER_PATIENCE_SECONDS,
                       POLL_SECONDS)

    def remove(self, name: str) -> int:
        """Stops the container in good order, and returns its exit status."""
        self("stop", "--time", int(CONTAINER_PATIENCE_SECONDS), name)
        status = int(self.state(name, "ExitCode"))
        self._keep_log(name)
        self("rm", name)
        return status

    def _keep_log(self, name: str) -> None:
        self.sandbox.new_path(name).with_suffix(".log").write_text(self.logs(name))

    def _remove_all(self) -> None:
        for name in self("ps", "--all", "--format", "{{.Names}}").stdout.split():
            self._keep_log(name)
        self("rm", "--all", "--force", "--time", "0")
