"""What the script that makes a stored site and the tests that open it have in common."""

import errno
import hashlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness import Export, Site
from harness.people import Party

CHUNK = 4096


def stored_user(site: Site, name: str) -> Party:
    """The profiles lie in the site's directory, so that their paths can be relative."""
    return Party(site, name, site.path / name)


def _data_offsets(descriptor: int) -> Iterator[int]:
    offset = 0
    while True:
        try:
            offset = os.lseek(descriptor, offset, os.SEEK_DATA) // CHUNK * CHUNK
        except OSError as error:
            assert error.errno == errno.ENXIO
            return
        end = os.lseek(descriptor, offset, os.SEEK_HOLE)
        yield from range(offset, end, CHUNK)
        offset = -(-end // CHUNK) * CHUNK


def _digests(chunks: Iterator[tuple[int, bytes]]) -> dict[str, str]:
    """Leaves zeros out, since any release may report them as data or as a hole."""
    return {str(at): hashlib.sha256(chunk).hexdigest()[:16] for at, chunk in chunks if any(chunk)}


def _describe(path: Path) -> dict[str, Any]:
    info = path.lstat()
    facts: dict[str, Any] = {
        "inode": info.st_ino, "mode": stat.filemode(info.st_mode), "links": info.st_nlink,
        "owner": [info.st_uid, info.st_gid], "device": info.st_rdev,
        "times": [info.st_atime_ns, info.st_mtime_ns, info.st_ctime_ns],
        "xattrs": {name: os.getxattr(path, name, follow_symlinks=False).hex()
                   for name in os.listxattr(path, follow_symlinks=False)}}
    if stat.S_ISLNK(info.st_mode):
        facts.update(target=os.readlink(path))
    elif stat.S_ISREG(info.st_mode):
        with path.open("rb", buffering=0) as file:
            chunks = ((at, os.pread(file.fileno(), CHUNK, at))
                      for at in _data_offsets(file.fileno()))
            facts.update(size=info.st_size, chunks=_digests(chunks))
    return facts


def describe_tree(root: Path) -> dict[str, Any]:
    """All that can be read of each path, in JSON's types."""
    return {str(path.relative_to(root)): _describe(path) for path in [root, *root.rglob("*")]}


def describe_volume(export: Export) -> dict[str, Any]:
    """Stops the export."""
    with export.connect() as handle:
        data = bytes(handle.pread(handle.get_size(), 0))
    export.stop()
    chunks = ((at, data[at:at + CHUNK]) for at in range(0, len(data), CHUNK))
    return {"size": len(data), "chunks": _digests(chunks)}
