"""The trade simulator must find the faults that release 3 is known to have, and not in this code.

A change to the simulator moves its seeds. To find new ones, run `soak.py 100 --plan ...` in the
environment that the fixture gives.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from kit.releases import environment_of
from sim.world import run

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sim on release 3")]

# By the liar's trick, the seed and the verdict.
FAULTS = {
    "keep_an_offer_open": (5, "used one key stream for two contents"),
    "withhold_a_key": (2, "paid twice for a piece, with no proof"),
}


@pytest.fixture(scope="module")
def release_3(tmp_path_factory):
    return environment_of(3, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("trick", FAULTS)
def test_a_known_fault_is_found_there_and_not_here(trick, release_3):
    seed, verdict = FAULTS[trick]
    plan = {"pieces": trick, "trade": False, "files": None, "loss": None}
    command = [sys.executable, Path(__file__).with_name("soak.py"), "--seed", str(seed)]
    command += ["--plan", json.dumps(plan)]
    said = subprocess.run(command, env=release_3, capture_output=True, text=True).stderr
    assert re.search(f"Violation: guarantee 3: .* {verdict}", said), said
    assert run(seed, **plan).oracle.seen
