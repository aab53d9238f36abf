"""The command line, and the order of the trials."""

import argparse
import dataclasses
import fnmatch
import json
import sys
from pathlib import Path

from harness import BUILT, Sandbox

# Importing these adds their rows, in this order.
from . import files, volumes, paper, scale, directories, people, ledger, engines  # noqa: F401
from .plots import draw
from .report import Samples, judge, machine, summarise, table, verdict_table
from .rows import ROWS, Row
from .systems import System
from .trial import Figure, Trial

TRIAL_TIMEOUT_SECONDS = 4 * 3600


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tests/bench/run", description="Measures SAFIUS against its peers.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="rows:\n" + "\n".join(f"  {row.name:23}{row.description}" for row in ROWS))
    parser.add_argument("rows", nargs="*", default=["*"], metavar="ROW",
                        help="a name, or a pattern such as 'volume-*' (default: all)")
    parser.add_argument("--system", action="append", help="measure only this; may be repeated",
                        choices=sorted({kind.name for row in ROWS for kind in row.systems}))
    parser.add_argument("--repeats", type=int, default=3, help="trials of each (default: 3)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size (default: 1)")
    parser.add_argument("--directory", type=Path, default=Path("/var/tmp"),
                        help="where the systems store their data (default: /var/tmp)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="also write SVG plots here")
    arguments = parser.parse_args()
    for pattern in arguments.rows:
        if not fnmatch.filter([row.name for row in ROWS], pattern):
            parser.error(f"no row matches '{pattern}'; --help lists them")
    if arguments.repeats < 1 or not 0 < arguments.scale < 1e6:
        parser.error("--repeats and --scale must be positive")
    if not arguments.directory.is_dir():
        parser.error(f"{arguments.directory} is not a directory")
    if not BUILT.plugin.exists():
        parser.error(f"there is no {BUILT.plugin}; run tools/build first")
    return arguments


def run_trial(row: Row, kind: type[System], arguments: argparse.Namespace) -> list[Figure]:
    trial = Trial(Sandbox(TRIAL_TIMEOUT_SECONDS, arguments.directory), arguments.scale)
    try:
        row.workload(trial, kind)
    except Exception:
        print(trial.sandbox.logs(), file=sys.stderr)
        raise
    finally:
        problems = trial.sandbox.close()
    if problems:
        raise SystemExit("\n".join(problems))
    return trial.figures


def main() -> int:
    arguments = parse_arguments()
    samples: Samples = {}
    for row in ROWS:
        if not any(fnmatch.fnmatch(row.name, pattern) for pattern in arguments.rows):
            continue
        kinds = [kind for kind in row.systems if kind.name in (arguments.system or [kind.name])]
        # The systems take turns, so that a slow spell of the machine falls on all of them.
        for repeat in range(arguments.repeats if row.repeated else 1):
            for kind in kinds:
                print(f"{row.name}: {kind.name}, trial {repeat + 1}", file=sys.stderr)
                for figure in run_trial(row, kind, arguments):
                    print(f"  {figure.name}: {figure.value:,.2f} {figure.unit}", file=sys.stderr)
                    samples.setdefault((row.name, figure.name, kind.name), []).append(figure)

    results = summarise(samples)
    setting = {**machine(), "scale": arguments.scale}
    print(", ".join(f"{key}: {value}" for key, value in setting.items()), end="\n\n")
    print(table(results))
    if verdicts := judge(results):
        print(f"\n{verdict_table(verdicts)}")
    if arguments.json:
        document = {**setting, "results": [dataclasses.asdict(result) for result in results],
                    "targets": [dataclasses.asdict(verdict) for verdict in verdicts]}
        arguments.json.write_text(json.dumps(document, indent=2) + "\n")
    if arguments.plots:
        draw(samples, results, arguments.plots)
    return 0
