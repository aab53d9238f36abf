"""Bad options, sizes, settings and key files get a refusal that names them."""

import re

import pytest

from harness import BUILT, Config, Site, run

SERVERS = ["storaged", "lhashd"]


def refusal(site: Site, server: str, *arguments: object) -> str:
    """Runs a server in the foreground, expecting it to give up."""
    done = run(*site.programs.command(f"safius-{server}"), "--config", site.config(server).path,
               *arguments, status=None, timeout=120)
    assert done.returncode in (1, 2), done
    return done.stderr


@pytest.mark.parametrize("program", ["safius", "safius-admin", "safius-lhashd", "safius-storaged"])
def test_wrong_usage_exits_with_2(program: str) -> None:
    command = BUILT.command(program)
    assert "--no-such-option" in run(*command, "--no-such-option", status=2).stderr
    assert "stray" in run(*command, "stray", status=2).stderr
    assert run(*command, status=2).stderr


@pytest.mark.parametrize("server", SERVERS)
def test_server_refuses_bad_settings(servers: Site, server: str) -> None:
    servers.down()
    config = servers.config(server)
    good = config.path.read_text()
    own = {"storaged": [("capacity", "lots"), ("capacity", "-1G"), ("capacity", "99999999P"),
                        ("lhashd-key", "abc")],
           "lhashd": [("lease", "soon"), ("lease", "0s"), ("storaged", "nowhere"),
                      ("storaged-key", "z" * 64)]}[server]
    for key, value in [("site", "1234"), ("listen", "127.0.0.1:99999"), ("listen", "unix:"),
                       ("log-level", "loud"), ("colour", "blue"), *own]:
        named = key.replace("-", "[- ]")
        config.set(key, value)
        assert re.search(named, refusal(servers, server)), (key, value)
        config.path.write_text(good)
        assert re.search(named, refusal(servers, server, f"--{key}={value}")), (key, value)

    for text in (good + "just words\n", good + "site = " + config.get("site") + "\n", "", "\0" * 99,
                 "#" * (20 << 20)):
        config.path.write_text(text)
        assert config.path.name in refusal(servers, server)
    config.path.unlink()
    assert config.path.name in refusal(servers, server)

    config.path.write_text(good)
    assert servers.up().status()["healthy"]


@pytest.mark.parametrize("server", SERVERS)
def test_server_refuses_state_that_is_not_its_own(servers: Site, server: str) -> None:
    other = Site(servers.sandbox, mounted=False).up()
    assert refusal(servers, server), "a second server on the same state"
    assert servers.status()["healthy"]
    servers.down()

    assert "site" in refusal(servers, server, "--site", other.config(server).get("site"))
    assert "key" in refusal(servers, server, "--key-file", other.path / server / f"{server}.key")
    key = servers.path / server / f"{server}.key"
    good = key.read_bytes()
    for damaged in (b"", good[:-10], good[:-12] + bytes([good[-12] ^ 1]) + good[-11:]):
        key.write_bytes(damaged)
        assert key.name in refusal(servers, server)
        assert key.name in servers.safius("up", servers.path, "--no-mount", status=1).stderr
    key.write_bytes(good)
    assert servers.up().status()["healthy"]


def test_settings_may_have_a_byte_order_mark_and_crlf(servers: Site) -> None:
    servers.down()
    for name in [*SERVERS, "client"]:
        path = servers.config(name).path
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert servers.up().status()["healthy"]


def test_client_refuses_a_bad_profile(servers: Site) -> None:
    for key, value in [("cache-size", "big"), ("signing", "never"), ("commit-interval", "-1s"),
                       ("lhashd", "no-port"), ("storaged-key", "00"), ("colour", "blue")]:
        profile = servers.new_profile()
        Config(profile / "profile.conf").set(key, value)
        done = servers.safius("status", "-p", profile, status=None)
        assert done.returncode in (1, 2)
        assert key in done.stderr and "profile.conf" in done.stderr


def test_bad_volume_sizes_and_names_are_refused(servers: Site) -> None:
    for size in ("0", "", "ten", "1X", "1.5", "1025T", str(2**50 + 1), str(2**64), "1G1"):
        done = servers.admin("volume", "create", "disk", size, status=None)
        assert done.returncode in (1, 2) and "size" in done.stderr.lower(), size
    for size in ("0", "512", "5k", "2M"):
        done = servers.admin("volume", "create", "disk", "1G", "--block-size", size, status=None)
        assert done.returncode in (1, 2) and "block" in done.stderr, size
    for name in ("", "a/b", "..", "x" * 65, "new\nline"):
        done = servers.admin("volume", "create", name, "1G", status=None)
        assert done.returncode in (1, 2) and "name" in done.stderr.lower(), name
    assert servers.volumes() == {}


def test_plugin_refuses_bad_parameters(servers: Site) -> None:
    servers.admin("volume", "create", "disk", "1M")
    for parameter, named in [("volume=absent", "absent"), ("colour=blue", "colour"),
                             ("cache-size=big", "big"), ("signing=never", "never"),
                             ("readonly=perhaps", "perhaps")]:
        with pytest.raises(AssertionError, match=named):
            servers.export(parameter)
    with pytest.raises(AssertionError, match="nowhere"):
        servers.export(profile=servers.path / "nowhere")
    socket = servers.sandbox.new_path("socket")
    assert "profile" in run("nbdkit", "-f", "-U", socket, servers.programs.plugin, status=1).stderr
