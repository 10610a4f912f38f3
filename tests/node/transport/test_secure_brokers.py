"""TLS, client certificates, passwords and WebSockets, against real brokers."""

import getpass
import logging
import shutil
import ssl
import subprocess
from urllib.parse import quote

import pytest

from kit.brokers import free_port, free_ports, mosquitto, nats, need, wait_for_port
from kit.certificates import certify
from kit.connections import either_connection  # noqa: F401
from kit.networks import homes, parts, running, until
from scripnet.node import BadInput, BrokerError, Node
from scripnet.node.transport.link import MqttLink

PASSWORD = "hunter/2@,#ä"
LOGIN = f"ada:{quote(PASSWORD, safe='')}@127.0.0.1"
CLIENT = "ca=ca.crt&cert=ada.crt&key=ada.key"


def passwords(file, password):
    program = need(shutil.which("mosquitto_passwd"), "mosquitto_passwd")
    file.touch(0o600)
    subprocess.run([program, "-b", file, "ada", password], check=True)
    return f"user {getpass.getuser()}\npassword_file {file}\n"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    # Mosquitto's manual makes a CA with no key usage.
    ca, other = certify(folder, "ca", usage=False), certify(folder, "other")
    certify(folder, "server", ca)
    certify(folder, "misnamed", ca, address="127.0.0.2")
    certify(folder, "expired", ca, days=-1)
    certify(folder, "ada", ca)
    certify(folder, "locked", ca, passphrase=b"x")
    certify(folder, "stranger", other)
    pem = (folder / "ca.crt").read_text()
    (folder / "ca.der").write_bytes(ssl.PEM_cert_to_DER_cert(pem))
    (folder / "ca.txt").write_text("Büro\n" + pem, "utf-16", newline="\r\n")
    (folder / "empty").touch()

    def tls(name):
        return (
            f"cafile {folder}/ca.crt\ncertfile {folder}/{name}.crt\nkeyfile {folder}/{name}.key\n"
        )

    listeners = {
        "tls": tls("server"),
        "mutual": tls("server") + "require_certificate true",
        "misnamed": tls("misnamed"),
        "expired": tls("expired"),
        "ws": "protocol websockets\nsocket_domain ipv4",
        "wss": "protocol websockets\nsocket_domain ipv4\n" + tls("server"),
    }
    ports = dict(zip(listeners, free_ports(len(listeners)), strict=True))
    settings = passwords(folder / "passwords", PASSWORD)
    settings += "".join(f"listener {ports[n]} 127.0.0.1\n{s}\n" for n, s in listeners.items())
    with mosquitto(settings, ports.values()) as server:
        yield folder, {**ports, "plain": server.port, "login": LOGIN}


@pytest.fixture
def url(site, monkeypatch, caplog):
    monkeypatch.chdir(site[0])
    caplog.set_level(logging.DEBUG)

    def strict(*, default=ssl.create_default_context, **options):  # as from Python 3.13 on
        made = default(**options)
        made.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return made

    monkeypatch.setattr(ssl, "create_default_context", strict)
    yield lambda pattern: pattern.format(**site[1])
    assert not any("hunter" in record.getMessage() for record in caplog.get_records("call"))


async def trade(folder, url, size=250_000):
    async with running(homes(folder, [1, 1], 2), url) as (ada, bob):
        argument = b"x" * size
        assert await ada.request("shout", argument) == argument.upper()
        await until(lambda: (ada.holding, bob.holding) == (0, 2))


@pytest.mark.parametrize(
    "pattern",
    [
        "mqtt://{login}:{plain}",
        "mqtts://{login}:{tls}?ca=ca.der",
        "mqtts://{login}:{tls}?ca=ca.txt",
        "mqtts://{login}:{mutual}?" + CLIENT,
        "ws://{login}:{ws}",
        "wss://{login}:{wss}/mqtt?ca=ca.crt",
        "mqtts://{login}:{expired}?ca=ca.crt,mqtts://{login}:{tls}?ca=ca.crt",
    ],
)
async def test_members_trade(tmp_path, url, pattern):
    # Mosquitto's WebSocket listener can take seconds over one large message.
    await trade(tmp_path, url(pattern), 100 if pattern.startswith("ws") else 250_000)


async def test_large_results_cross_a_secure_websocket(tmp_path, site):
    folder, port = site[0], free_port()
    tls = f'tls {{ cert_file: "{folder}/server.crt", key_file: "{folder}/server.key" }}'
    with nats(1, f'websocket {{ listen: "127.0.0.1:{port}", {tls} }}') as (server,):
        wait_for_port(port, server.process)
        await trade(tmp_path, f"wss://127.0.0.1:{port}?ca={folder}/ca.crt")


