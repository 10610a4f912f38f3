"""A club's year, as its organiser and its members would type it, on a broker with TLS."""

import getpass
import json
import shlex
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from kit.brokers import free_port, mosquitto
from kit.certificates import certify
from scripnet.node.membership.status import read_status
from scripnet.node.storage.history import HistoryFiles

STAYING = ["ada", "bob", "cy", "dee", "eve", "fay", "gus", "hal"]
DRIFTING = ["ivy", "jo"]
SCRIPNET = [sys.executable, "-P", "-m", "scripnet.cli"]


def typed(line):
    done = subprocess.run([*SCRIPNET, *shlex.split(line)], capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def asked(line):
    return json.loads(typed(f"{line} --json"))


@contextmanager
def running(line):
    with subprocess.Popen([*SCRIPNET, *line.split(), "--json"], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.terminate()


def eventually(find, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def share_served(requests=200):
    """Of the next so many requests that the members begin."""
    began = time.time()

    def outcomes():
        entries = (it for name in STAYING for it in HistoryFiles(Path(name)).read()[0])
        found = [it.outcome for it in entries if it.side == "buyer" and it.time > began]
        return found if len(found) >= requests else None

    found = eventually(outcomes)
    return found.count("served") / len(found)


@pytest.fixture
def url(tmp_path, monkeypatch):
    """The organiser's URL for the broker. Only the invitation tells the members of it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SCRIPNET_BROKER", raising=False)
    certify(tmp_path, "server", certify(tmp_path, "ca"))
    settings = f"user {getpass.getuser()}\nallow_anonymous true\n"
    settings += f"listener {(port := free_port())} 127.0.0.1\n"
    settings += f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    with mosquitto(settings, [port]):
        yield f"mqtts://127.0.0.1:{port}?ca=ca.crt"


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_club_sees_its_economy_and_mends_it(url):
    on = f"--broker {url}"

    def renewed(report):
        def has_followed(name):
            return read_status(name).to_json()["network"] == report["network"]

        eventually(lambda: all(map(has_followed, STAYING)))
        audit = asked(f"audit net {on}")
        assert audit["held"] + audit["pending"] == audit["issued"] == report["tokens"]
        return report["tokens"]

    rows = [
        f"{it},{asked(f'keygen {it}')['card']},{it in STAYING[:4]}" for it in STAYING + DRIFTING
    ]
    Path("members.csv").write_text("\n".join(["name,card,witness", *rows]))
    issued = asked("issue net --roster members.csv -r 5 --beta 0.98 --rho 0.25 --spread 0.1")
    typed(f"publish net {on}")
    invitation = asked(f"invite net {on}")["invitation"]
    for name in STAYING + DRIFTING:
        typed(f"join {name} {invitation}")
    ceiling = issued["threshold"] + 1

    with ExitStack() as year:
        # Two members sell without buying, until they are full, and are then never seen again.
        with running(f"run {' '.join(DRIFTING)} --report"):
            for half in STAYING[::2], STAYING[1::2]:
                year.enter_context(running(f"run {' '.join(half)} --report --ask-every 0.3"))
            eventually(lambda: all(len(read_status(it).held) >= ceiling for it in DRIFTING))

        def diagnosis():
            seen = asked(f"watch net --seconds 2 --left-after 5 {on}")
            health = seen["health"]
            return health["stranded"] and health["states"]["left"] == 2 and seen

        seen = eventually(diagnosis)
        assert seen["health"]["stranded"] >= 2 * ceiling
        assert seen["health"]["active_supply"] < 0.85 * seen["health"]["designed_supply"]
        advised = seen["advice"][0]["command"].removeprefix("scripnet ")
        designed = renewed(asked(f"{advised} --yes"))
        assert designed == round(issued["tokens"] * len(STAYING) / len(STAYING + DRIFTING))
        assert [row.split(",")[0] for row in typed("roster net").split()[1:]] == STAYING

        # The organiser is generous in spite of the warning, and nearly everyone is full.
        generous = f"renew net --supply {ceiling - 0.25} --yes --json {on}"
        done = subprocess.run([*SCRIPNET, *generous.split()], capture_output=True, text=True)
        assert "past the cliff" in done.stderr
        too_many = renewed(json.loads(done.stdout))
        assert share_served() < 0.45

        Path("histories").mkdir()
        for name in STAYING + DRIFTING:
            typed(f"history {name} --csv histories/{name}.csv")
        report = asked(f"renew net --trace histories --withdraw --yes {on}")
        assert renewed(report) == too_many - report["withdrawn"] < too_many
        assert share_served() > 0.55

    audit = asked(f"audit net {' '.join(STAYING)}")
    assert (audit["held"] + audit["pending"], audit["lost"]) == (report["tokens"], 0)
