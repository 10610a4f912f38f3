"""Real nodes that look after themselves, among the paper's peers."""

import asyncio
import math
import random
from contextlib import suppress

import pytest

from scripnet.designer import Environment, check, design
from scripnet.lab import simulate
from scripnet.node import NoTokens, Refused

PEERS, RATE = 40, 0.5  # a round is a second
COMMUNITY = Environment(ratio=3, beta=0.95, rho=RATE)
HALF_LIFE = math.log(2) * COMMUNITY.beta / (1 - COMMUNITY.beta)


async def poisson_requests(node):
    node.service("echo")(lambda argument: argument)
    others = [name for n in range(1, PEERS + 1) if (name := f"peer{n:02}") != node.name]
    while True:
        await asyncio.sleep(random.expovariate(RATE))
        with suppress(NoTokens, Refused):
            await node.request("echo", peer=random.choice(others))


def played(supply, threshold, seconds):
    given = {"supply": supply, "threshold": threshold, "seconds": seconds, "start": "even"}
    given |= {"ratio": COMMUNITY.ratio, "half_life": HALF_LIFE, "mix": "best-response=100%"}
    result = simulate(app=poisson_requests, peers=PEERS, **given)
    assert not result.app["faults"] and not result.failed
    late = result.by_round[len(result.by_round) * 3 // 4 :]
    late_share = sum(part["trades"] for part in late) / sum(part["matches"] for part in late)
    print(
        f"supply {supply}: {result.trades} trades, {result.efficiency:.3f}, late {late_share:.3f}"
    )
    return result.efficiency, late_share


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_they_keep_nine_tenths_of_what_a_design_for_a_spread_promises():
    plan = design(COMMUNITY, peers=PEERS, spread=0.1)
    print(f"promised {plan.efficiency:.3f}")
    assert min(played(plan.supply, plan.threshold, 400)) >= 0.9 * plan.efficiency


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_they_stop_trading_at_a_supply_past_the_cliff():
    assert check(COMMUNITY, 3, None, spread=0.1).efficiency == 0
    whole, late = played(3, 6, 400)
    assert whole > 0 and late < 0.01
