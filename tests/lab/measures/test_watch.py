import asyncio
import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from random import Random
from unittest.mock import Mock

import pytest

from kit.echo import echo_node
from kit.networks import homes, parts, until
from kit.releases import environment_of
from scripnet import designer
from scripnet.designer import Environment
from scripnet.designer.issuance import issue
from scripnet.designer.model.environment import Conditions
from scripnet.lab.hosts import echo
from scripnet.lab.watch import counters
from scripnet.lab.watch.counters import CounterBoard, _read_charter, watching
from scripnet.lab.watch.summary import summarise
from scripnet.node import BadInput, NoTokens, Refused, UnknownService, Unreachable
from scripnet.node.discovery.presence import CharterResponder
from scripnet.node.reporter import Reporter
from scripnet.node.stats import Counts, RequestRecord
from scripnet.node.storage.home import Home
from scripnet.protocol.counters import (
    Activity,
    Counters,
    CutShort,
    Tally,
    Waiting,
    activity_topic,
    cut_short_topic,
)
from scripnet.protocol.encoding import encode
from scripnet.protocol.topics import Topics


@pytest.fixture
def keyrings(tmp_path):
    return [Home(path).keyring() for path in homes(tmp_path / "net", [1, 1, 1], 1)]


def signed(keyring, run, *counts, signer=None, network=None):
    record = Counters(keyring.own, run, Tally(*counts))
    return encode((signer or keyring).identity.sign(network or keyring.network.id, record))


def test_replays_and_restarts_neither_count_twice_nor_go_back(keyrings):
    ada, bob, _ = keyrings
    board = CounterBoard(ada.network)
    story = [
        (signed(ada, 1, 5, 1), Tally(5, 1)),
        (signed(ada, 1, 3, 1), Tally(5, 1)),
        (signed(ada, 1, 9, 0), Tally(5, 1)),
        (signed(bob, 1, 0, 0, 2, 1), Tally(5, 1, 2, 1)),
        (signed(ada, 2, 1), Tally(6, 1, 2, 1)),
        (signed(ada, 2, 4), Tally(9, 1, 2, 1)),
    ]
    for payload, totals in story:
        board.receive(payload)
        assert board.read(0).totals == totals
    for payload, _ in story:
        board.receive(payload)
    assert (board.read(0).totals, board.read(0).reporting) == (Tally(9, 1, 2, 1), 2)


def cut_short(keyring, run, requests, *counts, signer=None):
    network, record = keyring.network.id, CutShort(keyring.own, run, Tally(*counts), requests)
    payload = encode((signer or keyring).identity.sign(network, record))
    return payload, cut_short_topic(network, keyring.identity.key)


def test_each_member_is_summed_over_its_runs_with_what_was_cut_short(keyrings):
    ada, bob, _ = keyrings
    board = CounterBoard(ada.network, conditions=Conditions(tries=2))
    story = [
        ((signed(bob, 1, 0, 4),), 0),
        ((signed(ada, 1, 5),), 0),
        (cut_short(ada, 1, 2, 6), 2),  # it tells of a trade whose Counters were lost
        ((signed(ada, 1, 6),), 2),
        (cut_short(ada, 1, 3, 6), 3),
        ((signed(ada, 2, 1),), 3),
        (cut_short(ada, 2, 1, 1, 0, 0, 1), 4),
    ]
    for message, total in story:
        board.receive(*message)
        assert board.read(0).cut_short == total
    for message, _ in story:
        board.receive(*message)
    board.receive(*cut_short(ada, 3, 9, signer=bob))
    board.receive(cut_short(ada, 3, 9)[0], cut_short(bob, 3, 9)[1])
    shown = json.loads(json.dumps(board.read(0).to_json()))
    assert [shown[key] for key in ("cut_short", "ignored", "tries", "spread")] == [4, 2, 2, 0]
    keys = "id", "name", "asked", "trades", "no_token", "refused", "failed", "cut_short"
    assert [member.pop("waiting") for member in shown["members"]] == [
        {"no_token": 0, "refused": 0, "failed": 0}
    ] * 2
    assert shown["members"] == [
        dict(zip(keys, (ada.identity.key.hex(), "ada", 8, 7, 0, 0, 1, 4), strict=True)),
        dict(zip(keys, (bob.identity.key.hex(), "bob", 4, 0, 4, 0, 0, 0), strict=True)),
    ]


