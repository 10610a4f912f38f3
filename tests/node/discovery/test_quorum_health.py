import asyncio
import logging
import os
from unittest.mock import Mock

import pytest

from kit.networks import NAMES, homes, running, until
from scripnet.node import Node
from scripnet.node.discovery import quorum
from scripnet.node.discovery.quorum import attendance
from scripnet.node.membership.status import read_status
from scripnet.node.storage.home import FILE, Home, WitnessesSeen


def test_two_of_eight_away_freeze_three_committees_in_fourteen(tmp_path):
    network = Home(homes(tmp_path, [1] * 8, 1, witnesses=NAMES, committee=4)[0]).network
    online = {key for key, card in network.witnesses.items() if card.name not in ("bob", "cy")}
    guess = attendance(network, online)
    assert (guess.away, guess.tokens, guess.estimated) == (("bob", "cy"), None, True)
    assert (guess.movable_share, guess.at_risk_share) == pytest.approx((55 / 70, 40 / 70))
    assert "An estimated 78.6%" in str(guess) and "One more loss" in str(guess)
    exact = attendance(network, online, range(200), whole=True)
    missing = [len(set(network.committee(serial)) - online) for serial in range(200)]
    assert (exact.movable, exact.at_risk) == (200 - missing.count(2), missing.count(1))
    assert exact.movable_share == exact.movable / 200
    assert "One more loss" not in str(attendance(network, network.witnesses))


def test_the_log_speaks_of_lasting_changes_only_and_seldom(tmp_path, caplog):
    network, away = Home(homes(tmp_path, [1] * 4, 1)[0]).network, set()
    cards = network.witnesses.values()
    directory = Mock(absent_witnesses=lambda: {card.key for card in cards if card.name in away})
    eye = quorum.WitnessMonitor(Mock(network=network), directory, Mock(closed=False, tokens=[0]))
    story, said = {0: {"bob", "cy"}, 50: set(), 100: {"dee"}, 170: set()}, {}
    with caplog.at_level(logging.INFO):
        for second in range(400):
            away = story.get(second, away)
            caplog.clear()
            eye.look(second)
            for record in caplog.records:
                said[second] = record.levelname, record.message
    assert list(said) == [160, 220] and {level for level, _ in said.values()} == {"WARNING"}
    assert "away: dee (1 of 4)" in said[160][1] and "No witness is away" in said[220][1]


async def test_status_tells_what_a_running_node_sees(tmp_path, mosquitto_url, monkeypatch):
    monkeypatch.setattr(quorum, "EVERY", 0.02)
    paths = homes(tmp_path, [2, 1, 1, 1], 2)
    async with running(paths[:3], mosquitto_url):
        await until(lambda: (seen := read_status(paths[0]).attendance) and seen.away == ("dee",))
        found = read_status(paths[0]).to_json()["attendance"]
        assert (found["tokens"], found["movable"], found["at_risk"]) == (2, 2, 2)
    assert read_status(paths[0]).attendance is None


def test_what_a_killed_node_saw_is_not_believed(tmp_path):
    (sighting := WitnessesSeen(tmp_path)).keep(b"net", {b"ada"})
    assert (sighting.read(b"net"), sighting.read(b"successor")) == ({b"ada"}, None)
    os.utime(tmp_path / FILE, (0, 0))
    assert sighting.read(b"net") is None


async def test_a_waiting_request_names_the_witnesses(tmp_path, mosquitto_url, caplog):
    paths = homes(tmp_path, [1] * 4, 2)
    async with running(paths[:2], mosquitto_url) as (ada, _):
        asking = asyncio.create_task(ada.request("shout", b"a", timeout=None))
        await until(lambda: "waits for witnesses that are away: cy, dee" in caplog.text)
        async with Node(paths[2], mosquitto_url):
            assert await asking == b"A"


async def test_tokens_that_are_frozen_already_are_said_at_the_start(
    tmp_path, mosquitto_url, monkeypatch, caplog
):
    monkeypatch.setattr(quorum, "STARTING", 0.5)
    monkeypatch.setattr(quorum, "PATIENCE", 3600)
    async with running(homes(tmp_path, [1] * 4, 2)[:1], mosquitto_url):
        await until(lambda: "away: bob, cy, dee" in caplog.text)
    assert "0 of 1 here. All are frozen" in caplog.text
