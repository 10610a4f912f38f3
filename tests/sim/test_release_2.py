"""The renewal simulator must find the faults that release 2 is known to have.

A change to the simulator moves its seeds. To find new ones, run `soak.py 500 --renew --plan ...`
in the environment that the fixture gives.
"""

import re

import pytest

from kit.releases import environment_of
from sim.renewal.replay import replay

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sim on release 2")]

HONEST = {"liar": False, "rich": False, "renewals": 1, "seller": None}
LYING = {**HONEST, "liar": True, "mishap": None, "expel": False}
ALL_ONLINE = r"Online: (\d) of \1 members"

# The seed, the plan, and what the story and the verdict must show for it to be this fault.
FAULTS = {
    "new_key_loses_earnings": (
        13,
        {**HONEST, "mishap": None, "off": 0},
        r"(m\d) gets a new key; the old one is off.*loss: \1's token \d+ goes to m",
    ),
    "stall_after_the_yes": (
        3,
        {**HONEST, "mishap": "stall", "off": 0},
        rf"\A(?!.*gets a new key).*{ALL_ONLINE}.*Renewed:.*best evidence.*loss: .* goes to m",
    ),
    "killed_renew_forgets": (
        76,
        {**HONEST, "mishap": "kill at a sync", "off": 0},
        rf"killed\n{ALL_ONLINE}.*Online: 0 of.*loss: m\d's token \d+ goes to m",
    ),
    "rival_without_votes": (
        10,
        {**LYING, "lies": ["rivals", "hidden votes"]},
        rf"{ALL_ONLINE}.*Signed over twice.*goes to nobody",
    ),
    "withheld_token_is_topped_up": (
        2,
        {**LYING, "lies": ["rivals", "hidden votes"]},
        r"Signed over twice.*supply: there are.*gain: the liar has",
    ),
    "repayment_for_a_spent_token": (
        3,
        {**LYING, "renewals": 2, "lies": ["hides", "claims"], "force": True, "off": 3},
        r"gain: token \d+ is made good, and nobody was owed it.*gain: the liar has",
    ),
    "cheat_sends_a_new_card": (
        12,
        {**LYING, "lies": ["cheats", "new card"]},
        r"the liar sends a new card.*gain: m\d stays, a proven cheat",
    ),
    "succession_overwritten": (
        1,
        {**LYING, "lies": ["junk"]},
        r"\A(?!.*loses its retained).*stranded: m",
    ),
    "rich_holder_wedges": (
        0,
        {**HONEST, "mishap": None, "rich": True},
        r"too many tokens for one message.*stuck: renew cannot be finished",
    ),
}


@pytest.fixture(scope="module")
def release_2(tmp_path_factory):
    return environment_of(2, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_known_fault_is_found(fault, release_2):
    seed, plan, story = FAULTS[fault]
    said = replay(seed, plan, release_2)
    assert re.search(story, said, re.DOTALL), said
