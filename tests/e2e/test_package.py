"""The Debian package, installed in a root that has nothing else."""

import os
import re
import shutil

import nbd
import pytest

from accounts import RECORD_BYTES, blocks_in, flip
from harness import SOURCE, Sandbox, assert_same_tree, is_mounted, pattern, run, write_synced
from harness.clean_root import CleanRoot, Units, built
from harness.images import assert_no_trace_of_this_machine

GUIDE = (SOURCE / "docs" / "operations.md").read_text()
UNITS = ["safius-storaged", "safius-lhashd", "safius-mount@a", "safius-export@a", "safius-attach@a"]


@pytest.fixture
def root(sandbox: Sandbox) -> CleanRoot:
    return CleanRoot(sandbox)


def follow_guide(root: CleanRoot, units: Units, heading: str) -> str:
    """Runs the `sh` blocks from a heading to the next one, with all the hosts in one."""
    (section,) = re.findall(rf"^#+ {heading}\n(.*?)^#", GUIDE, re.M | re.S)
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", section, re.M | re.S)).splitlines()
    assert lines
    exports = "".join(re.findall(r"^export .*\n", GUIDE, re.M))
    output = ""
    for line in lines:
        if line.startswith("systemctl "):
            units.systemctl(line)
        else:
            status = int(line.partition("# exits with ")[2] or 0)
            output += root.sh(exports + line, status).stdout
    return output


def test_lintian_and_the_checksum_accept_it() -> None:
    package = built("safius_*.deb")
    run("lintian", "--allow-root", "--fail-on", "error,warning", package)
    listed = (package.parent / "SHA256SUMS").read_text()
    assert run("sha256sum", package.name, cwd=package.parent).stdout in listed


def test_it_holds_no_trace_of_this_machine(sandbox: Sandbox) -> None:
    files = sandbox.directory("files")
    run("dpkg-deb", "--raw-extract", built("safius_*.deb"), files)
    run("gunzip", *(path for path in files.rglob("*.gz") if not path.is_symlink()))
    assert_no_trace_of_this_machine(files)


def test_units_are_valid_and_confined(root: CleanRoot) -> None:
    for unit in UNITS:
        done = root.sh(f"systemd-analyze verify --man=no {unit}.service")
        assert "safius" not in done.stdout + done.stderr, unit
        # On a scale to 100, where a unit with no confinement has 96.
        most = 50 if "mount" in unit else 40 if "@" in unit else 25
        root.sh(f"systemd-analyze security --offline=yes --threshold={most} {unit}.service")

    assert not list((root / "etc/systemd/system").rglob("safius*")), "installing enables nothing"
    refusal = root.sh("safius-lhashd --config /etc/safius/lhashd.conf", status=2).stderr
    assert re.search(r"/etc/safius/lhashd.conf, line \d+: .*safius-admin init", refusal)
    assert (root / "usr/share/man/man1/safius.1.gz").exists()
    assert (root / "usr/share/bash-completion/completions/safius-admin").exists()


def test_the_operators_guide(root: CleanRoot) -> None:
    (root / "etc/hosts").write_text("127.0.0.1 store.example locks.example\n")
    mount = root / "srv/safius/main"
    units = Units(root)
    follow_guide(root, units, "From nothing to three hosts")
    follow_guide(root, units, "Volumes")
    assert follow_guide(root, units, "More fileservers").endswith("hello\n")

    def connect() -> nbd.NBD:
        handle = nbd.NBD()
        handle.connect_unix(str(root / "run/safius/exports/guest/nbd.sock"))
        return handle

    # Neither is synced: stopping the units must commit them.
    run("cp", "--archive", SOURCE / "docs", mount / "docs")
    handle = connect()
    handle.pwrite(pattern("guest", 1 << 20), 4097)
    handle.shutdown()
    follow_guide(root, units, "Backup")

    units.systemctl("systemctl start safius-lhashd safius-storaged safius-mount@main")
    shutil.rmtree(mount / "docs")
    for unit in ("mount@main", "lhashd", "storaged"):
        units.systemctl(f"systemctl stop safius-{unit}")
    follow_guide(root, units, "Restoring")

    with (root / "etc/safius/storaged.conf").open("a") as settings:
        settings.write("capacity = 1T\n")
    root.install()
    follow_guide(root, units, "Upgrade")
    assert "1T" in (root / "etc/safius/storaged.conf").read_text()
    assert_same_tree(SOURCE / "docs", mount / "docs")
    handle = connect()
    assert handle.pread(1 << 20, 4097) == pattern("guest", 1 << 20)
    handle.shutdown()
    for log in root.sandbox.path.glob("safius-mount*.log"):
        assert " error: " not in log.read_text()
    root.sh("setpriv --reuid=safius --regid=safius --clear-groups ls /var/lib/safius/profiles",
            status=2)

    write_synced(mount / "victim", pattern("victim", 4 * RECORD_BYTES))
    block = blocks_in(sorted((root / "var/lib/safius/storaged").rglob("*.pack")))[-1]
    flip(block.pack, block.offset)
    output = follow_guide(root, units, "A dispute")
    assert re.search(r": bytes \d+-\d+", output) and block.address in output
    (mount / "victim").unlink()

    root.sh("safius-admin gc -p /var/lib/safius/profiles/default")
    for unit in ("*@*", "lhashd"):
        units.systemctl(f"systemctl stop safius-{unit}")
    shutil.rmtree(root / "var/lib/safius/lhashd/state")
    assert "The store reaches grant" in follow_guide(root, units, "A lost lhashd")
    assert_same_tree(SOURCE / "docs", mount / "docs")

    for unit in ("*@*", "lhashd", "storaged"):
        units.systemctl(f"systemctl stop safius-{unit}")
    root.sh("dpkg --purge safius")
    assert not (root / "usr/bin/safius").exists()
    assert (root / "var/lib/safius/lhashd/lhashd.key").exists()


def test_an_fstab_line_mounts_with_no_environment(root: CleanRoot) -> None:
    manual = (SOURCE / "docs" / "package.md").read_text()
    (line,) = re.findall(r"^\S+ +/data +safius .*\n", manual, re.M)
    assert "nofail,_netdev,noauto,x-systemd.automount" in line
    (root / "etc/fstab").write_text(line)
    root.sh("mkdir /data /run/units; safius up /site --no-mount\n"
            "echo 'commit-interval = 1h' >> /site/client/profile.conf\n"
            "ln -s /site/client /var/lib/safius/profiles/default\n"
            "/lib/systemd/system-generators/systemd-fstab-generator /run/units{,,}")
    assert (root / "run/units/remote-fs.target.wants/data.automount").is_symlink()
    root.sandbox.watch_logs(root / "site/run")

    root.sh("setsid --wait env --ignore-environment /usr/bin/mount /data <&-")
    assert os.getxattr(root / "data", "system.safius.process")
    (root / "data/file").write_text("never synced")
    commits = "safius status -p /site/client --json | grep -o '\"commits\": *[0-9]*'"
    before = root.sh(commits).stdout
    root.sh("env --ignore-environment /usr/bin/umount /data")
    assert root.sh(commits).stdout != before, "umount returns after the commit"
    assert not is_mounted(root / "data")
    assert root.sh("mount /data; cat /data/file; umount --lazy /data").stdout == "never synced"
