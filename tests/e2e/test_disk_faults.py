"""A full or failing disk under each party: a clear error, no loss, no blame and no restart."""

import errno
import os
import shutil
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nbd
import pytest

from disks import Disk
from harness import Background, Sandbox, Site, pattern, sync_path, wait_until, write_synced
from harness.people import administrator, incidents
from vandal import assert_clean, report
from writers import FileWriter, VolumeWriter, Writer

MIB = 1 << 20
OLD = pattern("old", 3 * MIB)
DIRECTORIES = {"storaged": "storaged/data", "lhashd": "lhashd/state", "fileserver": "client",
               "all": ""}
COMPLAINTS = {"storaged": "storaged cannot write its store",
              "lhashd": "lhashd cannot write its state",
              "fileserver": "cannot write the local log"}
EVERY_FAULT = [(party, fault) for party in COMPLAINTS for fault in ("full", "writes", "syncs")]
WITHOUT_END = 1 << 30


def put_on_disk(site: Site, party: str, fault: str, **lhashd_settings: str) -> Disk:
    """Afterwards the site has the file "old", which no cache holds."""
    write_synced(site.mnt / "old", OLD)
    site.down()
    for key, value in lhashd_settings.items():
        site.config("lhashd").set(key.replace("_", "-"), value)
    for socket in (site.path / "run").glob("*.sock"):
        socket.unlink()
    disk = Disk(site.sandbox, site.path / DIRECTORIES[party], fault)
    site.up()
    return disk


def await_complaint(site: Site, party: str) -> str:
    def complaint() -> str:
        problems = site.status(status=None)["problems"]
        return next((text for text in problems if COMPLAINTS[party] in text), "")

    return wait_until(complaint, f"`safius status` to say that {party} is stuck")


def await_health(site: Site) -> None:
    wait_until(lambda: site.status(status=None)["healthy"], "the site to be healthy")


def retry(work: Callable[[], object]) -> None:
    def succeeds() -> bool:
        try:
            work()
        except (OSError, nbd.Error):
            return False
        return True

    wait_until(succeeds, "writes to work again")


def assert_nobody_blamed(site: Site) -> None:
    admin = administrator(site)
    admin.admin("prune")
    assert report(admin, "audit")["findings"] == []
    for finding in report(admin, "dispute", "list")["findings"]:
        assert (finding["kind"], finding["state"]) == ("unresponsive", "mended")
    assert incidents(site) == []
    assert_clean(admin)


class Load:
    """A writer of files and a writer of a volume."""

    def __init__(self, site: Site) -> None:
        self.site = site
        site.admin("volume", "create", "disk", 4 * MIB)
        self.export = site.export("volume=disk")
        self.files, self.volume = FileWriter(site.mnt), VolumeWriter(self.export, 4 * MIB)
        self.writers: list[Writer] = [self.files, self.volume]

    def start(self) -> None:
        for writer in self.writers:
            writer.start()
        for writer in self.writers:
            writer.wait_for_syncs(2)

    def await_errors(self) -> set[int]:
        with pytest.raises(OSError) as file_error:
            self.files.wait_for_syncs(WITHOUT_END)
        with pytest.raises(nbd.Error) as volume_error:
            self.volume.wait_for_syncs(WITHOUT_END)
        return {file_error.value.errno, volume_error.value.errnum}

    def flush(self) -> None:
        sync_path(self.site.mnt)
        with self.export.connect() as handle:
            handle.flush()

    def verify(self) -> None:
        for writer in self.writers:
            writer.verify()

    def resume(self) -> None:
        """Waits until the site is sound again, and then writes without an error."""
        retry(self.flush)
        await_health(self.site)
        self.verify()
        self.start()
        for writer in self.writers:
            writer.stop()

    def finish(self) -> None:
        """Checks the data from cold caches, and then the site."""
        self.export.stop()
        self.site.restart()
        self.export.start()
        self.verify()
        self.export.stop()
        assert (self.site.mnt / "old").read_bytes() == OLD
        assert_nobody_blamed(self.site)
        self.site.assert_no_leak()
        self.site.assert_no_alarm()


@pytest.mark.parametrize("party, fault", EVERY_FAULT)
def test_work_fails_clearly_and_resumes_by_itself(site: Site, party: str, fault: str) -> None:
    # A stuck lhashd takes no mount back, so no lease may lapse on a slow machine.
    disk = put_on_disk(site, party, fault, prune_interval="500ms", checkpoint_interval="500ms",
                       lease="5m" if party == "lhashd" else "15s")
    load = Load(site)
    processes = [site.process(name) for name in ("storaged", "lhashd", "fs")]
    load.start()
    with disk.faulty():
        is_told_full = fault == "full" and party != "lhashd"
        assert load.await_errors() == {errno.ENOSPC if is_told_full else errno.EIO}
        complaint = await_complaint(site, party)
        assert "make room in" in complaint
        assert disk.cause in complaint or (party, fault) == ("storaged", "full")
        log = "fs" if party == "fileserver" else party
        wait_until(lambda: COMPLAINTS[party] in site.log(log), "a line in the log")
        assert (site.mnt / "old").read_bytes() == OLD
    load.resume()
    assert all(process.running() for process in [*processes, load.export.process])
    load.finish()


@pytest.mark.parametrize("party, fault", [(party, "syncs") for party in COMPLAINTS] +
                         [("lhashd", "full")])
