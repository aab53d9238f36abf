"""Where the programs under test are."""

import os
from dataclasses import dataclass
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[3]
BUILD = Path(os.environ.get("SAFIUS_BUILD", SOURCE / "build")).resolve()


@dataclass(frozen=True)
class Programs:
    """A build tree or an install tree. `prefix` is a command that runs each of its programs."""

    bin: Path
    plugin: Path
    prefix: tuple[str, ...] = ()

    def command(self, name: str) -> list[str]:
        return [*self.prefix, str(self.bin / name)]


BUILT = Programs(BUILD / "bin", BUILD / "lib" / "nbdkit-safius-plugin.so")
