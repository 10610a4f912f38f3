"""Each workload in each place that has real nodes, with and without lines and churn."""

import asyncio
import random
from collections import Counter

import pytest

from scripnet.lab import run, simulate
from scripnet.node import ScripnetError

PEERS = 4
SETTING = {"supply": 2, "threshold": 3, "seed": 3, "mix": "free-rider=1", "requests": True}
LINES = {"latency": "40ms..60ms", "uplink": "1Mbit", "downlink": "5Mbit"}
_random = random.Random(5)
TRACE = [tuple(_random.sample(["ada", "bob", "cy", "dee"], 2)) for _ in range(24)]


async def pinger(node):
    node.service("ping")(lambda argument: argument)
    others = [name for n in range(1, PEERS + 1) if (name := f"peer{n}") != node.name]
    while True:
        await asyncio.sleep(random.expovariate(5))
        try:
            await node.request("ping", b"12345678", peer=random.choice(others), timeout=2)
        except ScripnetError as error:
            print(error)


WORKLOADS = {
    "rounds": {"peers": PEERS, "rounds": 12},
    "trace": {"trace": TRACE},
    "app": {"peers": PEERS, "app": pinger, "seconds": 6},
}
IN_DOCKER = [pytest.mark.slow, pytest.mark.xdist_group("docker"), pytest.mark.timeout(400)]


@pytest.mark.filterwarnings("ignore:This machine's CPU")
@pytest.mark.parametrize("churn", [{}, {"uptime": 0.7, "witnesses": 1}], ids=["steady", "churn"])
@pytest.mark.parametrize("lines", [{}, LINES], ids=["fast", "slow"])
@pytest.mark.parametrize("workload", ["rounds", "trace", pytest.param("app", marks=IN_DOCKER[0])])
@pytest.mark.parametrize(
    "place", ["virtual", "processes", pytest.param("containers", marks=IN_DOCKER)]
)
@pytest.mark.slow
def test_a_workload_runs_in_a_place(place, workload, lines, churn, request):
    if place == "containers":
        request.getfixturevalue("image")
    given = SETTING | WORKLOADS[workload]
    if place == "virtual":  # with nothing that needs nodes, `simulate` would use arrays
        result = simulate(**given, **lines, **(churn or {"uptime": 1}))
    else:
        result = run(**given, **lines, **churn, docker=place == "containers")
    rows, peers = result.by_request, result.by_peer

    assert (result.place, result.audit["held"], result.audit["lost"]) == (place, 8, 0)
    assert len(rows) == result.matches == sum(group["asked"] for group in result.groups)
    assert Counter(row["client"] for row in rows) == +Counter(
        {p["name"]: p["asked"] for p in peers}
    )
    trades = [row for row in rows if row["outcome"] == "trade"]
    assert 0 < len(trades) == result.trades and result.bytes >= 8 * result.trades
    assert (peers[0]["strategy"], peers[0]["served"]) == ("free-rider", 0)
    assert result.lines["uptime"] == churn.get("uptime", 1)
    if lines:  # the offer and the secret each cross both peers' lines and come back
        assert result.lines["latency"] == [0.04, 0.06] and result.lines["uplink"] == [1e6, 1e6]
        assert min(row["latency"] for row in trades) >= 4 * 0.04
        assert len({peer["latency"] for peer in peers}) > 1
    if workload == "app":
        assert result.app["faults"] == {} and result.by_round[-1]["seconds"] == 6
    elif churn:
        away = result.absences
        assert away["client_away"] + result.matches == 24 and away["client_away"]
        assert result.failed == away["no_server"] > 0
    else:
        model = simulate(**given).by_peer
        assert [{key: peer[key] for key in model[0]} for peer in peers] == model
