"""What the built images hold, and how they read safius.conf. Nothing here boots."""

import hashlib
import json
import re
import tarfile
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any

import pytest

from harness import SOURCE, Sandbox, run
from harness.images import as_windows_saves, assert_no_trace_of_this_machine, built_image

MIB = 1 << 20
CHECKED = """address = store.example
cache-size = 1 GiB
nfs = 192.0.2.0/24 ro,no_root_squash
role = all
volume = disk 1.5T
volume = disk2
"""


def unpack_container(sandbox: Sandbox) -> Path:
    """Follows the OCI index to the layer, and checks that Docker's manifest leads there too."""
    with tarfile.open(built_image("container")) as archive:
        def read(name: str) -> bytes:
            file = archive.extractfile(name)
            assert file
            return file.read()

        def path_of(descriptor: dict[str, Any]) -> str:
            path: str = "blobs/" + descriptor["digest"].replace(":", "/")
            data = read(path)
            assert (hashlib.sha256(data).hexdigest(), len(data)) == (path[-64:], descriptor["size"])
            return path

        manifest = json.loads(read(path_of(json.loads(read("index.json"))["manifests"][0])))
        docker, = json.loads(read("manifest.json"))
        assert docker["Config"] == path_of(manifest["config"])
        assert docker["Layers"] == [path_of(layer) for layer in manifest["layers"]]
        (sandbox.path / "layer").write_bytes(read(docker["Layers"][0]))
    root = sandbox.directory("root")
    run("tar", "--extract", "--file", sandbox.path / "layer", "--directory", root)
    return root


def unpack_vm(sandbox: Sandbox) -> Path:
    raw = sandbox.path / "raw"
    run("qemu-img", "convert", "-O", "raw", built_image("vm"), raw)
    table = json.loads(run("sfdisk", "--json", raw).stdout)["partitiontable"]
    start = table["partitions"][1]["start"]
    root = sandbox.directory("root")
    run("debugfs", "-R", f"rdump / {root}", f"{raw}?offset={start * 512}")
    initrd, = (root / "boot").glob("initrd*")
    run("zstd", "--quiet", "--decompress", initrd, "-o", root / "initrd.cpio")
    return root


@pytest.mark.parametrize("target, limit_mib", [("container", 100), ("vm", 400)])
def test_image_is_small_and_holds_nothing_private(sandbox: Sandbox, target: str,
                                                  limit_mib: int) -> None:
    image = built_image(target)
    assert image.stat().st_size < limit_mib * MIB
    assert f"{image.name}: OK" in run("sha256sum", "--check", "SHA256SUMS", cwd=image.parent).stdout

    root = unpack_container(sandbox) if target == "container" else unpack_vm(sandbox)
    assert (root / "usr/bin/safius").exists()
    assert (root / "etc/machine-id").read_text() == ""
    for line in (root / "etc/shadow").read_text().splitlines():
        assert set(line.split(":")[1]) in ({"*"}, {"!"}, {"!", "*"}), line
    for pattern in ("etc/apt", "var/lib/apt", "etc/hostname", "etc/ssh/*_key*", "root/.ssh/*",
                    "var/lib/systemd/*seed", "var/lib/systemd/*secret", "var/lib/dbus/machine-id",
                    "var/lib/safius/*/*", "var/log/**/*.log", "usr/bin/cloud-init"):
        assert list(root.glob(pattern)) == []
    resolver = root / "etc/resolv.conf"
    assert resolver.is_symlink() or not resolver.exists()
    assert run("grep", "-rlE", "^-----BEGIN .*PRIVATE KEY", root / "etc", root / "var",
               root / "root", status=1).stdout == ""
    assert_no_trace_of_this_machine(root)


def check(sandbox: Sandbox, settings: bytes, status: int = 0) -> "CompletedProcess[str]":
    (sandbox.path / "safius.conf").write_bytes(settings)
    return run(SOURCE / "images/appliance/root/usr/sbin/safius-appliance", "check", "safius.conf",
               cwd=sandbox.path, status=status)


def test_settings_read_alike_however_they_were_saved(sandbox: Sandbox) -> None:
    for variant in [
        CHECKED.encode(), CHECKED.strip().encode(), as_windows_saves(CHECKED),
        CHECKED.replace("\n", "\r").encode(), CHECKED.replace(" = ", "=").encode(),
        CHECKED.replace("\n", " # caf\xe9\n\n").encode("latin-1"),
        re.sub("= (.*)", r'= "\1"  # quoted', CHECKED).encode(),
        *(CHECKED.replace("\n", "\r\n").encode(f"utf-16{order}") for order in ("", "le", "be")),
    ]:
        assert check(sandbox, variant).stdout == CHECKED


@pytest.mark.parametrize("text, message", [
    ("", "safius.conf: role is missing"),
    ("role all", "safius.conf, line 1: expected 'key = value'"),
    ("role = all\r\n\r\nrol = all", "line 3: there is no setting 'rol'"),
    ("role = all\nrole = all", "line 2: role is already set, in safius.conf, line 1"),
    ("role = all\nvolume = a\nvolume = a 1G", "line 3: the volume 'a' is already listed"),
    ("role = all\nvolume = $(date)", "line 2: volume cannot be '$(date)'"),
    ("role = all\nvolume = a\x1b[2J", "line 2: volume cannot be 'a?[2J'"),
    ("role = all\nshare =", "line 2: share cannot be ''"),
    ("role = all\nip = 192.0.2.256/24", "line 2: ip cannot be"),
    ("role = all\ngateway = 192.0.2.1", "line 2: a gateway needs a fixed ip"),
    ("role = all\naddress = host:7401", "line 2: the role all uses the ports"),
    ("role = all\nnfs = *\nshare = none", "line 2: with 'share = none'"),
    ("role = all\nroot-password-hash = hunter2", "line 2: root-password-hash cannot be this value"),
    ("role = lhashd", "safius.conf: address is missing"),
    ("role = lhashd\naddress = host:65536", "line 2: address cannot be"),
    ("role = lhashd\naddress = 0.0.0.0", "line 2: other hosts cannot connect"),
    ("role = storaged\naddress = host\nvolume = a", "line 3: the role storaged takes no volume"),
])
def test_bad_settings_are_refused_by_file_line_and_cause(sandbox: Sandbox, text: str,
                                                         message: str) -> None:
    assert message in check(sandbox, text.encode(), status=2).stderr
