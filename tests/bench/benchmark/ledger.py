"""The rows about evidence, pruning and audits. Sizes are for a scale of 1."""

import json
import statistics

from harness import BUILD, Site, run

from .rows import command_ms, read_file, row, write_file
from .systems import SafiusFiles
from .trial import GIB, MIB, Trial

BLOCKS_BETWEEN_PRUNES = 1_000_000


def still_site(trial: Trial, kind: type[SafiusFiles]) -> Site:
    """Not mounted, and with nothing on a schedule."""
    site = kind(trial.sandbox).site
    site.config("lhashd").set("prune-interval", 0)
    site.config("lhashd").set("checkpoint-interval", 0)
    site.mounted = False
    site.set_lease("10m")
    return site


def store_blocks(site: Site, job: str, count: int) -> None:
    run(BUILD / "tests" / "safius-bench-blocks", site.profile, job, count)


def filled_site(trial: Trial, kind: type[SafiusFiles], blocks: int) -> Site:
    site = still_site(trial, kind)
    for done in range(0, blocks, BLOCKS_BETWEEN_PRUNES):
        store_blocks(site, "fill", min(blocks - done, BLOCKS_BETWEEN_PRUNES))
        site.admin("prune")
    return site


def lhashd_disk_bytes(site: Site) -> int:
    """All its files, after a restart."""
    site.restart()
    site.down()
    return sum(path.stat().st_size for path in (site.path / "lhashd").rglob("*") if path.is_file())


@row([SafiusFiles], repeated=False)
def evidence_growth(trial: Trial, kind: type[SafiusFiles]) -> None:
    """the evidence after 1,000 and 1,000,000 stores and frees of eight blocks, and a prune"""
    sizes = []
    for name, count in [("few", 1000), ("many", 1_000_000)]:
        site = still_site(trial, kind)
        store_blocks(site, "churn", trial.scaled_count(count))
        pruned = json.loads(site.admin("prune", "--json").stdout)
        sizes.append(pruned["bytes_after"] + site.status()["storaged"]["evidence_bytes"])
        trial.note(f"{name}: at lhashd before", "bytes", pruned["bytes_before"])
        trial.note(f"{name}: at both servers after", "bytes", sizes[-1])
        trial.note(f"{name}: lhashd's files after", "bytes", lhashd_disk_bytes(site))
    trial.note("growth in evidence", "times", sizes[1] / sizes[0], 1)


@row([SafiusFiles], repeated=False)
def ledger_size(trial: Trial, kind: type[SafiusFiles]) -> None:
    """lhashd's bytes on disk for each of 1,000,000 live blocks"""
    blocks = trial.scaled_count(1_000_000)
    trial.note("for each block", "bytes",
               lhashd_disk_bytes(filled_site(trial, kind, blocks)) / blocks, 150)


@row([SafiusFiles], repeated=False)
def prune_cost(trial: Trial, kind: type[SafiusFiles]) -> None:
    """a prune after 1,000 stores, among 1,000,000 blocks and among 10,000,000"""
    counts = [trial.scaled_count(count) for count in (1_000_000, 10_000_000)]
    sites = [filled_site(trial, kind, count) for count in counts]

    def prune_ms(site: Site) -> float:
        store_blocks(site, "fill", 1000)
        return command_ms(site, "safius-admin", "prune")

    rounds = [[prune_ms(site) for site in sites] for _ in range(trial.scaled_count(31))]
    costs = [statistics.median(side) for side in zip(*rounds)]
    for count, cost in zip(counts, costs):
        trial.note(f"among {count:,}", "ms", cost)
    trial.note("growth in cost", "times", costs[1] / costs[0], 2)


@row([SafiusFiles])
def audit(trial: Trial, kind: type[SafiusFiles]) -> None:
    """a full audit of a file of 1 GiB, against reading it through the mount"""
    size = trial.scaled_bytes(GIB)
    system = kind(trial.sandbox)
    write_file(system.path / "file", size)
    for name, restart in [("cold", system.restart_cold), ("warm", system.site.restart)]:
        restart()
        with trial.rate(system, f"{name} read", "MiB/s", size / MIB) as reading:
            read_file(system.path / "file")
        restart()
        with trial.rate(system, f"{name} audit", "MiB/s", size / MIB) as auditing:
            command_ms(system.site, "safius-admin", "audit")
        trial.note(f"{name}: audit's time over the read's", "times",
                   reading.value / auditing.value, 1)
