"""The simulator must find the faults that release 1 is known to have, by its general means.

A change to the simulator moves its seeds. To find new ones, run `soak.py 2000` in the
environment that the fixture gives.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from kit.releases import environment_of

pytestmark = pytest.mark.xdist_group("sim on release 1")

# The seed, its verdict, and what in its story shows that it is this fault.
FAULTS = {
    "hog": (465, "trade: .* on a liar's account", "'repeat Request'"),
    "restore_double_spend": (253, "guarantee 1: .* two owners", "'loss': 'during'"),
    "short_share": (490, "guarantee 3: .* neither result nor proof", "'seal deal'"),
    "bad_pass": (147, "guarantee 3: .* convinces nobody: the pass", "'sign Offer'"),
    "survey_brick": (976, "limits: .* many found transfers", "'flood Findings'"),
}


@pytest.fixture(scope="module")
def release_1(tmp_path_factory):
    return environment_of(1, tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_known_fault_is_found(fault, release_1):
    seed, verdict, means = FAULTS[fault]
    command = [sys.executable, Path(__file__).with_name("soak.py"), "--seed", str(seed)]
    said = subprocess.run(command, env=release_1, capture_output=True, text=True).stderr
    assert re.search(f"Violation: {verdict}.*\nseed {seed}: .*{means}", said), said
