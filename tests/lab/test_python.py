"""`simulate`, `run`, `sweep` and `issue`, as a script or a notebook meets them."""

import asyncio
import csv
import json
import pickle
import shlex
import signal
import subprocess
import sys
import threading
from html.parser import HTMLParser
from random import Random

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from scripnet.cli.app import app
from scripnet.designer import BadInput, ScripnetError, issue
from scripnet.lab import run, simulate, sweep
from scripnet.node import Node

SMALL = {"peers": 6, "rounds": 20, "seed": 4, "supply": 2, "threshold": 3}


def command(line):
    done = CliRunner().invoke(app, [*shlex.split(line), "--json"], catch_exceptions=False)
    return json.loads(done.stdout)


def test_a_result_has_the_commands_json_as_attributes():
    mix = {"free-rider": 2, "altruist": 0.25}
    result = simulate(peers=np.int64(20), ratio=(4, 6), beta="0.94..0.96", mix=mix)
    printed = command("simulate --peers 20 -r 4..6 --beta 0.94..0.96 --mix free-rider=2,altruist=5")
    assert json.loads(json.dumps(result.to_json())) == printed
    assert {key: getattr(result, key) for key in printed} == printed
    assert command(result._run.command.removeprefix("scripnet ")) == printed
    assert pickle.loads(pickle.dumps(result)).holdings == printed["holdings"]
    assert len(repr(result)) < 100 and "efficiency" in dir(result)
    assert not hasattr(result, "audit")


def test_a_misspelt_keyword_is_named_with_its_near_match():
    with pytest.raises(TypeError, match=r"'treshold'\. Did you mean 'threshold'"):
        simulate(supply=2, treshold=3)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="tokens are whole") as caught:
        simulate(**SMALL | {"supply": 2.1})
    assert caught[0].filename == __file__


def test_pandas_takes_the_tables_and_they_match_the_files(tmp_path):
    result = simulate(**SMALL, requests=True, out=tmp_path)
    requests = pd.DataFrame(result.by_request)
    pd.testing.assert_frame_equal(requests, pd.read_csv(tmp_path / "requests.csv"))
    pd.testing.assert_frame_equal(
        pd.DataFrame(result.by_round), pd.read_csv(tmp_path / "rounds.csv")
    )
    peers, trades = (
        pd.DataFrame(result.by_peer).set_index("name"),
        requests.query("outcome == 'trade'"),
    )
    assert len(requests) == result.matches and len(trades) == result.trades
    assert trades.client.value_counts().to_dict() == peers.bought.to_dict()
    assert trades.server.value_counts().to_dict() == peers.served.to_dict()
    with pytest.raises(BadInput, match="requests=True"):
        _ = simulate(**SMALL).by_request


def test_force_removes_an_earlier_runs_requests_but_not_the_users(tmp_path):
    simulate(**SMALL, requests=True, out=tmp_path)
    simulate(**SMALL, out=tmp_path, force=True)
    assert not (tmp_path / "requests.csv").exists()
    (tmp_path / "requests.csv").write_text("mine")
    simulate(**SMALL, out=tmp_path, force=True)
    with pytest.raises(BadInput, match=r"requests\.csv, which even --force leaves alone"):
        simulate(**SMALL, requests=True, out=tmp_path, force=True)
    assert (tmp_path / "requests.csv").read_text() == "mine"


def test_a_report_that_cannot_be_written_does_not_cost_the_result(tmp_path):
    with pytest.raises(ScripnetError, match="cannot write to") as failure:
        simulate(**SMALL, out=tmp_path / "out", progress=lambda *_: (tmp_path / "out").touch())
    assert failure.value.result.holdings == simulate(**SMALL).holdings


