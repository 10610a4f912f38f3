import asyncio
import json
import shlex
import sys
import time
from contextlib import AsyncExitStack
from unittest.mock import Mock

import pytest
from prometheus_client import CollectorRegistry

from kit.echo import echo_node
from kit.networks import homes, until
from scripnet.designer.admission import admit
from scripnet.designer.issuance import issue
from scripnet.designer.members import NewMember
from scripnet.lab.measures.diagnosis import Standing, assess
from scripnet.lab.watch import books, summary
from scripnet.lab.watch.advice import Renewing, advise
from scripnet.lab.watch.books import NO_FOLDER, Bookkeeper
from scripnet.lab.watch.counters import CounterBoard, watching
from scripnet.lab.watch.metrics import Metrics
from scripnet.node.discovery import observer
from scripnet.node.storage.home import Home
from scripnet.node.transport.observer import Observer
from scripnet.protocol import counters
from scripnet.protocol.counters import Activity, Counters, Holding, Tally, Waiting
from scripnet.protocol.encoding import encode
from scripnet.protocol.messages import Presence
from scripnet.protocol.topics import Topics

DAY = 86400


class Club:
    """A watcher that has only the id, and a link through which the test plays the broker."""

    def __init__(self, folder):
        self.keyrings = {it.name: Home(it).keyring() for it in homes(folder, [2] * 5, 3)}
        self.network, self.link = self.keyrings["ada"].network, Mock(connected=True)
        self.board, self.began = CounterBoard(self.network), asyncio.get_running_loop().time()
        self.board.follow(Observer(self.link), everyone=True)

    def send(self, name, topic, kind, *fields):
        keyring = self.keyrings[name]
        record = keyring.identity.sign(self.network.id, kind(keyring.own, *fields))
        self.link.on_message(topic(self.network.id, keyring.identity.key), encode(record))

    def shows(self, name, online):
        def topic(network, key):
            return Topics(network).presence(key, key in self.network.witnesses)

        self.send(name, topic, Presence, online, ())

    def reports(self, name, ago, tokens, online=False):
        sent = int(1e6 * (time.time() - ago))
        self.send(name, counters.activity_topic, Activity, 1, Tally(), sent, Waiting(), 0, 0, 1, 0)
        self.send(name, counters.holding_topic, Holding, sent, tokens)
        self.shows(name, online)

    def read(self, after=5):
        return self.board.read(self.began + after)

    def states(self, after=5):
        return {it.name: it.state for it in self.read(after).health.members}

    def metric(self, name, **labels):
        snapshot = summary.Snapshot(
            self.network.charter, self.read(), self.board.members.read(), (), 0
        )
        (registry := CollectorRegistry()).register(Metrics(snapshot))
        return registry.get_sample_value(f"scripnet_{name}", labels)


@pytest.fixture
async def club(tmp_path):
    return Club(tmp_path)


async def test_only_a_long_absence_that_is_known_counts_as_leaving(club):
    club.reports("ada", 0, 0, online=True)
    club.reports("bob", 90 * DAY, 6)
    club.reports("cy", DAY / 2, 4)
    club.reports("dee", 90 * DAY, 1, online=True)  # it now runs without --report
    club.send("eve", counters.counters_topic, Counters, 1, Tally(3))  # of release 3
    expected = {"ada": "online", "bob": "left", "cy": "away", "dee": "online", "eve": "unknown"}
    assert club.states() == expected
    reading = club.read()
    health, (advice,) = reading.health, reading.advice
    assert (health.active, health.counted, health.active_supply) == (4, 2, 2)
    assert (health.full, health.dry, health.stranded, health.members[-1].tokens) == (1, 1, 6, None)
    assert advice.command == "scripnet renew NET --remove bob"
    assert (club.metric("tokens_stranded"), club.metric("advice", cause="left")) == (6, 1)
    late = club.read(31 * DAY).advice[0]
    assert late.command.endswith("--remove eve") and "Of eve nothing is known" in late.remedy
    club.link.connected = False
    assert not club.read().advice and "left" not in club.states().values()
    assert club.metric("members_left") is None


async def test_a_damaged_register_is_named_and_a_folder_without_one_is_no_fault(tmp_path):
    homes(tmp_path, [2, 2], 3)
    (register := tmp_path / "register").write_text("torn")
    await (keeper := Bookkeeper(tmp_path, None)).read()
    assert str(register) in keeper.why_not
    register.unlink()
    await keeper.read()
    assert (keeper.books, keeper.why_not) == (None, NO_FOLDER)


async def test_when_nobody_reports_nothing_reads_as_zero(club):
    club.shows("ada", True)
    club.shows("bob", False)
    shown = json.loads(json.dumps(club.read().to_json()))
    assert [shown["health"][key] for key in ("active_supply", "full", "dry", "stranded")] == [
        None
    ] * 4
    assert shown["advice"] == [] and club.states() == {"ada": "online", "bob": "unknown"}
    assert [club.metric(it) for it in ("active_supply", "members_dry")] == [None, None]
    assert club.metric("designed_supply") == 2
    assert "healthy is not known" in summary.summarise(club.read()).opening[-1]


async def test_a_member_that_the_watch_saw_go_is_dated_by_that(club):
    club.reports("bob", 90 * DAY, 6, online=True)
    club.shows("bob", False)
    assert club.states(31 * DAY) == {"bob": "away"}


