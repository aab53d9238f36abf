"""Adds up the JUnit reports that tests/run collects. A test that did not run counts as failed."""

import sys
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree


def outcomes(report: Path) -> Iterator[tuple[str, bool]]:
    for case in ElementTree.parse(report).iter("testcase"):
        ran = case.get("status", "run") == "run"
        clean = all(case.find(tag) is None for tag in ("failure", "error", "skipped"))
        yield f"{case.get('classname')}.{case.get('name')}", ran and clean


def main(reports: Path) -> int:
    results = [outcome for report in sorted(reports.glob("*.xml")) for outcome in outcomes(report)]
    # A GoogleTest program that crashes writes no report, so only CTest knows of it.
    results += [(name, False) for name, passed in outcomes(reports / "ctest.junit") if not passed]
    results += [(name, False) for name in ("fuzz", "pytest")
                if not (reports / f"{name}.xml").exists()]
    failed = [name for name, passed in results if not passed]
    for name in failed:
        print(f"failed or did not run: {name}")
    print(f"{len(results) - len(failed)} passed, {len(failed)} failed")
    return 1 if failed or not results else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