class Tags(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.found = {}
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.found[tag] = dict(attributes)


def test_names_stay_text_in_a_notebook_and_a_spreadsheet(tmp_path):
    (roster := tmp_path / "names.csv").write_text("name\n=1+1\n<script>\n")
    result = simulate(roster=roster, supply=1, threshold=1, requests=True, out=tmp_path / "out")
    outer = Tags(result._repr_html_()).found
    inner = Tags(outer["iframe"]["srcdoc"]).found
    assert "style" in inner and "style" not in outer and "script" not in outer | inner
    rows = csv.DictReader((tmp_path / "out/requests.csv").read_text().splitlines())
    assert {row["client"] for row in rows} == {"'=1+1", "<script>"}
    assert {row["client"] for row in result.by_request} == {"=1+1", "<script>"}


def test_a_function_plays_as_the_built_in_strategy_that_it_copies():
    own = simulate(**SMALL, mix={lambda d: d.holding <= 1: 2, lambda d: False: 1})
    built_in = simulate(**SMALL, mix="threshold-1=2,free-rider=1")
    assert own.mix == {"lambda": 2, "lambda_2": 1}
    assert own.by_round == built_in.by_round != simulate(**SMALL).by_round


@pytest.mark.slow
def test_the_lab_equals_the_simulator_with_a_function_that_remembers(tmp_path):
    (roster := tmp_path / "names.csv").write_text("name\nada\nbob\ncy\ndi\ned\nflo\ngus\nhal\n")
    seen, random = set(), Random(1)

    def wary(demand):
        print("thinking")
        known = demand.peer in seen
        seen.add(demand.peer)
        return known and demand.peer_name != "ed" and random.random() < 2 / (1 + demand.holding)

    given = SMALL | {"peers": None, "roster": roster, "mix": {wary: 4, "hoarder": 1}}
    live, model = run(**given, requests=True), simulate(**given, requests=True)
    assert live.by_peer == model.by_peer and live.by_peer[0]["served"] > 0
    timed, untimed = pd.DataFrame(live.by_request), pd.DataFrame(model.by_request)
    pd.testing.assert_frame_equal(
        timed.drop(columns=["time", "latency", "token_wait", "bytes", "service", "file"]), untimed
    )
    assert (timed.latency.isna() == (timed.outcome == "hoarded")).all()
    assert timed.groupby("round").time.min().is_monotonic_increasing
    assert timed.query("outcome == 'trade'").latency.min() > 0


@pytest.mark.parametrize("engine", [simulate, run])
def test_an_error_in_a_strategy_comes_with_its_traceback(engine):
    def broken(demand):
        return 1 / 0

    with pytest.raises(ScripnetError, match=r"(?s)strategy broken.*in broken.*ZeroDivisionError"):
        engine(**SMALL, mix={broken: 2})


def test_a_strategy_that_cannot_be_played_is_refused():
    lock = threading.Lock()

    async def waits(demand):
        return False

    for strategy, why in [(waits, "is async"), (lambda d: lock.locked(), "cannot be copied")]:
        with pytest.raises(BadInput, match=why):
            simulate(**SMALL, mix={strategy: 1})


LIMIT = 0


class Limited:
    def __call__(self, demand):
        return demand.holding <= LIMIT


def test_a_run_leaves_the_users_class_as_it_was(monkeypatch):
    for limit in (0, 2):
        monkeypatch.setitem(globals(), "LIMIT", limit)
        own = simulate(**SMALL, mix={Limited(): 3})
        assert own.by_round == simulate(**SMALL, mix=f"threshold-{limit}=3").by_round


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_may_import_its_strategy(tmp_path):
    (tmp_path / "rules.py").write_text("def poor(demand): return demand.holding < 2")
    (tmp_path / "script.py").write_text(f"""
import asyncio, sys, scripnet.lab
assert "numpy" not in sys.modules
from scripnet.lab import run, simulate
from rules import poor
async def cell():
    given = dict({SMALL}, mix={{poor: 2, lambda demand: not poor(demand): 1}})
    assert run(**given).by_peer == simulate(**given).by_peer
asyncio.run(cell())
assert "pandas" not in sys.modules
""")
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True)


def test_the_first_interrupt_stops_a_run_inside_a_loop():
    reached = []

    def interrupt(done, total):
        reached.append(done)
        if done == 3:
            signal.raise_signal(signal.SIGINT)

    async def cell():
        before = signal.getsignal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            simulate(**SMALL, progress=interrupt)
        assert signal.getsignal(signal.SIGINT) is before

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(cell())
    assert reached[-1] == 3


def test_a_sweep_has_a_row_for_each_value_and_seed_under_its_mix():
    fixed = {"rounds": 30, "supply": 2, "threshold": 3}
    swept = sweep("peers", np.array([8, 12]), **fixed, seeds=[2, 3], mix={"free-rider": "25%"})
    table = pd.DataFrame(swept.rows)
    assert list(zip(table.peers, table.seed, table.simulated, strict=True)) == [
        (peers, seed, simulate(**fixed, peers=peers, seed=seed, mix="free-rider=25%").efficiency)
        for peers in (8, 12)
        for seed in (2, 3)
    ]
    line = "sweep peers 8,12 --rounds 30 --supply 2 --threshold 3 --mix free-rider=25%"
    for seeds in ("2,3", "2..3", "2 --seed 2"):
        assert command(f"{line} --seeds {seeds}") == swept.to_json()
    assert "<th>seed</th>" in swept._repr_html_()
    own = sweep("peers", [8, 12], **fixed, seeds=[2, 3], mix={lambda demand: False: "25%"})
    renamed = pd.DataFrame(own.rows).rename(columns={"share_lambda": "share_free-rider"})
    assert renamed.equals(table)


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ({"mix": "hoarder=1"}, "--rounds"),
        ({"seeds": 3}, "--rounds"),
        ({"seeds": "3..1", "peers": 4, "rounds": 5}, "number of seeds"),
        ({"mix": "hoarder=5", "peers": 4, "rounds": 5}, "only 4"),
    ],
)
def test_a_sweep_refuses_a_mix_or_seeds_that_it_cannot_use(given, why):
    with pytest.raises(BadInput, match=why):
        sweep("beta", [0.9], ratio=5, **given)


def test_issue_gives_homes_that_a_node_takes(tmp_path):
    with pytest.warns(UserWarning, match="fewer than four witnesses"):
        new = issue(tmp_path / "net", peers=3, supply=2, threshold=3)
    assert (new.tokens, [Node(home).name for home in new.homes.values()]) == (6, list(new.homes))