def test_only_the_first_members_by_name_are_listed_but_all_are_summed(keyrings, monkeypatch):
    monkeypatch.setattr(counters, "LISTED", 2)
    board = CounterBoard(keyrings[0].network)
    for trades in (1, 2):
        for keyring in reversed(keyrings):
            board.receive(signed(keyring, 1, trades))
    reading = board.read(0)
    assert [(it.name, it.tally.trades) for it in reading.members] == [("ada", 2), ("bob", 2)]
    assert reading.totals == Tally(6)


async def stop_during_a_request(folder, broker):
    """Ada trades once, and stops while Bob works on her second request."""
    ada, bob = (
        echo_node(folder / "peers" / name, broker, report=name == "ada") for name in ("ada", "bob")
    )
    began = asyncio.Event()

    @bob.service("stuck")
    async def stuck(request):
        began.set()
        await asyncio.Future()

    async with bob:
        async with ada:
            await ada.request("echo")
            asking = asyncio.create_task(ada.request("stuck"))
            await began.wait()
        with pytest.raises(Unreachable):
            await asking


async def test_a_watcher_hears_what_a_stop_cut_short(tmp_path, broker):
    homes(tmp_path, [2, 0], 3)
    async with watching(str(tmp_path), broker) as board:
        await stop_during_a_request(tmp_path, broker)
        await until(lambda: board.read(0).cut_short)
    assert (board.read(0).totals, board.read(0).cut_short) == (Tally(1), 1)


OLD_WATCHER = """
import asyncio, sys
from scripnet.lab.watch import watching

async def main():
    async with watching(*sys.argv[1:]) as board, asyncio.timeout(30):
        while not board.read(0).totals.asked:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.3)  # for anything else that the broker has retained
        print(board.read(0).totals, board.read(0).ignored, hasattr(board.read(0), "cut_short"))

asyncio.run(main())
"""


@pytest.mark.slow
async def test_a_watcher_of_release_1_reads_our_counters(tmp_path, mosquitto_url):
    homes(net := tmp_path / "net", [2, 0], 3)
    await stop_during_a_request(net, mosquitto_url)
    command = [sys.executable, "-P", "-c", OLD_WATCHER, net, mosquitto_url]
    old = environment_of(1, tmp_path / "old")
    done = await asyncio.to_thread(subprocess.run, command, env=old, capture_output=True, text=True)
    assert done.stdout == f"{Tally(1)} 0 False\n", done.stderr


def test_only_a_members_own_counters_count(tmp_path, keyrings):
    ada, bob, _ = keyrings
    outsider = Home(homes(tmp_path / "other", [1, 1], 1)[0]).keyring()
    board = CounterBoard(ada.network)
    board.receive(signed(ada, 1, 1))
    for payload in (
        signed(ada, 2, 7, signer=bob),
        signed(ada, 2, 7, network=outsider.network.id),
        signed(outsider, 2, 7, network=ada.network.id),
        signed(ada, 2, -7),
        b"junk",
    ):
        board.receive(payload)
    assert (board.read(0).totals, board.read(0).ignored) == (Tally(1), 5)


def activity(keyring, ago, tally=(), waiting=(), sold=(0, 0), traded=600, unserved=0, began=600):
    """A report and its topic. The times are seconds before the test's start."""
    run, sent, traded = (int(1e6 * (START - seconds)) for seconds in (began, ago, traded))
    figures = Tally(*tally), sent, Waiting(*waiting), *sold, traded, int(1e6 * unserved)
    network = keyring.network.id
    payload = encode(keyring.identity.sign(network, Activity(keyring.own, run, *figures)))
    return payload, activity_topic(network, keyring.identity.key)


START = 1_800_000_000


@pytest.fixture
def board(keyrings, monkeypatch):
    monkeypatch.setattr(counters, "time", Mock(time=lambda: START))
    return CounterBoard(keyrings[0].network)


