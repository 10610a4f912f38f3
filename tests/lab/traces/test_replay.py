import json
from collections import Counter
from random import Random

import pytest

from scripnet.lab import run, simulate, sweep
from scripnet.protocol.errors import BadInput

PROTOCOL = {"supply": 2, "threshold": 3}


def write(folder, rows):
    path = folder / "trace.csv"
    path.write_text("client,server,time\n" + "".join(f"{c},{s},{t}\n" for c, s, t in rows))
    return path


def unequal(size, anyone=0.0):
    random, names = Random(1), [f"{n:03}" for n in range(8)]
    return [
        (
            random.choices(names, range(1, 9))[0],
            "" if random.random() < anyone else random.choices(names, range(8, 0, -1))[0],
            random.randrange(size // 3),
        )
        for _ in range(size)
    ]


def by_hand(rows, supply, threshold):
    holdings = {name: supply for row in rows for name in row[:2]}
    ended = Counter()
    for client, server, _ in sorted(rows, key=lambda row: row[2]):
        if client == server:
            ended["skipped"] += 1
        elif holdings[client] == 0:
            ended["no_token"] += 1
        elif holdings[server] > threshold:
            ended["refused"] += 1
        else:
            ended["trades"] += 1
            holdings[client] -= 1
            holdings[server] += 1
    return ended, holdings


def test_a_replay_equals_one_written_apart(tmp_path):
    rows = [*unequal(900), ("loner", "loner", 0)]
    result = simulate(trace=write(tmp_path, rows), **PROTOCOL)
    ended, holdings = by_hand(rows, **PROTOCOL)
    assert ended.pop("skipped") == result.trace["skipped"]
    assert ended == {key: getattr(result, key) for key in ("trades", "no_token", "refused")}
    assert dict(zip(result.names, result.holdings, strict=True)) == holdings
    assert sum(peer["bought"] for peer in result.by_peer) == result.trades
    assert result.efficiency <= result.trace["bound"] < 1


def test_the_report_says_why_and_who(tmp_path):
    rows = [("<a>", "b", 0)] * 5 + [("c", "b", 1)] * 2 + [("b", "<a>", 2)]
    result = simulate(trace=write(tmp_path, rows), **PROTOCOL, out=tmp_path / "out")
    why = result.trace
    assert (why["bound"], why["bound_earned"]) == (6 / 8, 2 / 8)
    assert why["asking"] == {"gini": pytest.approx(1 / 3), "top_tenth": 5 / 8, "never": 0}
    assert why["serving"]["never"] == 1
    assert why["ran_dry"] == [{"name": "<a>", "lost": 3, "asked": 5, "was_asked": 1}]
    assert why["sat_full"] == [{"name": "b", "lost": 2, "asked": 1, "was_asked": 7}]
    page = result.report.read_text(encoding="utf-8")
    assert "Who ran dry: 1 of 3" in page and "&lt;a&gt;" in page and "<a>" not in page
    assert json.loads((tmp_path / "out/result.json").read_text()) == result.to_json()


def test_any_provider_is_another_peer_drawn_evenly_by_the_seed(tmp_path):
    path = write(tmp_path, [("a", "a", 0), ("b", "", 0), ("c", "d", 1)] + [("b", "", 0)] * 899)

    def servers(seed):
        result = simulate(trace=path, seed=seed, requests=True, **PROTOCOL)
        return [row["server"] for row in result.by_request[:-1]]

    assert servers(1) == servers(1) != servers(2)
    counts = Counter(servers(1))
    assert counts.keys() == {"a", "c", "d"} and min(counts.values()) > 250


def test_enough_tries_find_the_one_willing_provider(tmp_path):
    rows = [(name, name, 0) for name in "abcde"] + [("f", "", 0), ("g", "", 0)] * 20
    setting = {"supply": 20, "threshold": 99, "mix": "free-rider=6"}
    assert simulate(trace=write(tmp_path, rows), tries=6, **setting).by_peer[5]["bought"] == 20
    assert simulate(trace=write(tmp_path, rows), **setting).by_peer[5]["bought"] < 10


@pytest.mark.slow
def test_real_nodes_replay_as_the_simulator_does(tmp_path):
    setting = {
        "trace": write(tmp_path, unequal(70, anyone=0.4)),
        "mix": {"free-rider": 1, "hoarder": 1, lambda demand: demand.peer_name > "003": 1},
        **{"ratio": 3, "beta": 0.9, "spread": 0.3, "tries": 2, "requests": True},
    }
    live, simulated = run(**setting), simulate(**setting)
    assert min(live.trades, live.refused, live.no_token, live.hoarded) > 0
    assert live.by_peer == simulated.by_peer
    assert [dict(list(row.items())[:4]) for row in live.by_request] == simulated.by_request
    assert live.audit["held"] == live.tokens


def test_a_sweep_names_the_protocol_that_serves_most(tmp_path):
    path = write(tmp_path, rows := unequal(300))
    swept = sweep("supply", [1, 2, 3, 4], threshold=3, trace=path)
    ended = [by_hand(rows, supply, 3)[0] for supply in (1, 2, 3)]
    shares = [each["trades"] / (len(rows) - each["skipped"]) for each in ended]
    assert [row["simulated"] for row in swept.rows] == [*shares, None]
    assert swept.trace["best"]["supply"] == 1 + shares.index(max(shares))
    (free,) = sweep("threshold", [4], trace=path).rows
    fixed = sweep("supply", "0.5..4.5", steps=9, threshold=4, trace=path)
    assert free["simulated"] == fixed.trace["best"]["efficiency"]


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        ({"peers": 8}, "leave out --peers"),
        ({"rounds": 8}, "leave out --rounds"),
        ({"roster": "names.csv"}, "leave out --roster"),
        ({"app": "app.py"}, "leave out --app"),
        ({"tries": 2}, "names its server"),
        ({"mix": "best-response=1", "ratio": 3, "beta": 0.9}, "random matching"),
        ({"columns": "client,client"}, "--columns lists"),
        ({"trace": None, "columns": "client,server"}, "give --trace too"),
    ],
)
@pytest.mark.filterwarnings("ignore:this protocol is no equilibrium")
def test_what_makes_no_sense_with_a_trace_is_refused(tmp_path, more, fault):
    with pytest.raises(BadInput, match=fault):
        run(**{"trace": write(tmp_path, unequal(30)), **PROTOCOL, **more})
