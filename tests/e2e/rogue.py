"""Drives tests/peer's misbehaving fileserver, and checks what the servers make of its steps."""

import re
import subprocess
from typing import NamedTuple, Optional

from harness import BUILD, Site, wait_until
from harness.people import Party, incidents

PEEK, SHARED, EXCLUSIVE = 0, 1, 2


class Idata(NamedTuple):
    address: str
    size: int
    incarnation: int
    filegroup: int


class Rogue:
    """Has `user`'s own key, or its delegate on `host`. rogue_main.cc lists the steps."""

    def __init__(self, user: Party, host: Optional[Party] = None) -> None:
        self.site: Site = user.site
        self._names = (user.name, host.name if host else None)
        identity = [str(host.profile), user.name] if host else [str(user.profile)]
        with (self.site.sandbox.path / "rogues.log").open("ab") as log:
            self._process = subprocess.Popen(
                [str(BUILD / "tests" / "safius-test-rogue"),
                 str(self.site.path / "storaged" / "storaged.key"), str(self.site.data / "packs"),
                 *identity], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True)
        self.site.sandbox.defer(self.stop)
        self.nonce = self.do("nonce")
        self._last_inode = self.attach() << 32

    def stop(self) -> None:
        if self._process.returncode is None:
            self._process.kill()
            self._process.communicate()

    def attach(self) -> int:
        """Connects to lhashd afresh, without its locks. Returns its mount's id."""
        return int(self.do("attach", self.nonce))

    def new_inode(self) -> int:
        self._last_inode += 1
        return self._last_inode

    def do(self, *step: object) -> str:
        """A step that must succeed."""
        outcome, text = self._take(step)
        assert outcome == "accepted", f"{step}: {text}"
        return text

    def lock(self, inode: int, mode: int) -> Idata:
        address, *numbers = self.do("lock", inode, mode).split()
        return Idata(address, *map(int, numbers))

    def readable_labels(self) -> set[str]:
        """What all the keys that it has fetched uncover in all the packs."""
        return set(self.do("search").split())

    def fails(self, *step: object) -> str:
        outcome, text = self._take(step)
        assert outcome == "refused", f"{step} was accepted: {text}"
        return text

    def lhashd_refuses(self, cause: str, *step: object) -> None:
        """The step fails, and adds an incident that matches `cause` and names this party."""
        before = self.count_incidents(cause)
        message = self.fails(*step)
        assert self.count_incidents(cause) > before, (message, incidents(self.site))

    def storaged_refuses(self, cause: str, *step: object) -> None:
        """The step fails, and adds a line that matches `cause` to storaged's log."""
        before = len(self.site.log("storaged"))
        message = self.fails(*step)
        assert re.search(cause, message), message
        wait_until(lambda: re.search(f"refused .*{cause}", self.site.log("storaged")[before:]),
                   f"storaged to log '{cause}'")

    def count_incidents(self, cause: str) -> int:
        return sum(1 + incident["repeats"] for incident in incidents(self.site)
                   if (incident["user"], incident["fileserver"]) == self._names
                   and re.search(cause, incident["what"]))

    def _take(self, step: tuple[object, ...]) -> tuple[str, str]:
        assert self._process.stdin and self._process.stdout
        print(*step, file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        assert line, f"the rogue ended at {step}"
        outcome, _, text = line.rstrip("\n").partition("\t")
        return outcome, text
