"""The renewal simulator must find the faults that release 2 is known to have.

A change to the simulator moves its seeds. To find new ones, run `soak.py 500 --renew --plan ...`
in the environment that the fixture gives.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kit.releases import environment_of

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sim on release 2")]

HONEST = {"liar": False, "rich": False, "renewals": 1}
LYING = {"liar": True, "rich": False, "renewals": 1, "mishap": None}
ALL_ONLINE = r"Online: (\d) of \1 members"

# The seed, the plan, and what the story and the verdict must show for it to be this fault.
FAULTS = {
    "new_key_loses_earnings": (
        43,
        {**HONEST, "mishap": None, "off": 0},
        r"(m\d) gets a new key; the old one is off.*loss: \1's token \d+ goes to m",
    ),
    "stall_after_the_yes": (
        1,
        {**HONEST, "mishap": "stall", "off": 0},
        rf"\A(?!.*gets a new key).*{ALL_ONLINE}.*Renewed:.*best evidence.*loss: .* goes to m",
    ),
    "killed_renew_forgets": (
        11,
        {**HONEST, "mishap": "kill at a sync", "off": 0},
        rf"killed\n{ALL_ONLINE}.*Online: 0 of.*loss: m\d's token \d+ goes to m",
    ),
    "rival_without_votes": (
        6,
        {**LYING, "lies": ["rivals", "hidden votes"]},
        rf"{ALL_ONLINE}.*Signed over twice.*goes to nobody.*supply: there are.*gain: the liar has",
    ),
    "repayment_for_a_spent_token": (
        159,
        {**LYING, "renewals": 2, "lies": ["hides", "claims"], "force": True, "off": 3},
        r"[1-9] made good.*loss: m\d is never made good for token \d+, which the liar has",
    ),
    "cheat_sends_a_new_card": (
        1,
        {**LYING, "lies": ["cheats", "new card"]},
        r"the liar sends a new card.*gain: m\d stays, a proven cheat",
    ),
    "succession_overwritten": (
        5,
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
    command = [sys.executable, Path(__file__).with_name("soak.py"), "--renew", "--seed", str(seed)]
    command += ["--plan", json.dumps(plan)]
    ended = subprocess.run(command, env=release_2, capture_output=True, text=True)
    said = ended.stdout + ended.stderr.partition("Violation: ")[2]
    assert re.search(story, said, re.DOTALL), ended.stdout + ended.stderr
