"""Clients on several mounts, and the check of all that they saw."""

from collections.abc import Sequence
from pathlib import Path

from agent import Agent
from harness import Mount, Sandbox, sync_path, wait_until
from history_client import DIRECTORIES, FILES, HistoryClient, make_objects, read_history
from linearizability import OK, Call, find_violation

CLIENTS_ON_A_MOUNT = 2


def without_early_reads(history: list[Call]) -> list[Call]:
    """The documented limit: a read can show a write that is still under way on its own mount."""
    writes = {(call.object, call.argument): call for call in history if call.kind == "write"}

    def is_early(call: Call) -> bool:
        write = writes.get((call.object, call.result)) if call.kind == "read" else None
        return (write is not None and write.start < call.end and call.start < write.end
                and write.client.partition("-")[0] == call.client.partition("-")[0])

    return [call for call in history if not is_early(call)]


class Recording:
    """Makes its files under `root`, where the mounts will find them."""

    def __init__(self, sandbox: Sandbox, root: Path) -> None:
        self._sandbox = sandbox
        self._initial = make_objects(root)
        sync_path(root)
        self._stop = sandbox.path / "stop"
        self._clients: list[tuple[Mount, HistoryClient, Agent]] = []

    def start(self, mounts: Sequence[Mount], durable: bool) -> None:
        for number, mount in list(enumerate(mounts)) * CLIENTS_ON_A_MOUNT:
            history = self._sandbox.new_path(f"host{number}-client")
            client = HistoryClient(mount.path, number, durable, history, self._stop)
            self._clients.append((mount, client, Agent(self._sandbox)))
        for _, client, agent in self._clients:
            agent.start(client.run)

    def await_progress(self, calls: int, without: object = None) -> None:
        """Waits for that many more calls from each client, apart from those of one mount."""
        def count(client: HistoryClient, agent: Agent) -> int:
            assert not agent.done(), agent.result()
            return client.history.read_bytes().count(b"\n")

        goals = [(client, agent, count(client, agent) + calls)
                 for mount, client, agent in self._clients if mount is not without]
        wait_until(lambda: all(count(client, agent) >= goal for client, agent, goal in goals),
                   "the clients to make progress")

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
        return history

    def _assert_a_stale_read_would_be_found(self, history: list[Call]) -> None:
        calls = sorted((call for call in history if call.object == "small"),
                       key=lambda call: call.start)
        last_read = max(index for index, call in enumerate(calls) if call.kind == "read")
        calls[last_read] = calls[last_read]._replace(result=0)
        assert find_violation(calls, self._initial)
