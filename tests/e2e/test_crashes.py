"""Processes are killed during writes. What was acknowledged stays, and no block leaks."""

import shutil
import signal

import pytest

from harness import Background, Export, Site, pattern, wait_until, write_synced
from writers import FileWriter, VolumeWriter, Writer

VOLUME_BYTES = 32 << 20
KILLS = 4


def start_writers(site: Site, *settings: str) -> tuple[Writer, Writer, Export]:
    site.admin("volume", "create", "disk", VOLUME_BYTES)
    export = site.export("volume=disk", *settings)
    files, volume = FileWriter(site.mnt), VolumeWriter(export, VOLUME_BYTES)
    files.start()
    volume.start()
    return files, volume, export


def finish(site: Site, files: Writer, volume: Writer, export: Export) -> None:
    """Checks the data from cold caches, and then the store."""
    files.stop()
    volume.stop()
    export.stop()
    site.restart()
    export.start()
    files.verify()
    volume.verify()
    export.stop()
    site.assert_no_leak()
    site.assert_no_alarm()


def kill_and_recover(site: Site, victims: list[str], files: Writer, volume: Writer,
                     export: Export) -> None:
    for writer in (files, volume):
        writer.wait_for_syncs(3)
    if "nbdkit" in victims:
        export.process.send(signal.SIGKILL)
    site.kill(*(name for name in victims if name != "nbdkit"))
    if "fs" in victims:
        files.wait_until_broken()
    site.up()
    if "fs" in victims:
        files.verify()
        files.start()
    if "nbdkit" in victims:
        export.process.wait()
        volume.wait_until_broken()
        export.start()
        volume.verify()
        volume.start()
    # A writer whose own fileserver lived must carry on with no error.
    for writer in (files, volume):
        writer.wait_for_syncs(1)


@pytest.mark.parametrize("victims", ["storaged", "lhashd", "storaged+lhashd", "fs", "nbdkit",
                                     "storaged+fs+nbdkit", "lhashd+fs+nbdkit",
                                     "storaged+lhashd+fs+nbdkit"])
def test_kill_during_writes(site: Site, victims: str) -> None:
    running = start_writers(site)
    for _ in range(KILLS):
        kill_and_recover(site, victims.split("+"), *running)
    finish(site, *running)


@pytest.mark.parametrize("variant", ["tls", "sync-signing"])
def test_kill_during_writes_with(site: Site, variant: str) -> None:
    if variant == "tls":
        site.use_only_tcp()
    else:
        site.config("client").set("signing", "sync")
        site.restart()
    running = start_writers(site)
    for victims in ("storaged", "lhashd", "fs+nbdkit", "storaged+lhashd+fs+nbdkit"):
        kill_and_recover(site, victims.split("+"), *running)
    finish(site, *running)


@pytest.mark.parametrize("server", ["storaged", "lhashd"])
def test_clean_restart_under_load_gives_no_client_error(site: Site, server: str) -> None:
    files, volume, export = start_writers(site)
    for _ in range(KILLS):
        files.wait_for_syncs(2)
        volume.wait_for_syncs(2)
        assert site.process(server).stop() == 0
        site.up()
    files.wait_for_syncs(2)
    volume.wait_for_syncs(2)
    finish(site, files, volume, export)


def test_cold_read_rides_out_a_restart_of_storaged(site: Site) -> None:
    data = pattern("cold", 20 << 20)
    write_synced(site.mnt / "file", data)
    site.restart()
    with (site.mnt / "file").open("rb", buffering=0) as file:
        with site.paused("storaged"):
            reading = Background(file.readall)
            site.kill("storaged")
        site.up()
        assert reading.result() == data


def test_synced_data_survives_the_loss_of_its_fileserver(site: Site) -> None:
    site.config("lhashd").set("lease", "3s")
    site.restart()
    site.admin("volume", "create", "disk", VOLUME_BYTES)
    lost_profile = site.new_profile()
    mount = site.mount(profile=lost_profile)
    export = site.export("volume=disk", profile=lost_profile)
    write_synced(mount.path / "file", pattern("file", 3 << 20))
    with export.connect() as handle:
        handle.pwrite(pattern("disk", 3 << 20), 0)
        handle.flush()
        export.process.kill()
    mount.process.kill()
    shutil.rmtree(lost_profile)

    assert (site.mnt / "file").read_bytes() == pattern("file", 3 << 20)
    with site.export("volume=disk").connect() as handle:
        assert handle.pread(3 << 20, 0) == pattern("disk", 3 << 20)


def test_unsynced_write_is_committed_by_itself(site: Site) -> None:
    def commits() -> int:
        return int(site.status()["lhashd"]["commits"])

    write_synced(site.mnt / "file", b"first")
    before = commits()
    with (site.mnt / "file").open("r+b", buffering=0) as file:
        file.write(b"later")
    wait_until(lambda: commits() > before, "a commit")
    site.kill("storaged", "lhashd", "fs")
    site.up()
    assert (site.mnt / "file").read_bytes() == b"later"
