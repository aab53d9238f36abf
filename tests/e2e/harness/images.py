"""Where the built images are, and the files that configure them."""

import re
from pathlib import Path
from urllib.parse import urlsplit

from .processes import run
from .programs import BUILD, SOURCE

_MATCH = re.search(r"project\(safius VERSION (\S+)", (SOURCE / "CMakeLists.txt").read_text())
assert _MATCH
VERSION = _MATCH[1]


def built_image(target: str) -> Path:
    """The output of the make target `container` or `vm`."""
    found = sorted((BUILD / "images").glob(f"safius-{target}_{VERSION}_*"))
    assert found, f"there is no image; run: make -f Makefile.appliance {target}"
    return found[0]


def assert_no_trace_of_this_machine(root: Path) -> None:
    """No file under `root` names its package mirrors and proxies, or where the images are built."""
    said = run("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)").stdout
    said += run("apt-config", "dump", "Acquire::http", "Acquire::https").stdout
    hosts = {urlsplit(uri).hostname or "" for uri in re.findall(r"https?://[^\s\"]+", said)}
    # Debian's own files name its public hosts, and any program may name the loopback address.
    traces = [f"{BUILD}/images/", *(
        host for host in hosts if not re.fullmatch(r"(.*\.)?debian\.org|localhost|127\..*|", host))]
    run("grep", "-rlF", "--devices=skip", *(f"-e{trace}" for trace in traces), root, status=1)


def as_windows_saves(text: str) -> bytes:
    """With a byte-order mark, CRLF, and stray spaces on every line."""
    return "".join(f" \t{line}\u00a0 \r\n" for line in text.splitlines()).encode("utf-8-sig")
