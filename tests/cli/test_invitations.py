"""Joining with one word, on a broker with a private CA and a login."""

import base64
import getpass
import io
import json
import quopri
import shutil
import ssl
import subprocess
import textwrap
from pathlib import Path

import pytest

from kit.brokers import free_port, mosquitto
from kit.certificates import certify
from scripnet.cli.invitations import given_network
from scripnet.node import BadInput
from scripnet.protocol.invitations import Invitation, invitation_text, read_invitation

SAMPLE = Invitation(bytes(range(32)), "mqtts://127.0.0.1:1", (bytes(range(256)) * 2,))
TEXT = invitation_text(SAMPLE)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    ca = certify(folder, "ca")
    certify(folder, "server", ca), certify(folder, "client", ca)
    parts = ("client.key", "client.crt", "ca.key", "ca.crt")
    (folder / "all.pem").write_text("secret\n".join((folder / it).read_text() for it in parts))
    (passwords := folder / "passwords").touch(0o600)
    with mosquitto():  # skips, if need be, before mosquitto_passwd is missed
        subprocess.run(["mosquitto_passwd", "-b", passwords, "member", "hunter2"], check=True)
    settings = (
        f"user {getpass.getuser()}\npassword_file {passwords}\nlistener {port} 127.0.0.1\n"
        f"certfile {folder}/server.crt\nkeyfile {folder}/server.key\n"
    )
    with mosquitto(settings, [port]):
        yield folder, f"mqtts://127.0.0.1:{port}"


@pytest.fixture
def club(run, site, monkeypatch):
    """A published network that has Ada's card. Gives its id and its invitation."""
    monkeypatch.setattr("scripnet.cli.commands.member.log_warnings", lambda: None)
    monkeypatch.delenv("SCRIPNET_BROKER")
    monkeypatch.setenv("SCRIPNET_USERNAME", "member")
    monkeypatch.setenv("SCRIPNET_PASSWORD", "hunter2")
    monkeypatch.setattr("scripnet.node.membership.join.PRESENCE_WAIT", 0.01)
    shutil.copy(site[0] / "all.pem", "all.pem")
    Path("r.csv").write_text(f"name,card\nada,{run('keygen ada')[1].strip()}\nbob,\n")
    issued = json.loads(run("issue net --roster r.csv --supply 2 --threshold 3 --json")[1])
    url = site[1].replace("://", "://member:hunter2@") + "?ca=all.pem"
    assert run(f"publish net --broker {url}")[0] == 0
    made = json.loads(run(f"invite net --broker {url}&cert=all.pem --json")[1])
    return issued["network"], made["invitation"]


def test_an_invitation_has_the_id_the_broker_and_the_ca_and_nothing_else(club, site):
    ca = ssl.PEM_cert_to_DER_cert((site[0] / "ca.crt").read_text())
    assert read_invitation(club[1]) == (bytes.fromhex(club[0]), site[1], (ca,))
    letters = club[1].removeprefix("invite1").upper()
    raw = base64.b32decode(letters + "=" * (-len(letters) % 8))
    assert len(raw) < 32 + len(site[1]) + len(ca) + 20


@pytest.mark.slow
def test_a_member_needs_no_flag_afterwards_even_in_a_moved_home(run, club, site, monkeypatch):
    Path("all.pem").unlink()
    code, said, noted = run(f"join ada {club[1]}")
    assert code == 0 and club[0] in said and f"login in your environment to {site[1]}" in noted
    home = Path("ada").rename("far,&away")
    assert not any(b"hunter2" in file.read_bytes() for file in home.iterdir())
    assert run(f"members {home}")[0] == 0
    assert "Nothing was changed" in run(f"join {home} {club[1]}")[1]
    monkeypatch.setenv("SCRIPNET_BROKER", site[1])
    assert run(f"members {home}")[0] == run(f"status {home} --broker {site[1]}")[0] == 0


def test_a_home_that_joined_by_url_keeps_the_certificate_but_no_key(run, club, site):
    assert run(f"join ada {club[0]} --broker {site[1]}?ca=all.pem")[0] == 0
    Path("all.pem").unlink()
    (kept,) = Path("ada").rename("moved").glob("*.crt")
    assert "PRIVATE" not in kept.read_text() and run("members moved")[0] == 0


