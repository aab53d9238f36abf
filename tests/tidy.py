"""Runs clang-tidy on C++ sources: tidy.py BUILD_DIRECTORY JOBS FILE...

Most of clang-tidy's time goes into the standard headers, so the files of one folder and target are
checked together, as one translation unit. A group that does not compile that way, because two of
its files use one private name, is split until it does.
"""

import json
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent
# The analyzer otherwise spends seconds on each function inside the standard library and GoogleTest.
ANALYZER = ("-Xclang", "-analyzer-config", "-Xclang", "mode=shallow,max-nodes=10000")


@dataclass
class Group:
    directory: str
    flags: tuple[str, ...]
    files: list[Path] = field(default_factory=list)


def flags_of(command: str) -> tuple[str, ...]:
    """Without the file names, and without GCC's precompiled header."""
    command = re.sub(r" -Winvalid-pch| -include \S*cmake_pch\S*| -o \S+ -c .*", "", command)
    words = shlex.split(command)
    return (*(word for word in words[1:] if word != "-Werror"), "-Wno-unknown-warning-option")


def find_groups(build: Path, files: list[Path]) -> list[Group]:
    entries = json.loads((build / "compile_commands.json").read_text())
    commands = {Path(entry["file"]).resolve(): entry for entry in entries}
    groups: dict[tuple[Path, tuple[str, ...], Path | None], Group] = {}
    for file in files:
        if file not in commands:
            sys.exit(f"tidy: no target builds {file}")
        flags = flags_of(commands[file]["command"])
        alone = file if re.search(r"^int main\(", file.read_text(), re.MULTILINE) else None
        key = (file.parent, flags, alone)
        groups.setdefault(key, Group(commands[file]["directory"], flags)).files.append(file)
    # The largest go first, so that no core is left alone with one at the end.
    return sorted(groups.values(), key=lambda group: -sum(f.stat().st_size for f in group.files))


def check(group: Group) -> bool:
    # The static analyzer looks into included sources only if the unit has this name.
    with tempfile.NamedTemporaryFile("w", prefix="UnifiedSource", suffix=".cc") as unit:
        unit.writelines(f'#include "{file}"  // NOLINT\n' for file in group.files)
        unit.flush()
        result = subprocess.run(
            ["clang-tidy", "--quiet", f"--config-file={SOURCE / '.clang-tidy'}",
             unit.name if len(group.files) > 1 else group.files[0], "--", *group.flags,
             *ANALYZER],
            cwd=group.directory, capture_output=True, text=True, check=False)
    if len(group.files) > 1 and (clash := re.search(r".*clang-diagnostic-error.*", result.stdout)):
        print(f"tidy: splitting a group: {clash[0]}", flush=True)
        halves = (group.files[0::2], group.files[1::2])
        return all([check(Group(group.directory, group.flags, half)) for half in halves])
    if result.returncode != 0:
        print(result.stdout or result.stderr, flush=True)
    return result.returncode == 0


def main() -> int:
    build, jobs, *files = sys.argv[1:]
    groups = find_groups(Path(build), [Path(file).resolve() for file in files])
    with ThreadPoolExecutor(int(jobs)) as pool:
        return 0 if all(list(pool.map(check, groups))) else 1


if __name__ == "__main__":
    sys.exit(main())