async def test_a_newcomer_is_not_blamed_for_the_time_before_it_came(club, tmp_path):
    keeper = club.board.census.keeper = books.Bookkeeper(tmp_path, "mqtts://me:secret@127.0.0.1")
    await keeper.read()
    for name in club.keyrings:
        club.reports(name, 0, 2, online=True)
    assert not club.read().advice
    admit(tmp_path, [NewMember("fay")])
    await keeper.read()
    assert club.states(31 * DAY)["fay"] == "unknown"
    assert club.read(62 * DAY).advice[0].command.endswith("--remove fay --broker URL")


async def test_wrong_clocks_expel_nobody(club):
    # The watcher's clock is a year ahead of the members', and Cy's is a year ahead of that.
    for ago in (365 * DAY + 1, 365 * DAY):
        club.reports("ada", ago, 2, online=True)
    club.reports("bob", 366 * DAY, 2)
    club.reports("cy", -365 * DAY, 2)
    club.reports("dee", 465 * DAY, 2)
    assert club.states() == {"ada": "online", "bob": "away", "cy": "unknown", "dee": "left"}


async def test_one_liar_cannot_call_for_a_change_of_supply(club):
    for name in club.keyrings:
        club.reports(name, 0, 2**60 if name == "eve" else 2, online=True)
    assert club.read().health.full == 1 and not club.read().advice


def standings(*tokens, state="online"):
    return [Standing(f"m{n}", str(n), state, 1.0, held) for n, held in enumerate(tokens)]


@pytest.mark.parametrize(
    ("tokens", "designed", "trouble", "command"),
    [
        ((0, 1, 2, 3, 4), 2, None, None),
        ((4, 4, 4, 3, 4), 2, None, "scripnet renew NET --supply 2 --withdraw"),
        ((0, 0, 1, 1, 0), 2, "supply", "scripnet renew NET --supply 2"),
        ((0, 0, 0, 0, 10), 2, None, "scripnet get HOME NAME --reshare"),
        ((0, 1, 2, 3, 4), 2, "room", "scripnet renew NET --threshold 4"),
        ((4, 4, 2, 3, 2), 3, "room", "scripnet renew NET --supply 2 --withdraw"),
        ((0, 1, 2, 3, 4), 2, "supply", "scripnet renew NET --trace FOLDER"),
    ],
)
def test_each_cause_has_its_command(tokens, designed, trouble, command):
    health = assess(standings(*tokens), 3, designed, witnessed_at=1.0, unplaced=0)
    assert [it.command for it in advise(health, trouble, Renewing())] == (
        [command] if command else []
    )


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        (standings(2, 2, state="left"), "deserted"),
        ([*standings(0, 2), *standings(4, state="unknown")], "unknown"),
    ],
)
def test_no_command_removes_everyone_or_a_member_of_which_nothing_is_known(members, cause):
    (advice,) = advise(assess(members, 3, 2), None, Renewing())
    assert (advice.cause, advice.command) == (cause, None)


async def scripnet(*words):
    command = sys.executable, "-m", "scripnet.cli", *map(str, words)
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    assert process.returncode == 0
    return output


@pytest.mark.slow
async def test_the_printed_command_mends_a_club_that_witnesses_have_left(
    tmp_path, mosquitto_url, monkeypatch
):
    monkeypatch.setattr(books, "SOON", 0.1)
    monkeypatch.setattr(observer, "ANSWER", 0.5)
    net, now = tmp_path / "our club", asyncio.get_running_loop().time
    names = ["Zoë O'Neil", "bob", "cy", "dee", "eve", "fay"]
    issue(net, names, [5, 5, 2, 0, 0, 0], 5, witnesses=names[:4], committee=4)
    nodes = {
        node.name: node
        for node in (echo_node(it, mosquitto_url, report=True) for it in (net / "peers").iterdir())
    }
    async with AsyncExitStack() as stack:
        first = await stack.enter_async_context(watching(str(net), mosquitto_url, everyone=True))
        for name in names[2:]:
            await stack.enter_async_context(nodes[name])
        async with nodes[names[0]], nodes["bob"]:
            for seller in names[:2]:
                await nodes["cy"].request("echo", peer=nodes[seller].id)
            await until(lambda: first.read(now()).reporting == 6)
        options = "--seconds", 1, "--left-after", 1, "--json", "--broker", mosquitto_url
        shown = json.loads(await scripnet("watch", net, *options))
        health, (advice,) = shown["health"], shown["advice"]
        assert (health["stranded"], health["dry"], health["active_supply"]) == (12, 4, 0)
        assert health["designed_supply"] == 2 and health["witnessed_at"]

        # A renewal that keeps those who are absent leaves their last reports under the old id.
        await scripnet("renew", net, "--yes", "--broker", mosquitto_url)
        async with watching(str(net), mosquitto_url, everyone=True, left_after=1) as later:
            await until(lambda: later.read(now()).health.states["left"] == 2)
            await until(lambda: all(it.last_seen for it in later.read(now()).health.members))
            assert later.read(now()).advice[0].command == advice["command"]

        await scripnet(*shlex.split(advice["command"])[1:], "--yes")
        await until(lambda: first.read(now()).health.active_supply == 2)
        mended = first.read(now())
        assert (mended.health.active, mended.health.dry, mended.advice) == (4, 0, ())


async def test_without_the_folder_only_those_who_report_have_holdings(tmp_path, mosquitto_url):
    ada, bob = (
        echo_node(it, mosquitto_url, it.name == "bob")
        for it in homes(tmp_path, [2, 1], 1, witnesses=["ada"], committee=1)
    )
    async with watching(str(tmp_path / "charter"), mosquitto_url, everyone=True) as board, ada:
        async with bob:
            await ada.request("echo", peer=bob.id)

        def members():
            return {it.name: (it.state, it.tokens) for it in board.read(0).health.members}

        await until(lambda: members() == {"ada": ("online", None), "bob": ("away", 2)})
