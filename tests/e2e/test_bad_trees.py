"""A writer makes a dangling or malformed tree. The proof names it, and no honest writer alone."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from harness import Sandbox, Site, pattern, run, wait_until, write_synced
from harness.people import Party, add_user, administrator, saved
from rogue import EXCLUSIVE, Rogue
from vandal import VANDAL, blocks_of, report, vandalise

FILE = "main:/file"
EVERYONE = ["admin", "honest", "liar"]


class Scene:
    """Three writers of `main`, on a site that prunes only when it is told to."""

    def __init__(self, sandbox: Sandbox) -> None:
        self.site = Site(sandbox, mounted=False).up()
        for setting in ("prune-interval", "checkpoint-interval"):
            self.site.config("lhashd").set(setting, "0")
        self.site.restart()
        self.site.mount().unmount()  # makes `main`
        self.admin = administrator(self.site)
        self.honest = add_user(self.site, "honest", "write")
        self.liar = add_user(self.site, "liar", "write")

    def write(self, user: Party, name: str = "file") -> None:
        """The file has a node over each of its two records."""
        mount = user.mount()
        write_synced(mount.path / name, pattern(name, 20_000))
        with (mount.path / name).open("r+b") as file:
            file.seek(1 << 30)
            file.write(b"far")
        mount.unmount()

    def free(self, kind: str, step: str = "free", inode: str = FILE) -> None:
        block = blocks_of(self.liar, inode, kind)[-1]
        vandalise(self.liar, step, inode, block["address"], block["size"])

    def dispute(self, inode: object = FILE, asker: Party | None = None, status: int = 3) -> Any:
        return report(asker or self.admin, "dispute", "tree", inode, "--proofs",
                      self.site.sandbox.new_path("proofs"), status=status)

    def assert_guilty(self, names: list[str], inode: object = FILE,
                      asker: Party | None = None) -> None:
        [finding] = self.dispute(inode, asker)["findings"]
        proof = Path(finding["proof"])
        keys = saved(self.site, self.site.admin("keys"))
        verdict = json.loads(run(*self.site.programs.command("safius-admin"), "verify", "--keys",
                                 keys, proof, "--json").stdout)
        assert (verdict["verdict"], sorted(verdict["guilty"])) == ("bad-tree", names)
        assert verdict["one_of"] == (len(names) > 1)
        assert int(run(VANDAL, "tamper", keys, proof).stdout) > 500


@pytest.fixture
def scene(sandbox: Sandbox) -> Scene:
    return Scene(sandbox)


def commits(step: str) -> Callable[[Scene], object]:
    return lambda scene: vandalise(scene.liar, step, FILE)


def hides_behind_an_honest_commit(scene: Scene) -> None:
    vandalise(scene.liar, "dangle", FILE)
    mount = scene.honest.mount()
    (mount.path / "file").chmod(0o600)
    mount.unmount()


# Who makes the file, what the liar does to it, and who is named while the evidence is whole.
OFFENCES: dict[str, tuple[str, Callable[[Scene], object], list[str]]] = {
    "own-pointer": ("liar", commits("dangle"), ["liar"]),
    "own-node": ("liar", commits("bad-node"), ["liar"]),
    "own-free": ("liar", lambda scene: scene.free("record"), ["liar"]),
    "inode-block": ("honest", commits("bad-inode"), ["liar"]),
    "free-of-record": ("honest", lambda scene: scene.free("record"), ["liar"]),
    "free-of-node": ("honest", lambda scene: scene.free("node"), ["liar"]),
    "free-of-inode": ("honest", lambda scene: scene.free("inode"), ["liar"]),
    "node": ("honest", commits("bad-node"), ["honest", "liar"]),
    "kept-pointer": ("honest", hides_behind_an_honest_commit, ["honest", "liar"]),
    # A repair's free is honest if the file's writer points at the block afterwards.
    "repair": ("honest", lambda scene: scene.free("record", "free-as-repair"), ["honest", "liar"]),
}


@pytest.mark.parametrize("offence", OFFENCES)
def test_verdict_before_and_after_pruning(scene: Scene, offence: str) -> None:
    maker, misbehave, guilty = OFFENCES[offence]
    scene.site.admin("prune")
    scene.write(getattr(scene, maker))
    misbehave(scene)
    scene.site.admin("fsck", status=3)  # which must leave the evidence alone
    scene.assert_guilty(guilty)
    scene.site.admin("prune")
    scene.assert_guilty(EVERYONE, asker=scene.honest)


def test_a_free_under_the_seal_does_not_convict_the_committer(scene: Scene) -> None:
    """The liar frees a block between its store and its commit, and a prune hides that."""
    mount = scene.honest.mount("-o", "commit-interval=1h")
    with (mount.path / "file").open("wb", buffering=0) as file:
        file.write(pattern("file", 1 << 20))
        number = (mount.path / "file").stat().st_ino
        store = wait_for_store(scene, number)
        rogue = Rogue(scene.liar)
        rogue.do("free", number, store["address"], store["size"], 0, store["filegroup"])
        rogue.stop()
        scene.site.admin("prune")
    mount.unmount()
    scene.assert_guilty(EVERYONE)


def wait_for_store(scene: Scene, inode: int) -> Any:
    sequence = 1

    def next_store() -> Any:
        nonlocal sequence
        while (shown := scene.site.admin("inspect", "grant", sequence, "--json",
                                         status=None)).returncode == 0:
            sequence += 1
            for operation in json.loads(shown.stdout).get("operations", []):
                if operation["inode"] == inode:
                    return operation
        return None

    return wait_until(next_store, "the file's first store")


def test_writers_of_the_share_that_a_file_left_are_named_too(scene: Scene) -> None:
    scene.write(scene.honest)
    scene.free("record")
    mount = scene.honest.mount()
    scene.honest.safius("share", "create", "private", mount.path / "file")
    mount.unmount()
    scene.site.admin("prune")
    scene.assert_guilty(EVERYONE, "private:", scene.honest)
    assert report(scene.liar, "dispute", "list")["findings"] == []


def test_a_sound_tree_and_a_box_that_does_not_open_give_no_proof(scene: Scene) -> None:
    scene.write(scene.honest)
    ruling = scene.dispute(status=0)
    assert (ruling["damaged"], ruling["findings"]) == (False, [])

    rogue = Rogue(scene.liar)
    idata = rogue.lock(ruling["inode"], EXCLUSIVE)
    rogue.do("store", ruling["inode"], idata.filegroup)
    rogue.do("replace", ruling["inode"], *idata)
    ruling = scene.dispute()
    assert ruling["findings"] == [] and "filegroup's key" in ruling["explanation"]
    assert "--proofs" in scene.site.admin("dispute", "tree", FILE, status=2).stderr


def test_no_writer_answers_for_an_inode_from_before_a_recovery(scene: Scene) -> None:
    site = scene.site
    scene.write(scene.liar)
    site.admin("snapshot", "create", "checkpointed")
    site.down()
    shutil.rmtree(site.path / "lhashd" / "state")
    run(*site.programs.command("safius-admin"), "recover", "--config",
        site.path / "lhashd" / "lhashd.conf")
    site.up()
    scene.write(scene.liar, "newer")
    for inode in (FILE, "main:/newer"):
        vandalise(scene.liar, "dangle", inode)
    ruling = scene.dispute()
    assert ruling["findings"] == [] and "no writer is blamed" in ruling["explanation"]
    scene.assert_guilty(["liar"], "main:/newer")
