"""Prints the sanitizers' reports in a directory, and fails if there is one."""

import re
import sys
from pathlib import Path

# LevelDB is not instrumented, so TSan cannot see the atomics that order its table in memory, only
# its calls of the C library. No suppression fits: `race` would also hide the code that LevelDB
# calls back, and `called_from_lib` its mutexes.
ACCESS_BY_LEVELDB = re.compile(
    r"^  (?:Read|Write|Previous read|Previous write) of size .*\n"
    r" +#0 \w*(?:memcmp|memcpy|memmove|operator new).*\n"
    r" +#1 .*\(libleveldb\.so", re.MULTILINE)


def reports_in(path: Path) -> list[str]:
    """Leaves out a race only if LevelDB itself made both accesses."""
    reports = re.split(r"^={18}$|^ThreadSanitizer: reported \d+ warnings$",
                       path.read_text(errors="replace"), flags=re.MULTILINE)
    return [report for report in reports
            if report.strip() and len(ACCESS_BY_LEVELDB.findall(report)) != 2]


def main() -> int:
    found = {path.name: reports for path in sorted(Path(sys.argv[1]).iterdir())
             if (reports := reports_in(path))}
    for name, reports in found.items():
        print(f"==> {name} <==", *reports, sep="\n")
    print(f"{len(found)} processes had a sanitizer's report")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
