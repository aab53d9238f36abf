"""Where the built images are, and the files that configure them."""

import re
from pathlib import Path

from .programs import BUILD, SOURCE

_MATCH = re.search(r"project\(safius VERSION (\S+)", (SOURCE / "CMakeLists.txt").read_text())
assert _MATCH
VERSION = _MATCH[1]


def built_image(target: str) -> Path:
    """The output of the make target `container` or `vm`."""
    found = sorted((BUILD / "images").glob(f"safius-{target}_{VERSION}_*"))
    assert found, f"there is no image; run: make -f Makefile.appliance {target}"
    return found[0]


def as_windows_saves(text: str) -> bytes:
    """With a byte-order mark, CRLF, and stray spaces on every line."""
    return "".join(f" \t{line}\u00a0 \r\n" for line in text.splitlines()).encode("utf-8-sig")
