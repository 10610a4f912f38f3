"""Groups, an app's settings and the price of its files, in every place."""

import json
import re
import shlex
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from scripnet.cli.app import app as program
from scripnet.lab import run, simulate, sweep
from scripnet.lab.containers.designer import Named, distribute
from scripnet.lab.hosts.orders import read_setup, setups
from scripnet.lab.hosts.settings import configured
from scripnet.lab.options import plan
from scripnet.lab.scenario.scenario import start_holdings
from scripnet.node import BadInput

NAMED = {"supply": 2, "threshold": 3}
APP = """
import asyncio, contextlib, json, time
from scripnet.node import ScripnetError

async def main(node, cache=10, label="none", eager=False, group=""):
    node.service("echo")(echo)
    size = node._home.network.charter.bytes_per_token
    print(json.dumps([group, cache, label, eager, size]), flush=True)
    while True:
        await asyncio.sleep(0.25)
        with contextlib.suppress(ScripnetError):
            await node.request("echo", b"", timeout=1)

async def echo(words):
    return words
"""


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app").mkdir()
    (file := tmp_path / "app" / "app.py").write_text(APP)
    return file


def scenario(**given):
    return plan("simulate", NAMED | given).scenario


def typed(words):
    return CliRunner().invoke(program, words, catch_exceptions=False).stdout


def test_a_mix_is_a_group_that_is_named_for_a_strategy():
    mixed = simulate(**NAMED, mix="free-rider=2,tit-for-tat=25%")
    named = simulate(**NAMED, groups=["Free riders=2", "tit-for-tat=25%"])
    own = simulate(**NAMED, groups=["a=2,strategy=free-rider", "b=25%,strategy=tit-for-tat"])
    assert named.to_json() == mixed.to_json()
    assert (own.holdings, own.mix) == (mixed.holdings, {"free-rider": 2, "tit-for-tat": 4})
    assert [(g["name"], g["strategy"]) for g in own.groups][::2] == [
        ("a", "free-rider"),
        ("compliant", "compliant"),
    ]
    assert own.by_peer[2]["group"] == "b" and "group" not in mixed.by_peer[2]


@pytest.mark.slow
def test_a_groups_threshold_is_kept_on_arrays_and_by_real_nodes():
    given = NAMED | {"peers": 6, "rounds": 12, "groups": "a=2,threshold=0,tokens=0"}
    arrays, nodes = simulate(**given), simulate(**given, witnesses=1)
    assert max(arrays.holdings[:2]) <= 1 and not arrays.prediction_applies
    assert (arrays.holdings, arrays.groups) == (nodes.holdings, nodes.groups)


@pytest.mark.parametrize("start", ["steady", "even", "lopsided"])
@pytest.mark.parametrize("more", [{}, {"spread": 0.1, "ratio": 5, "beta": 0.95}])
@pytest.mark.filterwarnings("ignore")
def test_the_other_peers_share_the_tokens_that_groups_leave(start, more):
    groups = ["poor=10,tokens=0", "rich=40,tokens=2..5"]
    held = start_holdings(scenario(peers=100, groups=groups, start=start, **more))
    assert held.sum() == 200 and not held[:10].any() and set(held[10:50]) == {2, 3, 4, 5}


def test_groups_cannot_hold_more_or_less_than_the_supply():
    with pytest.raises(BadInput, match=r"40 tokens, but the supply makes 32.*--supply 2.5 or"):
        simulate(**NAMED, groups="a=4,tokens=10")
    with pytest.raises(BadInput, match="leave some peers to take the rest"):
        simulate(**NAMED, groups="a=100%,tokens=1")


def test_several_groups_may_best_respond_or_play_a_function():
    groups = {name: {"peers": 3, "strategy": "best-response"} for name in "ab"}
    groups["c"] = {"peers": 2, "strategy": lambda demand: False}
    result = simulate(ratio=5, beta=0.95, groups=groups, baseline=True)
    assert sum(each["peers"] for each in result.learned) == 6
    compared = result.baseline["groups"]
    assert [(g["name"], g["baseline"]["served"]) for g in compared[:3]] == [(n, 0) for n in "abc"]
    assert compared[0]["tokens"]["served"] > 0 == compared[2]["tokens"]["served"]
    assert "'strategy': lambda" in result._run.command


