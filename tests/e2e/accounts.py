"""Damages a store, and reads what the operator's commands make of it."""

import json
import re
import shutil
import struct
from pathlib import Path
from typing import Any, NamedTuple, Optional

from harness import BUILT, Site, run
from harness.people import Party, saved
from harness.trees import contents_of

RECORD_BYTES = 128 << 10
BLOCK_HEADER = b"\xf5SRC\x01"  # then the size, the address and an 8-byte tag


class StoredBlock(NamedTuple):
    address: str
    pack: Path
    offset: int  # of its first byte


def report(party: Site | Party, *arguments: object, status: Optional[int] = 0) -> Any:
    return json.loads(party.admin(*arguments, "--json", status=status).stdout)


def data_blocks(site: Site, size: int = RECORD_BYTES) -> list[StoredBlock]:
    """The blocks of that size, in the order stored."""
    return blocks_in(site.packs(), size)


def blocks_in(packs: list[Path], size: int = RECORD_BYTES) -> list[StoredBlock]:
    header = re.compile(re.escape(BLOCK_HEADER + struct.pack(">I", size)) + rb"(.{32})", re.DOTALL)
    digests = size // 4096 * 32
    return [StoredBlock(found[1].hex(), pack, found.end() + 8 + digests)
            for pack, held in contents_of(packs) for found in header.finditer(held)]


def flip(pack: Path, offset: int) -> None:
    with pack.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))


def copy_of_store(site: Site) -> Path:
    site.down()
    copy: Path = shutil.copytree(site.data, site.sandbox.new_path("store"))
    site.up()
    return copy


def replace_store(site: Site, source: Path) -> Path:
    """Returns the store that it replaced. A copy would lack lhashd's later checkpoints."""
    site.down()
    replaced = site.data.rename(site.sandbox.new_path("store"))
    shutil.copytree(source, site.data)
    assert site.safius("up", site.path, status=None).returncode in (0, 3)
    return replaced


def public_keys(site: Site) -> Path:
    return saved(site, site.admin("keys"))


def verify(keys: Path, proof: object, status: int = 0) -> Any:
    return json.loads(run(*BUILT.command("safius-admin"), "verify", "--keys", keys, proof, "--json",
                          status=status).stdout)


def assert_proven(site: Site, findings: list[Any], kind: str, guilty: str) -> None:
    """Stops the site, and checks each finding's proof as an outsider would."""
    keys = public_keys(site)
    site.down()
    assert findings
    for finding in findings:
        assert (finding["kind"], finding["guilty"]) == (kind, [guilty])
        assert verify(keys, finding["proof"]) == {
            "valid": True, "verdict": kind, "guilty": [guilty], "one_of": False,
            "block": finding["block"], "explanation": finding["explanation"]}
