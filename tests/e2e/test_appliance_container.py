"""The built container image, run by podman."""

import json
import shutil
from typing import Any

import nbd
import pytest
import yaml

from harness import SOURCE, Sandbox, pattern, run
from harness.ceph import ACCESS_KEY, SECRET_KEY, Ceph
from harness.containers import IMAGE, Podman
from harness.etcd import Etcd
from harness.images import as_windows_saves

pytestmark = pytest.mark.timeout(1500)

MAY_MOUNT = ("--device", "/dev/fuse", "--cap-add", "SYS_ADMIN",
             "--security-opt", "apparmor=unconfined")
MAIN = "/srv/safius/main"


@pytest.fixture
def podman(sandbox: Sandbox) -> Podman:
    return Podman(sandbox)


def start_composed(podman: Podman, services: dict[str, Any]) -> None:
    """Does what compose would, except that every service's name leads to the loopback device."""
    repeated = {"volumes": "--volume", "cap_add": "--cap-add", "cap_drop": "--cap-drop",
                "devices": "--device", "security_opt": "--security-opt"}
    for name, service in services.items():
        words = [f"--add-host={peer}:127.0.0.1" for peer in services]
        words += [f"{flag}={value}" for key, flag in repeated.items()
                  for value in service.get(key, [])]
        words += [f"--env={key}={value}" for key, value in service["environment"].items()]
        words += [f"--user={service.get('user', 'root')}",
                  f"--read-only={service.get('read_only', False)}"]
        podman.run("--detach", "--name", name, *words, service["image"], *service["command"])
    podman.await_healthy(*services)


def test_compose_example_keeps_its_data_when_every_container_is_replaced(podman: Podman) -> None:
    services = yaml.safe_load((SOURCE / "images/container/compose.yaml").read_text())["services"]
    start_composed(podman, services)
    for server in ("storaged", "lhashd"):
        assert podman.shell(server, "grep ^Uid /proc/1/status").split()[1:] == ["7400"] * 4
    text = pattern("text", 1 << 20).hex()
    podman.shell("fileserver", f"cp -a /usr/share/doc {MAIN}; cat >{MAIN}/text", stdin=text)

    assert [podman.remove(name) for name in reversed(services)] == [0, 0, 0]
    start_composed(podman, services)
    assert podman.shell("fileserver", f"diff -r --no-dereference /usr/share/doc {MAIN}/doc\n"
                                      f"cat {MAIN}/text") == text

    podman.shell("fileserver", f"echo synced >{MAIN}/last; sync {MAIN}")
    podman("kill", "storaged")
    podman("wait", "storaged")
    assert podman("healthcheck", "run", "fileserver", status=None).returncode != 0
    podman("rm", "--all", "--force", "--time", "0")
    start_composed(podman, services)
    assert podman.shell("fileserver", f"cat {MAIN}/last") == "synced\n"


def test_compose_example_moves_to_a_bucket_and_a_group(sandbox: Sandbox, podman: Podman) -> None:
    services = yaml.safe_load((SOURCE / "images/container/compose.yaml").read_text())["services"]
    start_composed(podman, services)
    podman.shell("fileserver", f"echo before >{MAIN}/file")
    config = sandbox.directory("config")
    for name in ("lhashd.key", "lhashd.conf"):
        (config / name).write_text(podman.shell("lhashd", f"cat /var/lib/safius/lhashd/{name}"))
    assert [podman.remove(name) for name in reversed(services)] == [0, 0, 0]

    ceph = Ceph(sandbox, podman.network.prefix)
    etcd = Etcd(sandbox, members=1, prefix=podman.network.prefix)
    for name in ("ca.crt", "client.crt", "client.key"):
        shutil.copyfile(etcd.home / name, config / f"etcd-{name}")
    services["storaged"]["environment"].update(
        SAFIUS_STORAGE="s3://bucket/site", SAFIUS_S3_ENDPOINT=ceph.url,
        SAFIUS_S3_ACCESS_KEY_ID=ACCESS_KEY, SAFIUS_S3_SECRET_ACCESS_KEY=SECRET_KEY)
    services["lhashd"]["environment"]["SAFIUS_ETCD"] = etcd.urls[0]
    services["lhashd"]["volumes"].append(f"{config}:/config:ro")
    services["second"] = {
        **services["lhashd"], "volumes": ["second:/var/lib/safius", f"{config}:/config:ro"],
        "environment": {"SAFIUS_ETCD": etcd.urls[0], "SAFIUS_ADDRESS": "second:7403"}}
    services["fileserver"]["environment"]["SAFIUS_LHASHD"] = "lhashd:7402,second:7403"
    start_composed(podman, services)
    assert ceph.objects("site/packs/")
    podman.await_log("second", "this member follows")

    podman("kill", "lhashd")
    assert podman.shell("fileserver", f"echo after >>{MAIN}/file; sync {MAIN}; cat {MAIN}/file"
                        ) == "before\nafter\n"
    assert SECRET_KEY not in podman.logs("storaged")


