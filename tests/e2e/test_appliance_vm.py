"""The built VM, booted from its own boot loader, with Debian's kernel, nbd driver and NFS."""

import dataclasses
import hashlib
import json
import re
from pathlib import Path

import pytest

from harness import BUILT, SOURCE, Config, Sandbox, Site, pattern, run, spawn, wait_until
from harness.images import as_windows_saves
from harness.vm import HOST_ADDRESS, VM_ADDRESS, Vm

pytestmark = pytest.mark.timeout(3000)

MIB = 1 << 20
UEFI = ("-bios", "/usr/share/ovmf/OVMF.fd")
# It has links, and files of many sizes. Every boot of the image has the same one.
TREE = "/usr/lib/systemd"


def allocated_bytes(vm: Vm) -> int:
    listed = json.loads(vm.shell("safius-admin volume list --json").stdout)
    return int(listed["volumes"][0]["allocated_bytes"])


def assert_sound(vm: Vm) -> None:
    assert vm.shell("""safius-appliance health
                       systemctl list-units --failed --no-legend""").stdout == "healthy\n"
    assert not re.search("Out of memory|I/O error, dev (nbd|vd)|internal error|code=dumped",
                         vm.shell("journalctl -b -p warning").stdout)


def digest_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def test_ext4_and_nfs_survive_a_power_cut_and_a_new_image(sandbox: Sandbox) -> None:
    vm = Vm(sandbox)
    settings = vm.settings("role = all", "volume = disk 1 GiB  # made at the first boot",
                           "nfs = 127.0.0.1 no_root_squash")
    vm.boot(vm.config_drive({"safius.conf": as_windows_saves(settings)}))
    vm.await_status()
    assert vm.shell("ps -o user= -C safius-storaged,safius-lhashd").stdout.split() == ["safius"] * 2
    assert "192.0.2" not in vm.shell("ss -Hltn").stdout
    assert vm.shell("ss -Hltn 'sport = 7401'").stdout.split()[3] == "127.0.0.1:7401"
    mount_both = """mkdir /mnt/disk /mnt/nfs
                    mount /dev/nbd0 /mnt/disk
                    mount -t nfs4 127.0.0.1:/ /mnt/nfs"""
    vm.shell(f"""mkfs.ext4 -q /dev/nbd0
                 {mount_both}
                 cp -a {TREE} /mnt/disk/tree
                 head -c 32M /dev/urandom >/mnt/disk/junk
                 sync -f /mnt/disk""")
    before = allocated_bytes(vm)
    vm.shell("rm /mnt/disk/junk; sync -f /mnt/disk; fstrim /mnt/disk; sync /dev/nbd0")
    assert allocated_bytes(vm) <= before - 30 * MIB
    vm.shell(f"""cp -a /etc/ssh /mnt/nfs/ssh
                 diff -r /etc/ssh /srv/safius/main/ssh
                 dd if=/usr/bin/bash of=/mnt/nfs/bash bs=1M conv=fsync
                 cp -a {TREE} /mnt/disk/unsynced""")
    assert_sound(vm)
    vm.cut_power()

    # No config drive: the data disk has the settings, and the SSH host key.
    vm.boot()
    vm.await_status()
    vm.shell(f"""e2fsck -E journal_only -p /dev/nbd0
                 e2fsck -fn /dev/nbd0
                 {mount_both}
                 diff -r --no-dereference {TREE} /mnt/disk/tree
                 diff -r /etc/ssh /mnt/nfs/ssh
                 cmp /usr/bin/bash /mnt/nfs/bash
                 umount /mnt/nfs""")

    # The device and the mount ride out a restart of both servers, and NFS one of the mount.
    vm.shell("""systemctl restart safius-storaged safius-lhashd
                cp /usr/bin/bash /mnt/disk/bash
                cmp /usr/bin/bash /srv/safius/main/bash
                umount /mnt/disk
                e2fsck -fn /dev/nbd0
                systemctl restart safius-mount@main
                until systemctl --quiet is-active nfs-server; do sleep 1; done
                mount -t nfs4 127.0.0.1:/ /mnt/nfs
                ls /mnt/nfs/ssh/sshd_config
                umount /mnt/nfs""")
    assert len(vm.shell("journalctl --list-boots --quiet").stdout.splitlines()) == 2

    assert "The store reaches grant" in vm.shell("""safius-admin gc
                                                    safius-appliance recover --force""").stdout
    vm.await_status()

    start_more_units(vm)
    assert_sound(vm)
    # None of these is synced, and the export's client stays connected.
    vm.shell("""echo export | dd of=/dev/nbd9 conv=sync oflag=direct status=none
                echo device >/srv/disk/last
                echo fstab >/data/last""")
    vm.press_power_button()
    assert_shutdown_committed(vm)