async def test_everything_can_come_from_the_environment(tmp_path, url, monkeypatch):
    settings = {"BROKER": url("mqtts://127.0.0.1:{mutual}"), "USERNAME": "ada", "CA": "ca.crt"}
    settings |= {"PASSWORD": PASSWORD, "CERT": "ada.crt", "KEY": "ada.key"}
    for name, value in settings.items():
        monkeypatch.setenv("SCRIPNET_" + name, value)
    await trade(tmp_path, None)


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("mqtts://ada:hunter3@127.0.0.1:{tls}?ca=ca.crt", "refused the username or password"),
        ("ws://ada:hunter3@127.0.0.1:{ws}", "refused the username or password"),
        ("mqtt://127.0.0.1:{plain}", "wants a login"),
        ("mqtts://{login}:{tls}", "not trusted.*SCRIPNET_CA"),
        ("wss://{login}:{wss}?ca=other.crt", "not trusted.*SCRIPNET_CA"),
        ("mqtts://{login}:{misnamed}?ca=ca.crt", "mismatch.*host name"),
        ("mqtts://{login}:{expired}?ca=ca.crt", "has expired"),
        ("mqtts://{login}:{mutual}?ca=ca.crt", "want a client certificate"),
        ("mqtts://{login}:{mutual}?" + CLIENT.replace("ada", "stranger"), "rejected.*unknown ca"),
        ("mqtts://{login}:{mutual}?" + CLIENT.replace("ada", "expired"), "rejected.*expired"),
        ("mqtt://{login}:{tls}", "right scheme"),
        ("mqtts://{login}:{plain}?ca=ca.crt", "right scheme|does not speak TLS"),
        ("ws://{login}:{plain}", "right scheme"),
    ],
)
async def test_a_start_fails_with_the_cause(url, pattern, cause):
    for _ in range(5 if "mutual" in pattern else 1):  # an alert races with the first write
        link = MqttLink(url(pattern))
        with pytest.raises(BrokerError, match=cause) as caught:
            await link.open()
        await link.close()
        assert "hunter" not in repr(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("ca=missing", "cannot read the CA file missing"),
        ("ca=empty", "holds no certificate"),
        ("ca=ada.key", "holds no certificate"),
        ("cert=ada.crt&key=missing", "cannot read the client key"),
        ("cert=ada.crt&key=server.key", "not a certificate and its key"),
        ("cert=locked.crt&key=locked.key", "has a passphrase"),
    ],
)
def test_an_unusable_file_is_named(url, options, cause):
    with pytest.raises(BadInput, match=cause):
        MqttLink(url("mqtts://{login}:{tls}?" + options))


async def test_every_broker_of_a_list_gives_its_cause(url):
    link = MqttLink([f"127.0.0.1:{free_port()}", url("127.0.0.1:{plain}")])
    with pytest.raises(BrokerError) as caught:
        await link.open()
    await link.close()
    assert "wants a login" in str(caught.value) and "refused" in str(caught.value)


def errors(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]


async def test_a_password_refused_on_reconnecting_is_logged_and_tried_again(tmp_path, site, caplog):
    file = tmp_path / "passwords"
    with mosquitto(passwords(file, PASSWORD)) as server:

        def restart(password):
            server.kill()
            passwords(file, password)
            server.start()

        async with Node(homes(tmp_path / "n", [1, 1], 2)[0], f"{LOGIN}:{server.port}") as node:
            restart("changed")
            await until(lambda: errors(caplog))
            restart(PASSWORD)
            await until(lambda: parts(node).link.connected)
    assert errors(caplog) == [f"cannot use {server.url}: it refused the username or password"]


async def test_a_refused_subscription_is_an_error(caplog):
    rules = 'permissions: { subscribe: { deny: "closed" } }'
    with nats(1, f"authorization {{ users: [{{ user: ada, password: pw, {rules} }}] }}") as servers:
        early, late = (MqttLink(f"ada:pw@127.0.0.1:{servers[0].port}") for _ in range(2))
        early.subscribe("open")
        early.subscribe("closed")
        with pytest.raises(BrokerError, match="refused a subscription to closed"):
            await early.open()
        await early.close()
        await late.open()
        late.subscribe("closed")
        await until(lambda: errors(caplog))
        assert late.connected and "subscription to closed" in errors(caplog)[0]
        await late.close()
