"""`safius-admin init`: three parties that exchange only cards."""

import random
import socket
from pathlib import Path
from subprocess import CompletedProcess

import pytest

from harness import BUILT, Config, Process, Sandbox, Site, pattern, run, spawn, write_synced


class Parties:
    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.root = sandbox.directory("hosts")
        self.host = "127.{}.{}.{}".format(*(random.SystemRandom().randrange(1, 255)
                                            for _ in range(3)))
        with socket.create_server((self.host, 0)) as one, \
                socket.create_server((self.host, 0)) as other:
            self.address = {"storaged": f"{self.host}:{one.getsockname()[1]}",
                            "lhashd": f"{self.host}:{other.getsockname()[1]}"}

    def init(self, party: str, *arguments: object, status: int = 0) -> "CompletedProcess[str]":
        return run(*BUILT.command("safius-admin"), "init", party, self.root / party, *arguments,
                   status=status)

    def card(self, party: str) -> Path:
        return self.root / f"{party}.card"

    def first_step(self, party: str, *arguments: object) -> str:
        """Returns the advice."""
        if party != "admin":
            arguments += ("--listen", self.address[party])
        if party == "lhashd":
            arguments += ("--card", self.card("admin"), "--card", self.card("storaged"))
        done = self.init(party, *arguments)
        self.card(party).write_text(done.stdout)
        return done.stderr

    def make_cards(self) -> "Parties":
        for party in ("storaged", "admin", "lhashd"):
            self.first_step(party)
        return self

    def start(self, server: str) -> Process:
        return spawn([*BUILT.command(f"safius-{server}"), "--config",
                      self.root / server / f"{server}.conf"], self.sandbox.path / f"{server}.log")

    def files(self) -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}


@pytest.fixture
def parties(sandbox: Sandbox) -> Parties:
    return Parties(sandbox)


def bytes_on(card: Path) -> bytes:
    digits = "".join(card.read_text().splitlines()[2:-1]).replace(" ", "")
    bits = "".join(f"{'0123456789ABCDEFGHJKMNPQRSTVWXYZ'.index(digit):05b}" for digit in digits)
    return bytes(int(bits[at:at + 8], 2) for at in range(0, len(bits) - 7, 8))


def test_three_parties_make_a_working_site(sandbox: Sandbox, parties: Parties) -> None:
    storage = sandbox.new_path("blocks")
    passphrase = sandbox.new_path("passphrase")
    passphrase.write_text("open sesame\n")
    unlock = ("--passphrase-file", passphrase)
    advice = [parties.first_step("storaged", "--storage", storage),
              parties.first_step("admin", *unlock)]
    third = parties.first_step("lhashd")
    for text in advice:
        assert "init lhashd" in text
        assert text.splitlines()[0] in third, "both ends show the same fingerprint"
    assert "safius-lhashd --config" in third

    last = ("--card", parties.card("lhashd"))
    assert "safius-storaged --config" in parties.init("storaged", *last).stderr
    early = parties.init("admin", *last, *unlock, "--timeout", "10ms", status=1)
    assert "start both servers" in early.stderr
    parties.start("storaged")
    parties.start("lhashd")
    for _ in range(2):
        assert "key backup" in parties.init("admin", *last, *unlock, "--timeout", "3m").stderr

    profile = parties.root / "admin"
    assert Config(profile / "profile.conf").get("lhashd") == parties.address["lhashd"]
    assert "seed" not in (profile / "user.key").read_text()
    site = Site(sandbox)
    (site.path / "run").mkdir(parents=True)
    mount = site.mount(*unlock, profile=profile)
    write_synced(mount.path / "file", pattern("far", 1 << 20))
    mount.unmount()
    mount.start()
    assert (mount.path / "file").read_bytes() == pattern("far", 1 << 20)
    assert sum(pack.stat().st_size for pack in storage.rglob("*.pack")) > 1 << 20


def test_cards_hold_only_public_values(parties: Parties) -> None:
    parties.make_cards()
    settings = Config(parties.root / "lhashd" / "lhashd.conf")
    assert bytes.fromhex(settings.get("storaged-key")) in bytes_on(parties.card("storaged"))
    sizes = {"admin": 64, "storaged": 40 + len(parties.address["storaged"]),
             "lhashd": 128 + len("".join(parties.address.values()))}
    keys = list(parties.root.rglob("*.key"))
    assert sorted(key.parent.name for key in keys) == sorted(sizes)
    for party, size in sizes.items():
        assert len(bytes_on(parties.card(party))) == size + 5
    for key in keys:
        seed = key.read_text().split()[3]
        assert all(bytes.fromhex(seed) not in bytes_on(parties.card(party)) for party in sizes)
        assert [path for path, data in parties.files().items() if seed.encode() in data] == [key]


def test_steps_repeat_and_overwrite_nothing(sandbox: Sandbox, parties: Parties) -> None:
    parties.make_cards().init("storaged", "--card", parties.card("lhashd"))
    before = parties.files()
    parties.make_cards().init("storaged", "--card", parties.card("lhashd"))

    strangers = Parties(sandbox).make_cards()
    for party in ("storaged", "admin"):
        refused = parties.init(party, "--card", strangers.card("lhashd"), status=1)
        assert "made from another" in refused.stderr
        assert "lhashd card is missing" in parties.init(party, "--card", parties.card(party),
                                                        status=1).stderr
    assert "other addresses or cards" in parties.init(
        "lhashd", "--listen", parties.address["lhashd"], "--card", parties.card("storaged"),
        "--card", strangers.card("admin"), status=1).stderr
    for change in (("--listen", f"{parties.host}:1"),
                   ("--listen", parties.address["storaged"], "--storage", sandbox.new_path("new"))):
        assert "other settings" in parties.init("storaged", *change, status=1).stderr
    assert "already in use" in run(*BUILT.command("safius-admin"), "init", "admin",
                                   parties.root / "storaged", status=1).stderr
    assert parties.files() == before


def test_cards_survive_mail_and_damage_is_named(parties: Parties) -> None:
    card = parties.make_cards().card("lhashd")
    clean = card.read_text()
    lines = clean.splitlines()
    card.write_text("\n".join(lines[:3] + lines[4:]))
    assert "checksum" in parties.init("storaged", "--card", card, status=1).stderr
    card.write_text("\n".join(lines[:-1]))
    assert "cut short" in parties.init("storaged", "--card", card, status=1).stderr
    quoted = "".join(f"> {line}=20\r\n" for line in lines)
    card.write_text(f"Hello,\r\n\r\n{quoted}\r\n-- \r\nAnn", encoding="utf-16")
    parties.init("storaged", "--card", card)


def test_address_must_be_one_that_others_can_use(parties: Parties) -> None:
    for listen in ("0.0.0.0:7401", f"{parties.host}:0", "unix:socket"):
        assert "--address" in parties.init("storaged", "--listen", listen, status=2).stderr
    assert parties.files() == {}
    parties.init("storaged", "--listen", "0.0.0.0:7401", "--address", f"{parties.host}:7401")