def start_more_units(vm: Vm) -> None:
    """The manual's fstab lines and an export. Only stopping them commits."""
    manual = (SOURCE / "docs" / "package.md").read_text()
    vm.shell(r"""sed 's/automount/&,commit-interval=1h/' >>/etc/fstab
                 safius-admin volume create guest 1M
                 echo 'options = commit-interval=1h' >/etc/safius/export-guest.conf
                 echo 'colour = blue' >/etc/safius/mount-bad.conf
                 mkdir /etc/systemd/system/safius-export@.service.d
                 printf '[Service]\nGroup=users\n' >$_/group.conf
                 systemctl daemon-reload
                 systemctl start safius-export@guest data.automount srv-disk.mount""",
             stdin="".join(re.findall(r"^/\S+ .* 0 0\n", manual, re.M)))
    socket = "/run/safius/exports/guest/nbd.sock"
    for group, status in (("users", 0), ("nogroup", 1)):
        vm.shell(f"setpriv --reuid nobody --regid {group} --clear-groups test -w {socket}", status)
    vm.shell(f"nbd-client -unix {socket} /dev/nbd9")

    assert "mount-bad.conf, line 1" in vm.shell("""systemctl start safius-mount@bad && exit 1
                                                   systemctl is-failed safius-mount@bad
                                                   systemctl reset-failed safius-mount@bad
                                                   journalctl --sync
                                                   journalctl -b -p err -t safius""").stdout


def assert_shutdown_committed(vm: Vm) -> None:
    """Runs the data disk's servers on this machine, which spares a boot."""
    assert "needs_recovery" not in run("dumpe2fs", "-h", vm.data_disk).stdout
    sandbox = vm.sandbox
    state = sandbox.mount("-o", "loop", vm.data_disk)
    profile = state / "profiles/default"
    sockets = {server: f"unix:{sandbox.path}/{server}.sock" for server in ("storaged", "lhashd")}
    Config(state / "lhashd/lhashd.conf").set("storaged", sockets["storaged"])
    for server, socket in sockets.items():
        Config(profile / "profile.conf").set(server, socket)
        spawn([*BUILT.command(f"safius-{server}"), "--config", state / server / f"{server}.conf",
               "--listen", socket], sandbox.path / f"{server}.log")
        wait_until((sandbox.path / f"{server}.sock").exists, server)
    for volume in ("guest", "disk"):
        run(*BUILT.command("safius-admin"), "volume", "export", "-p", profile, volume,
            sandbox.path / volume)
    assert (sandbox.path / "guest").read_bytes().rstrip(b"\0") == b"export\n"
    assert "needs_recovery" not in run("dumpe2fs", "-h", sandbox.path / "disk").stdout
    assert run("debugfs", "-R", "cat /last", sandbox.path / "disk").stdout == "device\n"
    mount = sandbox.directory("main")
    run(*BUILT.command("safius"), "mount", "-p", profile, mount)
    assert (mount / "last").read_text() == "fstab\n"


def test_fileserver_set_up_at_the_console_uses_outside_servers(sandbox: Sandbox) -> None:
    vm = Vm(sandbox)
    site = Site(sandbox, programs=dataclasses.replace(BUILT, prefix=vm.network.prefix)).up()
    site.down()
    for server, port in (("storaged", 7401), ("lhashd", 7402)):
        config = site.config(server)
        config.set("listen", *config.values("listen"), f"{HOST_ADDRESS}:{port}")
        site.config("client").set(server, f"{HOST_ADDRESS}:{port}")
    site.config("lhashd").set("lease", "1h")  # The guest's clock is the slower one.
    site.up()
    for volume in ("disk", "spare"):
        site.admin("volume", "create", volume, "8M")
    (site.mnt / "outside").write_text("written outside\n")
    invite = site.safius("fileserver", "invite", "-p", site.profile, "guest").stdout

    vm.boot(UEFI)
    for prompt, text in [
            ("Role", "filserver"), ("role cannot be 'filserver'", "fileserver "), ("Host name", ""),
            ("IP address", f"{VM_ADDRESS}/24"), ("Gateway", ""), ("Name server", ""),
            ("administrator", ""), ("Paste the invite", invite.strip()), ("act for", "admin"),
            ("Volume", "disk"), ("SSH", vm.public_key), ("console: ", "open sesame"),
            ("again: ", "open sesame"), ("Is that right", "")]:
        vm.answer(prompt, text)
    vm.await_status("does not trust this host")
    assert "does not trust" in vm.shell("safius-appliance health", status=1).stderr
    site.safius("fileserver", "trust", "-p", site.profile, "guest", "--for", "1d")
    vm.await_status()

    vm.shell("systemctl start serial-getty@ttyS0")
    vm.answer("", "")
    vm.answer("login: ", "root")
    vm.answer("Password: ", "open sesame")
    vm.answer("# ", "cat /srv/safius/main/outside")
    vm.expect("written outside")
    assert "sesame" not in vm.console()
    assert vm.shell("""safius attach --as admin spare
                       ss -Hx src /run/safius/attached/nbd1.sock | wc -l
                       blkdiscard /dev/nbd1
                       echo attached by hand >/dev/nbd1
                       safius detach /dev/nbd1
                       ls /run/safius/volumes""").stdout.split() == ["/dev/nbd1", "4", "disk"]
    assert_sound(vm)

    # Nothing is synced, so only the order in which the units stop can commit these.
    vm.shell("""echo written inside >/srv/safius/main/inside
                echo on the volume >/dev/nbd0""")
    vm.press_power_button()
    assert (site.mnt / "inside").read_text() == "written inside\n"
    for volume, data in (("disk", b"on the volume\n"), ("spare", b"attached by hand\n")):
        site.admin("volume", "export", volume, sandbox.path / volume)
        assert (sandbox.path / volume).read_bytes().rstrip(b"\0") == data
    site.assert_no_alarm()