def test_a_peer_is_online_from_its_arrival_until_its_stay_is_over():
    groups = ["crowd=50,arrive=10..20,stay=5", "flaky=40,uptime=0.5"]
    steps = scenario(peers=100, groups=groups, witnesses=1).schedule.steps()
    online = np.array([*islice(steps, 200)])
    arrivals = online[:, :50].argmax(axis=0)
    assert 10 <= arrivals.min() < 13 and 17 < arrivals.max() <= 20
    assert (online[:, :50].sum(axis=0) == 5).all() and not online[25:, :50].any()
    assert online[:, 50:90].mean() == pytest.approx(0.5, abs=0.1) and online[:, 90:].all()


@pytest.mark.slow
def test_rounds_in_which_nobody_is_online_keep_their_rows(tmp_path):
    groups = ["early=3,stay=4,latency=20ms", "late=3,arrive=7"]
    given = {"peers": 6, "rounds": 12, "witnesses": 1, "out": tmp_path / "out"}
    result = simulate(**NAMED, **given, groups=groups)
    rows = result.by_round
    assert [row["online"] for row in rows] == [3] * 4 + [0] * 3 + [3] * 5
    assert [(row["matches"], row["online_supply"]) for row in rows[4:7]] == [(0, None)] * 3
    assert rows[-1]["online_supply"] == pytest.approx(sum(result.holdings[3:]) / 3)
    assert [row["latency"] for row in result.by_peer] == [0.02] * 3 + [None] * 3
    assert "25% of the run nobody was online" in result.report.read_text()


@pytest.mark.slow
def test_a_trace_follows_the_groups_too():
    trace = [("abcd"[n % 4], "abcd"[(n + 1) % 4], n) for n in range(40)]
    groups = "gone=1,stay=5"
    result = simulate(**NAMED, trace=trace, groups=groups, witnesses=1, ratio=5, half_life=50)
    assert [row["online"] for row in result.by_round] == [4] * 10 + [3] * 23
    assert result.by_round[-1]["online_supply"] == pytest.approx(sum(result.holdings[1:]) / 3)


def test_witnesses_that_come_late_and_groups_that_never_come_are_told_of():
    with pytest.warns(UserWarning, match="4 of the 16 peers that witness .* --witnesses 4"):
        scenario(groups="a=4,arrive=5")
    with pytest.warns(UserWarning, match="ends before the group a arrives"):
        scenario(groups="a=4,arrive=500", witnesses=4)