def test_what_waits_counts_once_through_replays_losses_and_a_kill(keyrings, board):
    ada = keyrings[0]
    story = [
        (activity(ada, 9, [1], [2, 1]), Tally(1, 2, 1), Waiting(2, 1)),
        (activity(ada, 8, [1], [0, 1]), Tally(1, 0, 1), Waiting(0, 1)),
        # The activity that went with these counters was lost.
        ((signed(ada, int(1e6 * (START - 600)), 2, 0, 1),), Tally(2, 0, 1), Waiting()),
        (activity(ada, 6, [2, 0, 1], [3]), Tally(2, 3, 1), Waiting(3)),
        (activity(ada, 1, began=2), Tally(2, 3, 1), Waiting()),
    ]
    for step, (message, totals, waiting) in enumerate(story):
        board.receive(*message)
        for replayed, *_ in story[:step]:
            board.receive(*replayed)
        reading = board.read(0)
        assert (reading.totals, reading.waiting) == (totals, waiting)
        assert (reading.members[0].tally, reading.members[0].waiting) == (totals, waiting)


@pytest.mark.parametrize(
    ("buyer", "last_sale", "stalled"),
    [
        ({"ago": 50, "waiting": [0, 3], "unserved": 20}, 590, START - 590),
        ({"ago": 1, "tally": [0, 0, 40], "unserved": 500}, 590, START - 590),
        ({"ago": 1, "waiting": [0, 3], "unserved": 20}, 590, None),  # it has only begun to wait
        ({"ago": 1, "waiting": [0, 3], "unserved": 500}, 20, None),  # others trade
        ({"ago": 400, "waiting": [0, 3], "unserved": 100}, 590, None),  # it was killed
        ({"ago": 1}, 590, None),  # nobody asks
    ],
)
def test_a_network_has_stalled_if_running_members_go_unserved(
    keyrings, board, buyer, last_sale, stalled
):
    ada, bob, _ = keyrings
    board.receive(*activity(ada, **buyer))
    board.receive(*activity(bob, 1, sold=(5, 3), traded=last_sale))
    assert board.read(0).stalled == stalled


@pytest.mark.parametrize("ahead", [-3600, 2, 3600])
def test_a_members_wrong_clock_neither_makes_nor_hides_a_stall(keyrings, board, ahead):
    ada, bob, _ = keyrings
    for ago in (2 - ahead, 1 - ahead):  # what the broker retained, and the answer to the call
        times = {"began": 600 - ahead, "traded": 600 - ahead}
        board.receive(*activity(ada, ago, waiting=[1], unserved=598, **times))
    assert board.read(0).stalled == START - 599
    board.receive(*activity(bob, -2, sold=(5, 0), traded=-2))
    assert board.read(0).stalled is None


def test_trades_of_earlier_releases_end_a_stall(keyrings, board):
    ada, bob, _ = keyrings
    board.receive(*activity(ada, 1, waiting=[1], unserved=598))
    board.receive(signed(bob, 1, 5))
    assert board.read(0).stalled
    board.receive(signed(bob, 1, 6))
    assert board.read(0).stalled is None


def test_a_silent_members_requests_stay_unserved_but_wait_no_more(keyrings, board):
    board.receive(*activity(keyrings[0], 400, waiting=[3]))
    reading = board.read(0)
    assert (reading.totals, reading.recent, reading.ended) == (Tally(0, 3), Tally(), Tally())
    assert reading.waiting == reading.members[0].waiting == Waiting()


