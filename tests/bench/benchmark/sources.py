"""Archives of GNU binutils, from Debian's binutils-source."""

import atexit
import functools
import re
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

TOP = "binutils"
# What `make all-gas` needs.
ASSEMBLER = re.compile(r"(?!.*/testsuite/.+/)(?!.*/po/.*\.(po|gmo)$)"
                       r"([^/]*|(bfd|config|cpu|gas|include|intl|lib[a-z]+|opcodes|zlib)/.*)")


@dataclass
class Archive:
    """A tar file with no compression, and all its `entries` under TOP."""

    path: Path
    entries: int


@functools.cache
def archive(names: re.Pattern[str] = re.compile(".*"), fraction: float = 1) -> Archive:
    """The first `fraction` of the entries that match. It lasts until the benchmark ends."""
    scratch = tempfile.NamedTemporaryFile(prefix="safius-source-")
    atexit.register(scratch.close)
    with tarfile.open(max(Path("/usr/src/binutils").glob("binutils-*.tar.xz"))) as source:
        # Debian's archive lists each file again, as a link to itself.
        members = [one for one in source if not one.islnk()
                   and names.fullmatch(one.name.partition("/")[2])]
        members = members[:max(round(len(members) * fraction), 10)]
        with tarfile.open(scratch.name, "w", format=tarfile.GNU_FORMAT) as target:
            for member in members:
                member.name = f"{TOP}/{member.name.partition('/')[2]}"
                member.uid = member.gid = 0
                target.addfile(member, source.extractfile(member) if member.isreg() else None)
    return Archive(Path(scratch.name), len(members))
