"""Drives tests/peer's lying writer, and the commands that look into what it did."""

import json
from pathlib import Path
from typing import Any, Optional

from harness import BUILD, Site, run
from harness.people import Party

VANDAL = BUILD / "tests" / "safius-test-vandal"


def vandalise(user: Party, step: str, inode: object, *words: object) -> str:
    """vandal_main.cc lists the steps. `inode` is as `inspect inode` takes it."""
    return run(VANDAL, user.profile, step, inode, *words).stdout.strip()


def report(user: Party, *command: object, status: Optional[int] = 0) -> Any:
    return json.loads(user.admin(*command, "--json", status=status).stdout)


def problems(checked: Any) -> set[tuple[str, Optional[str]]]:
    """The kinds and paths in a report of fsck."""
    return {(problem["kind"], problem["path"]) for problem in checked["problems"]}


def assert_clean(user: Party) -> Any:
    checked = report(user, "fsck")
    assert (checked["found"], checked["skipped"]) == (0, []), checked
    return checked


def blocks_of(user: Party, inode: object, kind: str) -> list[Any]:
    """`kind` is "inode", "node" or "record"."""
    blocks = report(user, "inspect", "inode", inode, "--blocks", 10_000)["blocks"]
    return [block for block in blocks if block["kind"] == kind]


def spoil(user: Party, *blocks: tuple[object, Any]) -> None:
    """Flips a bit of each (inode, block) in the packs, across a restart of the site."""
    site: Site = user.site
    tails = [bytes.fromhex(vandalise(user, "ciphertext", inode, block["address"], block["size"]))
             for inode, block in blocks]
    site.down()
    for tail in tails:
        pack: Path = next(pack for pack in site.packs() if tail in pack.read_bytes())
        with pack.open("r+b") as file:
            file.seek(file.read().index(tail))
            file.write(bytes([tail[0] ^ 1]))
    site.up()
