"""The renewal simulator must find the faults that release 3 is known to have, and not in ours.

A change to the simulator moves its seeds. To find new ones, run `soak.py 100 --renew --plan ...`
in the environment that the fixture gives.
"""

import re

import pytest

from kit.releases import environment_of
from sim.renewal.replay import replay
from sim.renewal.world import run

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("renewals on release 3")]

CALM = {"rich": False, "renewals": 1, "mishap": None, "off": 0, "force": False}
HONEST = {**CALM, "liar": False}
LYING = {**CALM, "liar": True, "seller": None, "expel": False}
ALL_ONLINE = r"Online: (\d) of \1 members"
OPENS = r"the liar opens the result that token (\d+) paid for"
UNPAID = r"loss: m\d is never made good for token \1\b"

# The seed, the plan, and what the story and the verdict must show for it to be this fault.
FAULTS = {
    "oversized_claims_are_kept": (
        0,
        {**LYING, "lies": ["fat claims"]},
        r"size: the designer keeps \d{6} bytes",
    ),
    "expelled_liar_keeps_the_supply_down": (
        0,
        {**LYING, "lies": ["split votes"], "expel": True},
        rf"the liar is expelled.*{ALL_ONLINE}.*Signed over twice.*supply: there are only",
    ),
    "wealth_behind_a_made_up_key": (
        30,
        {**LYING, "lies": ["made-up key"]},
        rf"made-up key.*{ALL_ONLINE}.*[1-9] added.*[1-9] made good.*gain: token \d+ comes back",
    ),
    "escrow_opens_after_the_closing": (
        2,
        {**LYING, "lies": ["late escrow"]},
        rf"{OPENS}.*{UNPAID}",
    ),
    "escrow_opens_at_a_witness_that_is_then_away": (
        2,
        {**LYING, "lies": ["early escrow"]},
        rf"{OPENS}\n[^\n]* goes off.*{UNPAID}",
    ),
    "restored_seller_answers_no_claim": (
        4,
        {**HONEST, "seller": "restored"},
        r"(m\d) pays (m\d),.*\2 loses its wallet.*result: \1 cannot claim it",
    ),
    "seller_with_a_new_key_answers_no_claim": (
        2,
        {**HONEST, "seller": "new key"},
        r"(m\d) pays (m\d),.*\2 gets a new key.*result: \1 cannot claim it",
    ),
}


@pytest.fixture(scope="module")
def release_3(tmp_path_factory):
    return environment_of(3, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_known_fault_is_found(fault, release_3):
    seed, plan, story = FAULTS[fault]
    said = replay(seed, plan, release_3)
    assert re.search(story, said, re.DOTALL), said


@pytest.mark.parametrize("fault", FAULTS)
def test_the_same_seed_ends_well_today(fault):
    seed, plan, _ = FAULTS[fault]
    assert run(seed, **plan).oracle.seen["renewals"]
