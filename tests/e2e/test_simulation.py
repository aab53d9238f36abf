"""The servers and the volume manager on a simulated disk, network and clock; see tests/sim/."""

import runpy

import pytest

from harness import BUILD, SOURCE, run

pytestmark = pytest.mark.timeout(1800)

SIMULATION = BUILD / "tests" / "safius-sim"
SEEDS = 300
# A run of this many seeds that met none of one kind would show too little.
EVENTS = [
    "network: a message is delayed", "network: a message is dropped", "network: a message is cut",
    "network: a message is repeated", "disk: an unsynced write is lost",
    "disk: an unsynced write is torn", "disk: a read fails", "disk: a write fails",
    "disk: a sync fails", "disk: a write finds no room", "faults: a kill", "faults: a pause",
    "faults: a partition", "faults: a power cut", "faults: every host loses power",
    "faults: another crash is set for the recovery", "faults: storaged's index is lost",
    "faults: a fileserver is lost with its log", "chores: a prune", "chores: a checkpoint",
    "chores: a compaction returns space", "chores: a key rotation", "chores: a revocation",
    "traitors: a loss is proved", "traitors: a rogue is refused",
    "traitors: storaged gives an old reply", "verdicts: lost-block", "verdicts: rollback",
    "verdicts: false-claim", "model: an uncommitted change is lost",
    "model: a snapshot is read whole", "model: work resumes", "model: no block has leaked",
]


def simulate(*options: object) -> dict[str, int]:
    """The tallies. A failure shows the options that replay it."""
    lines = run(SIMULATION, *options).stdout.splitlines()
    return {event: int(count) for count, event in (line.split(maxsplit=1) for line in lines)}


def test_promises_hold_under_seeded_faults() -> None:
    tallies = simulate("--seeds", SEEDS)
    assert tallies["runs passed"] == SEEDS
    assert [event for event in EVENTS if event not in tallies] == []


@pytest.mark.parametrize(
    "operation", ["commit", "prune", "checkpoint", "compaction", "snapshot", "rotation"])
def test_power_goes_at_every_step_of(operation: str) -> None:
    tallies = simulate("--power-cuts", operation)
    # A rotation has the fewest: two synced writes, of four steps each.
    assert tallies["cuts: a step of a disk"] >= 8
    assert tallies["cuts: the power goes"] == 4 * tallies["cuts: a step of a disk"]
    assert tallies["model: no block has leaked"] == tallies["cuts: the power goes"] + 1


def test_a_seed_replays_alone_as_it_ran_among_others() -> None:
    def trace(*options: object) -> str:
        return run(SIMULATION, "--trace", *options).stdout.rpartition(" course ")[0]

    together = trace("--seeds", 8)
    alone = [trace("--seed", seed) for seed in range(1, 9)]
    assert len(set(alone)) == 8
    assert [seed for seed, each in enumerate(alone, 1) if each not in together] == []


def test_every_planted_bug_still_has_its_place() -> None:
    bugs = runpy.run_path(str(SOURCE / "tests" / "sim" / "planted_bugs.py"))["BUGS"]
    assert len(bugs) >= 10
    assert [bug.name for bug in bugs for text in bug.edits
            if (SOURCE / bug.file).read_text().count(text) != 1] == []
