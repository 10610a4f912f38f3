import json
import shutil
from pathlib import Path

import pytest

from kit.apps import SWARM

DESIGN = "design --app swarm.py -r 5 --half-life 1 --peers 3"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("design --app swarm.py -r 5", "needs the delay that halves a gain"),
        (f"{DESIGN} --popularity 0.5", "a design for an app has no use for --popularity"),
        (f"{DESIGN} --trace swarm.py", "no use for --trace"),
        (f"{DESIGN} --columns client,server", "give --trace too"),
        ("design -r 5 --beta 0.95 --seeds 3", "--seeds is for a design for an app: give --app"),
        ("design -r 5 --beta 0.95 --half-life 3", "give --trace too, or --app"),
        ("design -r 5 --half-life 3 --trace swarm.py --group a=1", "--group is for a design for"),
        ("design -r 5 --half-life 3 --trace swarm.py --free-service 0.1", "use for --free-service"),
    ],
)
def test_an_option_of_another_kind_of_design_is_refused(run, line, said):
    shutil.copy(SWARM, "swarm.py")
    code, _, error = run(line)
    assert code == 2 and said in " ".join(error.split())


@pytest.mark.slow
def test_the_command_gives_the_design_in_words_and_then_from_its_folder_as_json(run):
    shutil.copy(SWARM, "swarm.py")
    line = f"{DESIGN} --seconds 3 --seeds 1 --start even --out runs --plot curve.svg"
    code, words, error = run(line)
    assert code == 0 and "At supply 1 and a ratio of 4.5" in error and Path("curve.svg").exists()
    code, out, error = run(f"{line} --json")
    plan = json.loads(out)
    assert code == 0 and "were already in runs" in error
    assert plan["too_short"] and "too short" in words and "too short" in error
    assert f"Give out {plan['supply']:g} token" in words and f"{plan['obedient']:.1%}" in words
    assert "Who ran dry" in words or "Who sat full" in words