async def test_a_stuck_club_is_shown_stuck_with_its_cause(tmp_path, mosquitto_url, monkeypatch):
    monkeypatch.setattr(counters, "SHORTEST_STALL", 0)
    ada, bob, cy = (
        echo_node(path, mosquitto_url, report=True)
        for path in homes(tmp_path / "net", [3, 1, 0], 1)
    )
    (shared := tmp_path / "shared").mkdir()
    for name in "abc":
        (shared / name).write_text(name)
    async with watching(str(tmp_path / "net"), mosquitto_url) as board, ada, bob, cy:
        await bob.share(shared)
        await ada.fetch("a", tmp_path / "got")
        stuck = [
            asyncio.create_task(node.fetch(name, tmp_path / node.name))
            for node, name in ((ada, "b"), (cy, "c"))
        ]
        await until(lambda: board.read(0).waiting == Waiting(1, 1) and board.read(0).stalled)
        await until(lambda: board.read(0).diagnosis.sat_full)
        reading = board.read(0)
    await asyncio.gather(*stuck, return_exceptions=True)
    assert (reading.totals, reading.efficiency) == (Tally(1, 1, 1), 1 / 3)
    assert reading.stalled < time.time()
    found = reading.to_json()["diagnosis"]
    assert [[it["name"] for it in found[key]] for key in ("ran_dry", "sat_full")] == [
        ["cy"],
        ["bob"],
    ]
    assert found["bound_earned"] == 0
    summary = summarise(reading)
    assert summary.headline.startswith("Trade has stalled since")
    what_to_do, _, why = summary.sections[:3]
    assert "something to sell" in why.blocks[-1] and "--reshare" in what_to_do.blocks[-1]


def test_members_past_the_limit_are_ignored(keyrings, monkeypatch):
    monkeypatch.setattr(counters, "MEMBERS", 2)
    board = CounterBoard(keyrings[0].network)
    for keyring in keyrings:
        board.receive(signed(keyring, 1, 1))
    assert (board.read(0).reporting, board.read(0).ignored) == (2, 1)


def test_the_last_minute_leaves_out_what_is_older(keyrings):
    board = CounterBoard(keyrings[0].network)
    for second in range(0, 200, 2):
        board.receive(signed(keyrings[0], 1, 1000 + second))
        reading = board.read(second)
        assert reading.recent == Tally(min(second, 60))


def test_the_prediction_is_for_the_size_given(keyrings):
    # Three tokens among three peers who hold at most two: of the seven allocations, a given pair
    # can trade in 111, 102, 201 and 210.
    assert CounterBoard(keyrings[0].network, 3).read(0).predicted == pytest.approx(4 / 7)
    assert CounterBoard(keyrings[0].network).read(0).predicted is None
    with pytest.raises(BadInput, match="--peers"):
        CounterBoard(keyrings[0].network, 1)


async def test_each_ending_is_reported_by_those_who_opt_in(tmp_path, mosquitto_url):
    paths = homes(tmp_path, [1, 2, 0], 1)
    ada, bob, cy = (echo_node(p, mosquitto_url, report=p.name == "ada") for p in paths)
    async with watching(str(tmp_path), mosquitto_url) as board, bob, cy:
        async with ada:
            for service, peer, error in (("echo", bob, Refused), ("none", cy, UnknownService)):
                with pytest.raises(error):
                    await ada.request(service, peer=peer.id)
            with pytest.raises(BadInput):
                await ada.request("echo", peer=ada.id)
            await ada.request("echo", peer=cy.id)
            await bob.request("echo", peer=cy.id)
        await until(lambda: board.read(0).totals == Tally(1, 0, 1, 1))
        async with ada:
            with pytest.raises(NoTokens):
                await ada.request("echo", peer=cy.id)
            await until(lambda: board.read(0).totals == Tally(1, 1, 1, 1))
        assert board.read(0).reporting == 1


async def test_counters_are_published_only_on_change_or_reconnection(keyrings):
    class Link:
        connected, sent = True, Counter()

        def on_connect(self):
            pass

        def publish(self, topic, payload, retain):
            last = topic.rpartition("/")[2]
            self.sent[last if last in ("activity", "cut-short", "holding") else "counters"] += (
                retain
            )

    reporter = Reporter(
        keyrings[0], link := Link(), counts := Counts(), holding := Mock(return_value=1)
    )
    reporter.publish()
    reporter.publish()
    for _ in range(3):
        counts.update(Waiting(), [RequestRecord(0, "trades", None, 0, 0, 0)])
    assert link.sent == {"counters": 1, "activity": 1, "holding": 1}
    reporter.publish()
    link.on_connect()
    reporter.publish()
    assert link.sent == {"counters": 3, "activity": 3, "holding": 2}
    counts.update(Waiting(), [RequestRecord(0, "failed", None, 0, 0, 0, cut_short=True)])
    reporter.publish()
    reporter.publish()
    assert link.sent == {"counters": 4, "activity": 4, "cut-short": 1, "holding": 2}
    counts.update(Waiting(refused=1))
    reporter.publish()
    assert link.sent == {"counters": 4, "activity": 5, "cut-short": 1, "holding": 2}
    holding.return_value = 0
    reporter.publish()
    assert link.sent == {"counters": 4, "activity": 6, "cut-short": 1, "holding": 3}


