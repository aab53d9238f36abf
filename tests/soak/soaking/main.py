"""The command line, the schedule of kills, and the final checks."""

import argparse
import random
import resource
import sys
import time
from collections import Counter
from pathlib import Path

from harness import BUILT, Sandbox, Site, empty_directory
from harness.people import administrator, incidents
from vandal import assert_clean, report

from .gauges import Gauges, table
from .load import FILESERVERS, SERVERS, Load

# Who may be killed in each quarter of the run. So every process has one life of half the run, and
# sees its peers die in half of that.
QUARTERS = [(*SERVERS, *FILESERVERS), SERVERS, (), FILESERVERS]
MEAN_SECONDS_BETWEEN_KILLS = 6
SECONDS_BETWEEN_CHECKS = 20
MARGIN_SECONDS = 900


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tests/soak/run", description="Runs file and volume load with random kills, and then "
        "checks the data, fsck, an audit, and that memory and descriptors stayed flat.")
    parser.add_argument("--minutes", type=float, default=30, help="of load (default: 30)")
    parser.add_argument("--seed", type=int, default=1, help="of the load and kills (default: 1)")
    parser.add_argument("--rest", type=float, default=0.7, metavar="SECONDS",
                        help="each writer's mean pause between rounds (default: 0.7)")
    parser.add_argument("--directory", type=Path, default=Path("/var/tmp"),
                        help="where the site goes (default: /var/tmp)")
    arguments = parser.parse_args()
    if not 0.1 <= arguments.minutes < 1e5 or not 0 <= arguments.rest <= 10:
        parser.error("--minutes must be 0.1 or more, and --rest from 0 to 10")
    if not arguments.directory.is_dir():
        parser.error(f"{arguments.directory} is not a directory")
    if not BUILT.plugin.exists():
        parser.error(f"there is no {BUILT.plugin}; run tools/build first")
    return arguments


def soak(load: Load, gauges: Gauges, seconds: float, seed: int) -> Counter[str]:
    """Returns how often each process was killed."""
    choose = random.Random(seed)
    kills: Counter[str] = Counter()
    start = last_check = time.monotonic()
    while (elapsed := time.monotonic() - start) < seconds:
        mortal = QUARTERS[int(elapsed / seconds * len(QUARTERS))]
        if mortal and choose.random() < 1 / MEAN_SECONDS_BETWEEN_KILLS:
            count = 1 if choose.random() < 0.6 else choose.randint(2, len(mortal))
            victims = choose.sample(mortal, count)
            print(f"{elapsed:6.0f} s: killing {', '.join(victims)}", file=sys.stderr)
            load.kill_and_recover(victims)
            kills.update(victims)
        if time.monotonic() > last_check + SECONDS_BETWEEN_CHECKS:
            load.verify_and_swap()
            last_check = time.monotonic()
        for name in (*SERVERS, *FILESERVERS):
            gauges.sample(name, load.process(name).pid)
        time.sleep(1)
    return kills


def check_site(site: Site) -> None:
    admin = administrator(site)
    status = site.status()["lhashd"]
    assert status["last_prune"] and status["last_checkpoint"], status
    assert_clean(admin)
    audit = report(admin, "audit")
    assert audit["findings"] == [] and audit["lost_blocks"] == 0, audit
    # A killed storaged may have left a prune unanswered.
    for finding in report(admin, "dispute", "list")["findings"]:
        assert (finding["kind"], finding["state"]) == ("unresponsive", "mended"), finding
    assert incidents(site) == [], incidents(site)
    site.assert_no_alarm()
    mount = site.mount()
    empty_directory(mount.path)
    mount.unmount()
    site.assert_no_leak()


def main() -> int:
    arguments = parse_arguments()
    started = time.monotonic()
    sandbox = Sandbox(arguments.minutes * 60 + MARGIN_SECONDS, arguments.directory)
    gauges = Gauges()
    try:
        load = Load(sandbox, arguments.seed, arguments.rest)
        kills = soak(load, gauges, arguments.minutes * 60, arguments.seed)
        load.verify_cold_and_unmount()
        load.site.admin("prune")
        grants = load.site.status()["storaged"]["sequence"]
        print(table(gauges.trends()))
        check_site(load.site)
    except Exception:
        print(sandbox.logs(), file=sys.stderr)
        raise
    finally:
        problems = sandbox.close()
    if problems:
        raise SystemExit("\n".join(problems))

    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    cores = sum(one.ru_utime + one.ru_stime for one in used) / (time.monotonic() - started)
    print(f"seed {arguments.seed}, {arguments.minutes:g} minutes, {cores:.2f} cores: "
          f"{sum(writer.syncs for writer in load.writers)} acknowledged rounds, {grants} grants")
    print("kills:", ", ".join(f"{name} {count}" for name, count in sorted(kills.items())))
    print("The data, fsck and the audit are clean, and no block leaked.")
    return 0 if all(trend.is_flat() for trend in gauges.trends()) else 1


if __name__ == "__main__":
    sys.exit(main())