@pytest.mark.parametrize("place", [simulate, pytest.param(run, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:This machine's CPU")
def test_each_peer_of_an_app_gets_its_groups_settings(place, app):
    groups = {"seeders": {"peers": 1, "cache": 99}, "late": {"peers": 1, "arrive": "1s"}}
    settings = {"label": "a,b=c", "eager": True}
    given = {"peers": 3, "seconds": 3, "witnesses": 1, "bytes_per_token": "1KiB"}
    result = place(**NAMED, **given, app=app, groups=groups, settings=settings)
    assert [json.loads(log.splitlines()[0]) for log in result.app["logs"].values()] == [
        [group, cache, "a,b=c", True, 1024]
        for group, cache in (("seeders", 99), ("late", 10), ("", 10))
    ]
    assert [group["name"] for group in result.groups] == ["seeders", "late", "app"]
    assert [result.by_round[at]["online"] for at in (0, -1)] == [2, 3]


@pytest.mark.slow
def test_the_repeating_command_gives_the_same_run(app):
    groups = {"a": {"peers": 0.5, "cache": (1, 50), "latency": ("5ms", "9ms"), "tokens": (1, 2)}}
    given = {"peers": 4, "seconds": 1, "settings": {"label": "it's, x=1"}, "bytes_per_token": 9}
    result = simulate(**NAMED, **given, app=app, groups=groups)
    again = json.loads(typed([*shlex.split(result._run.command)[1:], "--json"]))
    assert again == json.loads(json.dumps(result.to_json()))


def test_a_sweep_keeps_groups_fixed():
    given = {"threshold": 3, "peers": 8, "rounds": 20, "groups": ["a=2,tokens=6", "b=2"]}
    single = simulate(**given, supply=3)
    row = list(sweep("supply", [2, 3], **given).rows)[-1]
    assert [row[f"share_{g['name']}"] for g in single.groups] == [g["share"] for g in single.groups]


def test_compose_gives_each_peer_its_setup_and_the_designer_the_price(app, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # with no Docker, it gathers no wheels
    given = {"app": app, "peers": 3, "witnesses": 1, "bytes-per-token": "1kB", "set": "label=$X"}
    given |= NAMED | {"group": "a=1,tokens=0,arrive=1m,uplink=1Mbit,cache=2"}
    typed(["compose", str(tmp_path / "p"), *(f"--{name}={it}" for name, it in given.items())])
    text = (tmp_path / "p" / "compose.yaml").read_text()
    commands = map(json.loads, re.findall(r"command: (.*--setup.*)", text))
    first, second, _ = (read_setup(command[-1], Path()) for command in commands)
    assert (first.group, first.line, second.line) == ("a", {"uplink": 1e6}, {})
    assert first.settings == {"label": "$$X", "cache": "2"}
    assert [online[0] for online in islice(first.schedule.steps(), 59, 61)] == [False, True]
    assert "--holdings=0,3,3 --bytes-per-token=1000" in text


def test_a_composed_network_keeps_its_price(tmp_path):
    for slot in "12":
        (tmp_path / "peers" / slot).mkdir(parents=True)
    place, named = (tmp_path, tmp_path / "peers", 2, None), Named(4, 3, 0.5, bytes_per_token=1000)
    assert distribute(*place, named).charter.bytes_per_token == 1000
    with pytest.raises(BadInput, match="--bytes-per-token 1000, which cannot change"):
        distribute(*place, named._replace(bytes_per_token=5))


@pytest.mark.parametrize(
    ("default", "text", "value"),
    [
        (1, "1e3", 1000),
        (1.5, "2", 2.0),
        (True, "False", False),
        ("a", "1..2", "1..2"),
        (None, "3", 3),
        (None, "../data", "../data"),
        (Path(), "a/b", Path("a/b")),
        ((1,), "2,3", (2, 3)),
    ],
)
def test_a_setting_is_read_as_its_defaults_type(default, text, value):
    got = configured(lambda node, it=default: it, {"it": text}, "", 1, 0)(None)
    assert (got, type(got)) == (value, type(value))


def test_a_range_of_a_setting_is_drawn_by_peer(app):
    drawn = [
        configured(lambda node, cache=0: cache, it.settings, "", it.seed, it.peer)(None)
        for it in setups(scenario(app=app, peers=50, settings={"cache": "1..3"}))
    ]
    assert set(drawn) == {1, 2, 3}


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"groups": "a"}, "NAME=AMOUNT"),
        ({"groups": "a=2,fast"}, "NAME=AMOUNT"),
        ({"groups": "a.b=2"}, "letters, digits"),
        ({"groups": "a=many"}, "in --group"),
        ({"groups": ["a=2", "a=3"]}, "names a twice"),
        ({"groups": "altruist=2", "mix": "altruist=1"}, "twice"),
        ({"groups": ["a=10", "b=10"]}, "the groups have 20 peers"),
        ({"groups": {"a": {"tokens": 1}}}, "needs its peers"),
        ({"groups": 7}, "a dict"),
        ({"groups": "a=2,tokens=1.5"}, "in the group a, tokens is a whole number"),
        ({"groups": "a=2,uptime=2"}, "at most 1"),
        ({"groups": "a=2,strategy=nice"}, "not a strategy"),
        ({"groups": "altruist=2,strategy=hoarder"}, "a strategy already"),
        ({"groups": "altruist=2,threshold=1"}, "take no threshold"),
        ({"groups": "a=2,arrive=5m"}, "counts rounds"),
        ({"groups": "a=2,stay=0"}, "above 0"),
        ({"groups": "a=2,cache=1"}, "there is no --app"),
        ({"groups": "a=2,latency=5ms", "direct": True}, "leave out --direct"),
        ({"settings": {"cache": 1}}, "--set gives an app a setting"),
        ({"bytes_per_token": 5}, "give --app too"),
        ({"app": True, "bytes_per_token": "big"}, "not a size"),
        ({"app": True, "settings": {"cash": 1}}, "no setting 'cash'. It takes cache, label, eager"),
        ({"app": True, "settings": {"node": 1}}, "no setting 'node'"),
        ({"app": True, "settings": {"group": 1}}, "group is no setting"),
        ({"app": True, "settings": {"cache": 1.5}}, "cache is a whole number"),
        ({"app": True, "groups": "a=2,eager=maybe"}, "group a, the setting eager is true or false"),
    ],
)
def test_what_cannot_apply_is_refused_before_the_run(given, complaint, app):
    with pytest.raises(BadInput, match=complaint):
        plan("run", NAMED | given | ({"app": app} if "app" in given else {}))


def test_run_refuses_a_setting_without_an_app():
    with pytest.raises(BadInput, match="give --app too"):
        typed(["run", "home", "--set", "cache=1"])