async def test_counters_are_repeated_unasked(keyrings, monkeypatch):
    monkeypatch.setattr("scripnet.node.reporter.PERIOD", 0)
    link = Mock()
    reporter = Reporter(keyrings[0], link, Counts(), lambda: 1)
    repeating = asyncio.create_task(reporter.keep_publishing())
    await until(lambda: link.publish.call_count > 3)
    repeating.cancel()


async def test_a_witness_answers_a_burst_of_calls_once(keyrings):
    charter_responder = CharterResponder(keyrings[0].network, link := Mock(), Random(0))
    for _ in range(20):
        charter_responder.answer(charter_responder.topic, b"")
    assert link.publish.call_count == 1


async def test_an_id_finds_only_its_own_charter(tmp_path, mosquitto_url, monkeypatch):
    own, other = (Home(homes(tmp_path / name, [1, 1], 1)[0]) for name in "ab")
    topic, name = Topics(own.network.id).charter, own.network.id.hex()
    async with echo_node(other.path, mosquitto_url) as node:  # ours would answer a call
        parts(node).link.publish(topic, encode(other.network.charter), retain=True)
        with monkeypatch.context() as patch, pytest.raises(Unreachable, match="no charter"):
            patch.setattr("scripnet.node.membership.network.PATIENCE", 0.2)
            await watching(name, mosquitto_url).__aenter__()
        parts(node).link.publish(topic, encode(own.network.charter), retain=True)
        async with watching(name, mosquitto_url) as board:
            assert board.network.id == own.network.id


async def test_a_member_asks_one_server_and_takes_no_for_an_answer(tmp_path, mosquitto_url):
    paths = homes(tmp_path, [2, 2, 0], 1)
    ada, bob, cy = (echo_node(path, mosquitto_url, report=True) for path in paths)
    async with watching(str(tmp_path), mosquitto_url) as board, ada, bob, cy:
        await until(lambda: len(ada.providers("echo")) == 2)
        random = Random(1)
        turns = iter([bob.id, cy.id] * 2 + [bob.id] * 10_000)
        random.choice = lambda servers: next(turns)
        asking = asyncio.create_task(echo.ask(ada, 0.005, random))
        await until(lambda: board.read(0).totals.no_token)
        asking.cancel()
        with suppress(asyncio.CancelledError):
            await asking
    totals = board.read(0).totals
    assert (totals.trades, totals.refused, totals.failed) == (2, 2, 0)


def test_the_prediction_allows_for_tries_and_a_spread(tmp_path):
    names = [f"peer{number}" for number in range(10)]
    named = issue(tmp_path / "named", names[:8], [3] * 8, 3)
    assert CounterBoard(named, 8, Conditions(tries=3)).read(0).predicted == pytest.approx(
        0.90959, abs=5e-6
    )
    with pytest.raises(BadInput, match="no ratio"):
        CounterBoard(named, conditions=Conditions(0.1))
    known = issue(tmp_path / "known", names, [2] * 9 + [0], 4, environment=Environment(3, 0.95))
    reading = CounterBoard(known, conditions=Conditions(0.1)).read(0)
    assert reading.predicted == pytest.approx(0.6549, abs=1e-4)


def test_the_prediction_counts_failures_but_not_free_service(tmp_path):
    conditions = {"spread": 0.1, "popularity": 0.5, "free_service": 0.2, "failure_rate": 0.1}
    issued = designer.issue(tmp_path / "net", ratio=5, beta=0.95, peers=8, **conditions)
    network = _read_charter(str(issued.path))
    reading = CounterBoard(network, conditions=Conditions(**conditions)).read(0).to_json()
    judged = designer.check(designer.Environment(5, 0.95), issued.tokens / 8, None, **conditions)
    assert 0.2 + 0.8 * reading["predicted"] == pytest.approx(judged.efficiency)
    assert reading.items() >= conditions.items()
