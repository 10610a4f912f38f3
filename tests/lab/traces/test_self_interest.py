import math
from datetime import UTC, datetime

import pytest

from kit.self_interest import START, community_rate, in_order, made_up_log, replayed
from scripnet.designer import NoEquilibrium
from scripnet.lab import design_from_trace, run, simulate, sweep
from scripnet.node import BadInput, best_response

LOG, DAY = made_up_log(), 86400
STAKES = {"ratio": 5, "half_life": "1d"}
ALL = {"mix": "best-response=100%"}
NAMED = {"supply": 2, "threshold": 4}


def share(supply, ratio=5, rows=LOG):
    return replayed(rows, supply, ratio, DAY)[0]


@pytest.fixture(scope="module")
def plan():
    return design_from_trace(LOG, **STAKES)


@pytest.mark.parametrize("supply", [1, 2, 3, 4])
def test_a_replay_follows_the_rule_as_it_is_stated(supply):
    result = simulate(trace=LOG, supply=supply, threshold=9, **STAKES, **ALL)
    served, holdings = replayed(LOG, supply, 5, DAY)
    assert result.efficiency == served > 0 and result.refused > 0
    assert dict(zip(result.names, result.holdings, strict=True)) == holdings
    obedient = simulate(trace=LOG, supply=supply, threshold=9, **STAKES)
    assert obedient.self_interested == served != obedient.efficiency


def test_the_public_strategy_plays_as_the_mix_does():
    own = {best_response(5, DAY, community_rate(LOG)): "100%"}
    assert simulate(trace=LOG, **NAMED, mix=own).efficiency == share(2)


def test_a_half_life_is_in_the_traces_unit_or_has_its_own():
    hours = [(client, server, (time - START) / 3600) for client, server, time in LOG]
    dates = [(client, server, datetime.fromtimestamp(time, UTC)) for client, server, time in LOG]
    for rows, half_life in ((hours, 24), (dates, "24h"), (LOG, "86400")):
        given = {"trace": rows, "ratio": 5, "half_life": half_life}
        assert simulate(**given, **NAMED, **ALL).efficiency == share(2)
    with pytest.warns(UserWarning, match="taken for seconds"):
        simulate(trace=hours, **STAKES, **NAMED)


def test_the_design_serves_most_at_the_margin_and_knows_its_cliff(plan):
    lowered = {supply: share(supply, ratio=4) for supply in range(1, 14)}
    assert plan.supply == max(lowered, key=lowered.get)
    assert (plan.efficiency, plan.worst_efficiency) == (share(plan.supply), max(lowered.values()))
    assert share(plan.cliff) < plan.efficiency / 10 < share(plan.cliff - 1)
    for point in plan.curve:
        given = {"supply": point["supply"], "threshold": point["threshold"]}
        if point["supply"] % 1 == 0:
            assert point["self_interested"] == share(point["supply"])
            assert point["obedient"] == simulate(trace=LOG, **given).efficiency
    assert plan.curve[-1]["obedient"] > plan.obedient  # obedience would have chosen the cliff


def test_simulate_takes_the_same_design(plan):
    obeyed = simulate(trace=LOG, **STAKES)
    assert (obeyed.tokens, obeyed.threshold) == (plan.tokens, plan.threshold)
    assert obeyed.efficiency == plan.obedient
    assert simulate(trace=LOG, **STAKES, **ALL).efficiency == plan.efficiency


def test_the_first_halfs_choice_is_tried_on_the_second(plan):
    rows, halves = in_order(LOG), plan.halves
    first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    assert halves["supply"] == max(range(1, 14), key=lambda supply: share(supply, 4, first))
    assert halves["first"] == share(halves["supply"], rows=first)
    assert halves["second"] == share(halves["supply"], rows=second)
    assert halves["second_best"] == share(halves["second_supply"], rows=second)


def test_the_implied_rho_and_beta_keep_the_logs_impatience(plan):
    rho, beta = plan.implied["rho"], plan.implied["beta"]
    assert plan.implied["round"] == 3600 and rho == pytest.approx(3600 * community_rate(LOG))
    assert (1 - beta) / (rho * beta) == pytest.approx(math.log(2) / DAY / community_rate(LOG))


def test_no_design_is_given_where_no_token_is_worth_earning():
    with pytest.raises(NoEquilibrium, match="no supply makes serving pay"):
        design_from_trace(LOG, ratio=2, half_life="1min")


def test_a_sweep_names_the_best_for_self_interested_peers():
    supplies = [1, 3, 12]
    swept, shares = sweep("supply", supplies, trace=LOG, **STAKES), [*map(share, supplies)]
    assert [row["self_interested"] for row in swept.rows] == shares
    assert swept.trace["best"]["supply"] == 3 and not swept.trace["assumes_compliance"]
    assert max(swept.rows, key=lambda row: row["simulated"])["supply"] == 12


def test_a_sweep_of_the_half_life_designs_for_each(plan):
    hasty, usual = sweep("half-life", "4h,1d", trace=LOG, ratio=5).rows
    assert hasty["supply"] < usual["supply"] == plan.supply and usual["half_life"] == DAY


def seen_by_its_age(demand):
    return (round(demand.history.age) + demand.history.could_pay) % 3 > 0


@pytest.mark.parametrize(
    "place", ["virtual", pytest.param("processes", marks=pytest.mark.slow)], ids=str
)
@pytest.mark.slow
def test_real_nodes_keep_the_traces_clock(place):
    setting = {"trace": made_up_log(150, 6, anyone=0.4), "tries": 2, "ratio": 3, **NAMED}
    setting |= {"half_life": "3h", "mix": {"best-response": 5, seen_by_its_age: 1}}
    real = simulate(**setting, uptime=1) if place == "virtual" else run(**setting)
    assert real.place == place and min(real.trades, real.refused, real.no_token) > 0
    assert real.by_peer == simulate(**setting).by_peer


async def idle(node):
    pass


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ({"trace": [row[:2] for row in LOG]}, "no column of times"),
        ({"trace": [(*row[:2], 5) for row in LOG]}, "no time passes"),
        ({"trace": [("a", "b", "01/02/2024"), ("b", "a", "01/03/2024")]}, "in two ways"),
        ({"trace": None}, "--trace or --app"),
        ({"ratio": None}, "needs -r"),
        ({"ratio": "4..6"}, "one number"),
        ({"half_life": "soon"}, "time above 0"),
        ({"half_life": None, **ALL, **NAMED}, "need -r and --half-life"),
        ({"method": "balanced"}, "no use for --method"),
        ({"rho": 0.2}, "--rho"),
        ({"supply": 2}, "go together"),
        ({"trace": None, "app": idle, **NAMED}, "is for best-response"),
        ({"trace": None, "app": idle, **ALL}, "no log to design from"),
    ],
)
def test_what_cannot_apply_is_refused(given, fault):
    with pytest.raises(BadInput, match=fault):
        simulate(**{"trace": LOG, **STAKES, **given})
