import pytest

from scripnet.lab import run, simulate
from scripnet.node import BadInput

SMALL = {"peers": 4, "supply": 2, "threshold": 3, "seed": 3}


def test_a_lab_with_witnesses_equals_the_simulator(broker):
    live, model = run(broker=broker, witnesses=4, rounds=6, **SMALL), simulate(rounds=6, **SMALL)
    assert live.trades and live.by_round == model.by_round and live.holdings == model.holdings
    assert (live.witnesses, live.predicted, live.audit["held"]) == (4, model.predicted, 8)


@pytest.mark.slow
def test_with_witnesses_that_stay_up_requests_between_online_peers_succeed(broker, tmp_path):
    result = run(broker=broker, witnesses=4, uptime=0.5, rounds=40, out=tmp_path, **SMALL)
    away = result.absences
    assert result.trades and away["between_online"] >= result.trades
    assert away["failed_between_online"] == away["no_witnesses"] == 0
    assert result.failed == away["no_server"] > 0
    assert result.audit["held"] == 8 and not result.prediction_applies
    page = result.report.read_text()
    assert "assumes that everyone is online" in page and "The server was away" in page


@pytest.mark.slow
def test_peers_that_witness_freeze_tokens_while_they_are_away(broker):
    # With this seed two peers meet while the other two, half of every committee, are away.
    result = run(broker=broker, uptime=0.5, rounds=9, requests=True, **SMALL | {"seed": 7})
    away, outcomes = result.absences, [row["outcome"] for row in result.by_request]
    assert away["failed_between_online"] == away["no_witnesses"] == outcomes.count("no_witnesses")
    assert away["no_witnesses"] and result.failed == away["no_server"] + away["no_witnesses"]
    assert result.audit["held"] == 8


@pytest.mark.slow
def test_an_app_runs_on_the_peers_and_not_on_the_witnesses(broker, tmp_path):
    (app := tmp_path / "app.py").write_text(
        "async def main(node):\n"
        "    assert node.name.startswith('peer')\n"
        "    node.service('echo')(lambda argument: argument)\n"
        "    if node.name == 'peer1':\n"
        "        await node.request('echo', peer='peer2')\n"
    )
    setting = SMALL | {"peers": 2, "start": "even"}
    result = run(broker=broker, app=app, seconds=3, witnesses=1, **setting)
    assert (result.holdings, result.app["faults"], result.audit["held"]) == ([1, 3], {}, 4)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"uptime": 0}, "above 0"),
        ({"uptime": 50}, "at most 1"),
        ({"witnesses": -1}, "number of witnesses"),
    ],
)
def test_bad_input_is_named(options, complaint, broker):
    with pytest.raises(BadInput, match=complaint):
        run(broker=broker, **SMALL, **options)
