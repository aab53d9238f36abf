"""Everything works with no Unix socket between the parts, and with synchronous signing."""

from pathlib import Path

from harness import Site, assert_same_tree, pattern, run, write_synced

TREE = Path("/usr/include/linux")
MIB = 1 << 20


def test_files_and_volumes_over_tls(site: Site) -> None:
    endpoints = site.use_only_tcp()
    status = site.status()
    assert {name: status[name]["endpoint"] for name in endpoints} == endpoints
    assert [path for path in (site.path / "run").iterdir() if path.is_socket()] == []

    image, copy = site.sandbox.path / "image", site.sandbox.path / "copy"
    image.write_bytes(pattern("image", 40 * MIB))
    run("cp", "--archive", TREE, image, site.mnt)
    site.admin("volume", "import", "disk", image)
    site.restart()

    assert_same_tree(TREE, site.mnt / TREE.name)
    run("cmp", image, site.mnt / "image")
    export = site.export("volume=disk")
    run("nbdcopy", export.uri(), copy)
    run("cmp", image, copy)
    export.stop()
    site.assert_no_leak()
    site.assert_no_alarm()


def test_unix_and_tls_clients_share_one_site(site: Site) -> None:
    remote = site.mount(profile=site.new_profile(site.listen_on_tcp()))
    (remote.path / "file").write_bytes(pattern("remote", MIB))
    assert (site.mnt / "file").read_bytes() == pattern("remote", MIB)


def test_synchronous_signing_gets_a_grant_for_each_block(site: Site) -> None:
    data = pattern("data", 8 * MIB)
    blocks = len(data) // (128 << 10)

    def grants_for_a_file(signing: str) -> int:
        mount = site.mount("-o", f"signing={signing}")
        before = site.status()["storaged"]["sequence"]
        write_synced(mount.path / signing, data)
        mount.unmount()
        assert (site.mnt / signing).read_bytes() == data
        return int(site.status()["storaged"]["sequence"] - before)

    assert grants_for_a_file("async") < blocks <= grants_for_a_file("sync")
    site.assert_no_leak()