def test_a_crash_during_the_fault_loses_nothing(site: Site, party: str, fault: str) -> None:
    disk = put_on_disk(site, party, fault)
    load = Load(site)
    load.start()
    with disk.faulty():
        load.await_errors()
        load.export.process.send(signal.SIGKILL)
        site.kill("storaged", "lhashd", "fs")
        load.export.process.wait()
        assert disk.cause in site.safius("up", site.path, status=1).stderr
    site.up()
    load.export.start()
    load.resume()
    load.finish()


def test_one_full_disk_under_everything(site: Site) -> None:
    """The logs cannot be written either."""
    disk = put_on_disk(site, "all", "full", lease="5m")
    load = Load(site)
    load.start()
    with disk.faulty():
        assert load.await_errors() <= {errno.ENOSPC, errno.EIO}
        await_complaint(site, "storaged")
        assert (site.mnt / "old").read_bytes() == OLD
    load.resume()
    load.finish()


def test_a_stuck_storaged_costs_no_lock_and_no_finding(site: Site) -> None:
    disk = put_on_disk(site, "storaged", "writes", recall_timeout="15s", prune_interval="1s",
                       checkpoint_interval="0")
    other = site.mount()
    write_synced(site.mnt / "file", b"first")
    with (site.mnt / "file").open("r+b", buffering=0) as file:
        with disk.faulty():
            file.write(b"later")
            with pytest.raises(OSError):
                os.fsync(file.fileno())
            reading = Background((other.path / "file").read_bytes)
            with pytest.raises(TimeoutError):
                reading.result(timeout=22)
            site.admin("prune", status=None)
            assert disk.cause in await_complaint(site, "storaged")
            assert report(administrator(site), "dispute", "list")["findings"] == []
        assert reading.result() == b"later"
        os.fsync(file.fileno())
    assert incidents(site) == []


def test_a_stuck_fileserver_gives_way_with_its_reason_on_record(site: Site) -> None:
    other = site.mount(profile=site.new_profile())
    other.unmount()
    disk = put_on_disk(site, "fileserver", "writes", lease="4s", recall_timeout="1s")
    other.start()
    write_synced(site.mnt / "file", b"first")
    earlier = incidents(site)
    with (site.mnt / "file").open("r+b", buffering=0) as file, disk.faulty():
        file.write(b"later")
        with pytest.raises(OSError):
            os.fsync(file.fileno())
        await_complaint(site, "fileserver")
        assert (other.path / "file").read_bytes() == b"first"
    # There is none if its lease lapsed first.
    for incident in incidents(site):
        assert incident in earlier or "could not write its local log" in incident["what"]
    retry(lambda: write_synced(site.mnt / "new", b"new"))
    assert (other.path / "new").read_bytes() == b"new"
    await_health(site)


def test_failing_reads_convict_nobody(site: Site) -> None:
    disk = put_on_disk(site, "storaged", "reads", checkpoint_interval="0")
    with (site.mnt / "old").open("rb", buffering=0) as file:
        with disk.faulty():
            with pytest.raises(OSError) as raised:
                file.readall()
            assert raised.value.errno == errno.EIO
            site.admin("audit", status=None)
        assert os.pread(file.fileno(), len(OLD), 0) == OLD
    await_health(site)
    assert_nobody_blamed(site)


def flip_bits(path: Path) -> None:
    data = bytearray(path.read_bytes())
    for offset in range(len(data) // 10, len(data) * 3 // 4, 97):
        data[offset] ^= 1
    path.write_bytes(data)


def on_files(names: str, damage: Callable[[Path], object]) -> Callable[[Path], None]:
    def apply(index: Path) -> None:
        paths = list(index.glob(names))
        assert paths
        for path in paths:
            damage(path)

    return apply


INDEX_DAMAGE: dict[str, Callable[[Path], Any]] = {
    "deleted": shutil.rmtree,
    "garbage everywhere": on_files("*", lambda path: path.write_bytes(pattern(path.name, 5000))),
    "emptied files": on_files("*", lambda path: path.write_bytes(b"")),
    "no CURRENT": on_files("CURRENT", Path.unlink),
    "flipped manifest": on_files("MANIFEST-??????", flip_bits),
    "flipped tables": on_files("*.ldb", flip_bits),
    "short tables": on_files("*.ldb", lambda path: os.truncate(path, path.stat().st_size // 2)),
    "no tables": on_files("*.ldb", Path.unlink),
}


def test_an_index_with_any_damage_is_rebuilt(sandbox: Sandbox) -> None:
    site = Site(sandbox).up()
    for number, (name, damage) in enumerate(INDEX_DAMAGE.items()):
        write_synced(site.mnt / name, pattern(name, 300_000))
        if number % 2:
            site.admin("prune")
        site.restart()  # turns the index's log into a table
        rebuilds = site.log("storaged").count("rebuilding the index")
        site.kill("storaged", "lhashd", "fs")
        damage(site.data / "index")
        site.up()
        for earlier in list(INDEX_DAMAGE)[:number + 1]:
            assert (site.mnt / earlier).read_bytes() == pattern(earlier, 300_000), name
        assert site.log("storaged").count("rebuilding the index") > rebuilds, name
    assert_nobody_blamed(site)
    site.assert_no_leak()