def test_storage_server_pairs_by_cards(sandbox: Sandbox) -> None:
    vm = Vm(sandbox)
    settings = vm.settings("role = storaged", f"address = {VM_ADDRESS}:7000", "capacity = 100M")
    vm.boot(vm.config_drive({"SAFIUS.CONF": settings.encode("utf-16")}, fat=True))
    vm.await_status("lhashd.card is missing")
    safius, admin, lhashd = ([*vm.network.prefix, *BUILT.command(name)]
                             for name in ("safius", "safius-admin", "safius-lhashd"))
    profile, trusted = sandbox.path / "admin", sandbox.path / "lhashd"
    cards = vm.shell("safius-appliance card").stdout + run(*admin, "init", "admin", profile).stdout
    card = run(*admin, "init", "lhashd", trusted, "--listen", f"{HOST_ADDRESS}:7402", "--card", "-",
               stdin=cards).stdout
    spawn([*lhashd, "--config", trusted / "lhashd.conf"], sandbox.path / "lhashd.log")

    assert "no card" in vm.shell("safius-appliance add", stdin="hello", status=1).stderr
    vm.shell("safius-appliance add", stdin=card)
    vm.await_status()
    run(*admin, "init", "admin", profile, "--timeout", "20m", "--card", "-", stdin=card)
    status = json.loads(run(*safius, "status", "-p", profile, "--timeout", "5m", "--json").stdout)
    assert status["storaged"]["capacity_bytes"] == 100 * MIB
    assert_sound(vm)


@pytest.mark.parametrize("line, message", [
    ("volume = disk ten",
     "safius.conf on the config drive /dev/sr0, line 2: volume cannot be 'disk ten'"),
    ("volume = disk 1G", "/dev/vdb holds data"),
], ids=["settings", "disk"])
def test_boot_stops_with_the_cause_and_leaves_the_disk_alone(sandbox: Sandbox, line: str,
                                                             message: str) -> None:
    vm = Vm(sandbox, data_size="256M")
    with vm.data_disk.open("r+b") as disk:
        disk.seek(-MIB * 3, 2)
        disk.write(b"\1")
    before = digest_of(vm.data_disk)
    vm.boot(vm.config_drive({"safius.conf": vm.settings("role = all", line)}))
    vm.expect(message)
    vm.expect("login: ")
    vm.cut_power()
    assert digest_of(vm.data_disk) == before


@pytest.mark.timeout(4800)
def test_4_gib_go_to_a_device_in_512_mib_beside_the_servers(sandbox: Sandbox) -> None:
    vm = Vm(sandbox, data_size="6G", memory="512M")
    run("mkfs.ext4", "-q", "-L", "safius-data", vm.data_disk)
    # Its length divides no block size, so every block of the volume differs from its neighbours.
    piece = pattern("piece", MIB + 1)
    source = sandbox.path / "piece"
    source.write_bytes(piece.ljust(2 * MIB))
    # The whole run waits for this one thread, so it comes before the other tests.
    vm.boot([*vm.config_drive({"safius.conf": vm.settings("role = all", "volume = disk 4G")}),
             "-drive", f"file={source},format=raw,if=none,id=piece,readonly=on",
             "-device", "virtio-blk-pci,drive=piece,serial=piece"], niceness=-5)
    vm.await_status()

    # Through the page cache, which is what fills the memory with pages that only nbdkit can clean.
    vm.shell("""python3 - <<END
import os
piece = open("/dev/disk/by-id/virtio-piece", "rb").read((1 << 20) + 1)
with open("/dev/nbd0", "wb") as device:
    for offset in range(0, 4 << 30, len(piece)):
        device.write(piece[:(4 << 30) - offset])
    device.flush()
    os.fsync(device.fileno())
END""")
    assert allocated_bytes(vm) >= 4096 * MIB
    for mebibyte in (0, 1500, 4095):
        read = vm.shell(f"dd if=/dev/nbd0 iflag=direct bs=1M skip={mebibyte} count=1 | sha256sum")
        start = mebibyte * MIB % len(piece)
        assert read.stdout.split()[0] == hashlib.sha256((piece * 2)[start:start + MIB]).hexdigest()
    assert_sound(vm)
