"""A seed gives the simulation that it gave in release 2."""

import json
import subprocess
import sys
from random import Random

import pytest

from kit.releases import environment_of

SIMULATE = """
import json, sys, warnings
from scripnet.lab import simulate
warnings.simplefilter("ignore")
for setting in json.load(sys.stdin):
    result = simulate(**setting, requests=True)
    tables = {name: getattr(result, name) for name in ("by_peer", "by_round", "by_request")}
    print(json.dumps(result.to_json() | tables))
"""


def settings(trace):
    random = Random(2)
    for _ in range(40):
        setting = {"seed": random.randrange(1000), "ratio": 5, "beta": 0.95}
        setting |= {"supply": random.choice([1, 2.5]), "threshold": random.randint(2, 5)}
        setting |= {"spread": random.choice([0, 0, 0.2]), "tries": random.choice([1, 1, 3])}
        setting |= {"start": random.choice(["steady", "even", "lopsided"])}
        mixes = [None, "free-rider=1,hoarder=1", "altruist=25%"]
        if random.random() < 0.25:
            yield setting | {"trace": str(trace), "mix": random.choice(mixes)}
        else:
            sizes = {"peers": random.randint(4, 30), "rounds": random.randint(1, 60)}
            yield setting | sizes | {"mix": random.choice([*mixes, "best-response=2"])}


def within(old, new):
    """The part of `new` that has a place in `old`."""
    if isinstance(old, dict):
        return {key: within(value, new[key]) for key, value in old.items()}
    if isinstance(old, list):
        return [within(*pair) for pair in zip(old, new, strict=True)]
    return new


@pytest.mark.slow
def test_release_2s_seeds_give_the_same_simulations(tmp_path):
    random, trace = Random(1), tmp_path / "asked.csv"
    rows = (f"{random.choice('abcdef')},{random.choice([*'abcdef', ''])}\n" for _ in range(300))
    trace.write_text("client,server\n" + "".join(rows))
    given = json.dumps(list(settings(trace))).encode()
    old, new = (
        subprocess.check_output([sys.executable, "-P", "-c", SIMULATE], input=given, env=env)
        for env in (environment_of(2, tmp_path), None)
    )
    old, new = ([json.loads(line) for line in lines.splitlines()] for lines in (old, new))
    assert len(old) == 40 and "asked" not in old[0]["by_peer"][0]
    assert within(old, new) == old