def test_each_remedy_for_an_earlier_releases_missing_certificate(run, club, site, monkeypatch):
    assert run("join ada net/passes/ada.pass")[0] == 0
    Path("ada/broker").write_text(f"{site[1]}?ca={Path('gone/ca.crt').absolute()}\n")
    code, _, error = run("members ada")
    assert code == 2 and "SCRIPNET_CA" in error and "join HOME INVITATION" in error
    code, said, warned = run("join ada net/passes/ada.pass")
    assert code == 0 and "joined already" in said and "cannot read the CA file" in warned
    with monkeypatch.context() as patch:
        patch.setenv("SCRIPNET_CA", "all.pem")
        assert run("members ada")[0] == 0
    assert run(f"join ada {club[1]}")[0] == run("members ada")[0] == 0


def test_a_false_invitation_gets_no_password(run, club, site, monkeypatch):
    def refuse(*_):
        raise AssertionError("it went on to join")

    assert run(f"join ada {club[1]}")[0] == 0
    run("keygen zed")
    network, before = bytes.fromhex(club[0]), Path("ada/broker").read_text()
    other = invitation_text(Invitation(network, "mqtts://127.0.0.1:1"))
    code, _, noted = run(f"join ada {other} --broker {site[1]}")
    assert code == 0 and "not the invitation's" in noted
    monkeypatch.setattr("scripnet.node.membership.join.join", refuse)
    for home, urls, complaint in [
        ("ada", "mqtts://127.0.0.1:1", "this home's broker is"),
        ("zed", f"{site[1]},mqtt://127.0.0.2:1", "unencrypted"),
        ("zed", f"{site[1]}?cert=all.pem", "more than addresses"),
        ("zed", "mqtts://someone@127.0.0.1:1", "more than addresses"),
    ]:
        code, _, error = run(f"join {home} {invitation_text(Invitation(network, urls))}")
        assert code and complaint in error
    (keyboard := io.StringIO("n\n")).isatty = lambda: True
    monkeypatch.setattr("sys.stdin", keyboard)
    assert "nothing was sent" in run(f"join zed {club[1]}")[2]
    assert Path("ada/broker").read_text() == before and not Path("zed/broker").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "mangled",
    [
        TEXT.upper(),
        "\r\n> ".join(["Grüße! I invite 1 friend:", *textwrap.wrap(TEXT, 5), "See you"]),
        f"`{TEXT}`. Again: {TEXT}",
        "\xad".join(textwrap.wrap(TEXT, 30)),
        f"<p>{'<wbr>'.join(textwrap.wrap(TEXT, 30))}</p>",
        quopri.encodestring(TEXT.encode()).decode(),
        json.dumps({"invitation": textwrap.fill(TEXT)}),
    ],
    ids=range(7),
)
def test_an_invitation_survives_mail_and_chat(tmp_path, mangled, encoding):
    (file := tmp_path / "letter").write_text(mangled, encoding)
    assert given_network(mangled) == given_network(str(file)) == SAMPLE


def test_any_lost_or_changed_letter_is_refused():
    for at in range(len(TEXT)):
        other = "b" if TEXT[at] == "a" else "a"
        for damaged in (TEXT[:at], TEXT[:at] + TEXT[at + 1 :], TEXT[:at] + other + TEXT[at + 1 :]):
            with pytest.raises(BadInput, match="invitation"):
                read_invitation(damaged)
    with pytest.raises(BadInput, match="2 different"):
        read_invitation(TEXT + invitation_text(SAMPLE._replace(brokers="mqtt://127.0.0.1:1")))


def test_an_audit_of_wallets_says_that_it_left_the_broker_alone(run, monkeypatch):
    run("issue net --peers 2 --supply 1 --threshold 2")
    assert "and no broker" in run("audit net")[2]
    monkeypatch.delenv("SCRIPNET_BROKER")
    assert run("audit net")[2] == ""
