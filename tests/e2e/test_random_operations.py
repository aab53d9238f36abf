"""Random calls give the same results, errors and final tree as on ext4."""

import os

import pytest

from harness import Site, run
from random_operations import Comparison, snapshot

SEEDS = [int(seed) for seed in os.environ.get("SAFIUS_SEEDS", "1 2").split()]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mount_count, steps", [(1, 2500), (2, 1500)])
def test_random_calls_match_ext4(site: Site, mount_count: int, steps: int, seed: int) -> None:
    image = site.sandbox.path / "reference.ext4"
    run("mkfs.ext4", "-q", "-b", "4096", image, "1G")
    reference = site.sandbox.mount("-o", "loop,nosuid", image)
    (reference / "lost+found").rmdir()
    mounts = [site.mnt, *(site.mount().path for _ in range(mount_count - 1))]

    comparison = Comparison(seed, reference, mounts)
    try:
        for step in range(1, steps + 1):
            comparison.step()
            if step % 500 == 0:
                for mount in mounts:
                    assert snapshot(mount) == snapshot(reference)
    except BaseException:
        print(f"SAFIUS_SEEDS={seed} repeats this. The last calls, with ext4's results:",
              *comparison.trace[-40:], sep="\n")
        raise
    finally:
        comparison.close_all()

    for call in ("open", "mkdir", "link", "unlink", "rename", "pwrite", "pread", "setxattr"):
        assert comparison.successes[call] > 0 and comparison.failures[call] > 0, call
    for mount in mounts[1:]:
        site.safius("unmount", mount)
    site.restart()
    assert snapshot(site.mnt) == snapshot(reference), f"seed {seed}"
    site.assert_no_leak()
    site.assert_no_alarm()