def test_all_in_one_serves_a_volume_and_a_second_fileserver(sandbox: Sandbox,
                                                            podman: Podman) -> None:
    config, served = sandbox.directory("config"), sandbox.directory("served")
    (config / "safius.conf").write_bytes(as_windows_saves("role = all\nvolume = disk 8M"))
    (config / "passphrase").write_text("open sesame\r\n")

    def start(*options: str) -> None:
        podman.run("--detach", "--name", "one", *MAY_MOUNT, "--volume", "one:/var/lib/safius",
                   "--volume", f"{config}:/config:ro", "--volume", f"{served}:/srv/safius",
                   *options, IMAGE)
        podman.await_healthy("one")

    start()
    users = podman.shell("one", "grep -hE '^(Name|Uid)' /proc/[0-9]*/status 2>/dev/null || true")
    for server in ("safius-storaged", "safius-lhashd"):
        assert f"Name:\t{server}\nUid:\t7400\t7400" in users
    assert (served / "disk.sock").stat().st_mode & 0o022 == 0  # Connecting needs write access.
    uri = f"nbd+unix:///?socket={served}/disk.sock"
    # This client neither flushes nor leaves.
    client = nbd.NBD()
    client.connect_uri(uri)
    client.pwrite(b"\7" * (1 << 20), 1 << 20)
    podman.shell("one", f"echo unsynced >{MAIN}/file")
    assert podman.remove("one") == 0

    # An address can be given later, and invites then carry it.
    start("--env", "SAFIUS_ADDRESS=127.0.0.7")
    run("qemu-io", "-f", "raw", "-c", "read -P 7 1M 1M", uri)
    podman.run("--detach", "--name", "ada", *MAY_MOUNT, "--volume", "ada:/var/lib/safius", IMAGE,
               "fileserver")
    podman.await_log("ada", "invite is missing")
    assert podman("healthcheck", "run", "ada", status=None).returncode != 0
    invite = podman.shell("one", "safius-admin user add ada")
    podman.shell("ada", "safius-appliance add", stdin=invite.replace("\n", "\r\n> "))
    podman.await_log("ada", "Waiting to mount main")
    podman.shell("one", "safius share add main ada --read")
    podman.await_healthy("ada")
    assert podman.shell("ada", f"cat {MAIN}/file") == "unsynced\n"
    assert podman.shell("ada", "ls /var/lib/safius/appliance/inbox") == ""
    assert json.loads(podman.shell("ada", "safius status --json"))["user"] == "ada"

    podman.shell("one", "safius-admin gc")
    assert [podman.remove(name) for name in ("ada", "one")] == [0, 0]
    recover = "rm -r /var/lib/safius/lhashd/state; safius-appliance recover"
    assert "The store reaches grant" in podman.run("--rm", "--volume", "one:/var/lib/safius", IMAGE,
                                                   "bash", "-ec", recover).stdout
    start()
    assert podman.shell("one", f"cat {MAIN}/file") == "unsynced\n"

    # The key is under the passphrase, which is not on the volume.
    assert podman.remove("one") == 0
    assert "passphrase" in podman.run("--rm", "--volume", "one:/var/lib/safius", IMAGE, "safius",
                                      "status", status=1).stderr


def test_a_container_that_cannot_work_says_why(sandbox: Sandbox, podman: Podman) -> None:
    config = sandbox.directory("config")
    (config / "safius.conf").write_text("# A comment\naddress = two words\n")
    state = "--volume=state:/var/lib/safius"
    address = "--env=SAFIUS_ADDRESS=store"

    # While it waits for a card, it still ends on request.
    podman.run("--detach", "--name", "waiting", state, address, IMAGE, "storaged")
    podman.await_log("waiting", "lhashd.card is missing")
    assert "BEGIN SAFIUS STORAGED CARD" in podman.shell("waiting", "safius-appliance card")
    podman.shell("waiting", "safius-appliance add",
                 stdin="BEGIN SAFIUS LHASHD CARD\n00000\nEND SAFIUS LHASHD CARD\n")
    podman.await_log("waiting", "inbox/lhashd.card: ")
    assert podman.remove("waiting") == 0

    for arguments, message in [
        ([state, IMAGE], "no role is given"),
        ([state, IMAGE, "storage"], "role cannot be 'storage'"),
        ([state, IMAGE, "storaged"], "address is missing"),
        ([state, f"--volume={config}:/config", IMAGE, "storaged"],
         "/config/safius.conf, line 2: address cannot be 'two words'"),
        ([state, "--env=SAFIUS_NFS=*", IMAGE, "all"], "SAFIUS_NFS: nfs is a setting of the VM"),
        ([address, IMAGE, "storaged"], "add --volume NAME:/var/lib/safius"),
        ([state, IMAGE, "all"], "add --device /dev/fuse"),
        ([state, address, IMAGE, "lhashd"], "holds the state of the role storaged"),
    ]:
        assert message in podman.run("--rm", *arguments, status=2).stderr
