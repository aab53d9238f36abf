"""Reads and edits a file of `key = value` lines."""

from pathlib import Path


class Config:
    def __init__(self, path: Path) -> None:
        self.path = path

    def values(self, key: str) -> list[str]:
        return [line.partition("=")[2].strip() for line in self._lines() if _key_of(line) == key]

    def get(self, key: str) -> str:
        (value,) = self.values(key)
        return value

    def set(self, key: str, *values: object) -> None:
        """Replaces every line of `key` with one for each value."""
        kept = [line for line in self._lines() if _key_of(line) != key]
        self.path.write_text("\n".join([*kept, *(f"{key} = {value}" for value in values), ""]))

    def _lines(self) -> list[str]:
        return self.path.read_text().splitlines()


def _key_of(line: str) -> str:
    return line.partition("=")[0].strip()
