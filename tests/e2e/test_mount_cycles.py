"""Mounts come and go in any order, and are killed as they go. Nothing needs repair."""

import random
import signal

import pytest

from harness import Background, Site, is_mounted, pattern, wait_until, write_synced
from harness.people import add_user, administrator, incidents
from vandal import assert_clean, report


def assert_untroubled(site: Site) -> None:
    assert_clean(administrator(site))
    assert report(administrator(site), "audit")["findings"] == []
    assert incidents(site) == []
    site.assert_no_alarm()


def test_fileservers_mount_and_unmount_in_any_order(servers: Site) -> None:
    choose = random.Random(1)
    profiles = [servers.profile, servers.profile, servers.new_profile(),
                add_user(servers, "bob", "write").profile]
    mounts = [servers.mount(profile=profile) for profile in profiles]
    for step in range(40):
        mount = choose.choice(mounts)
        if not mount.process.running():
            mount.start()
        with (mount.path / "steps").open("a") as steps:
            steps.write(f"{step}\n")
        assert (mount.path / "steps").read_text().split() == [str(n) for n in range(step + 1)]
        if choose.random() < 0.6:
            mount.unmount()
        if step % 10 == 4:
            servers.admin("prune")
        elif step % 10 == 9:
            servers.restart()
    assert_untroubled(servers)


@pytest.mark.parametrize("moment", ["committing", "signing off"])
def test_kills_during_an_unmount(servers: Site, moment: str) -> None:
    def stored_bytes() -> int:
        return sum(pack.st_size for pack in servers.pack_stats())

    mount = servers.mount("-o", "commit-interval=1h")
    for victims in (["fs"], ["storaged"], ["lhashd"], ["fs", "storaged", "lhashd"]):
        name = "+".join(victims)
        write_synced(mount.path / "replaced", pattern(name, 2_000_000))
        write_synced(mount.path / name, pattern(name, 200_000))
        (mount.path / "replaced").write_bytes(name.encode())
        lhashd = servers.process("lhashd")
        if moment == "committing":
            lhashd.send(signal.SIGSTOP)
        before = stored_bytes()
        unmounting = Background(lambda: servers.safius("unmount", mount.path, status=None))
        if moment == "committing":
            wait_until(lambda: stored_bytes() != before or unmounting.done(), "the last commit")
        else:
            while is_mounted(mount.path) and not unmounting.done():
                pass  # Signing off takes a few milliseconds.
        if "fs" in victims:
            mount.process.kill()
        servers.kill(*(victim for victim in victims if victim != "fs"))
        lhashd.send(signal.SIGCONT)
        servers.up()

        unmounting.result()
        if is_mounted(mount.path) and mount.process.running():
            mount.unmount()  # The servers were away for too long.
        is_committed = mount.process.wait() == 0 or moment == "signing off"
        mount.start()
        assert (mount.path / name).read_bytes() == pattern(name, 200_000)
        allowed = [name.encode()] + ([] if is_committed else [pattern(name, 2_000_000)])
        assert (mount.path / "replaced").read_bytes() in allowed
    mount.unmount()
    assert_untroubled(servers)
