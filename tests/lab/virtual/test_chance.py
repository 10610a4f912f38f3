"""What an app draws differs by peer and by seed, and repeats."""

import pytest

from scripnet.lab import run, simulate

SETTING = {"peers": 2, "supply": 2, "threshold": 9, "start": "even", "seconds": 1}
APP = """
import abc, asyncio, dataclasses, os, random, secrets, tempfile, typing, uuid
import numpy

EARLY = numpy.random.rand()

class Job: pass
class Slotted: __slots__ = ("n",)
class Abstract(abc.ABC, typing.Generic[typing.AnyStr]): pass
class Text(Job, str): pass
@dataclasses.dataclass(eq=False, slots=True)
class Record: n: int = 0
@dataclasses.dataclass(frozen=True)
class Value: n: int

async def main(node):
    assert len({Value(1), Value(1)}) == 1 and Text("a") in {"a"}
    print(EARLY, uuid.uuid4(), os.urandom(8).hex(), secrets.token_hex(), random.Random().random())
    print(numpy.random.default_rng().random(), os.path.basename(tempfile.mkdtemp()), uuid.uuid1())
    for kind in (Job, Slotted, Abstract, Record, asyncio.Queue):
        things = [kind() for _ in range(30)]
        print("order", [things.index(thing) for thing in set(things)])
    node.service("echo")(lambda argument: argument)
    await node.request("echo")
"""


def logs(place, app, seed):
    result = place(app=app, seed=seed, **SETTING)
    assert not result.app["faults"]
    return list(result.app["logs"].values())


def draws(logs):
    return [word for log in logs for word in log.partition("order")[0].split()]


@pytest.mark.slow
def test_the_systems_chance_and_sets_of_objects_repeat(tmp_path):
    (app := tmp_path / "app.py").write_text(APP)
    first, again, other = (logs(simulate, app, seed) for seed in (1, 1, 2))
    assert first == again and len(set(draws(first + other))) == 4 * 8


@pytest.mark.slow
def test_a_function_draws_by_peer_and_seed_in_both_places():
    from random import random, uniform

    from numpy.random import rand

    class Job:
        pass

    async def main(node):
        jobs = [Job() for _ in range(30)]
        print(random(), uniform(0, 1), rand(), "order", [jobs.index(job) for job in set(jobs)])
        node.service("echo")(lambda argument: argument)
        await node.request("echo")

    first, again, other = (logs(simulate, main, seed) for seed in (1, 1, 2))
    assert first == again and len(set(draws(first + other))) == 4 * 3
    assert draws(logs(run, main, 1)) == draws(first)


@pytest.mark.slow
def test_scripnets_own_keys_are_never_seeded(tmp_path):
    (app := tmp_path / "app.py").write_text("""
from scripnet.designer.issuance import new_seed

async def main(node):
    print(new_seed().hex())
    node.service("echo")(lambda argument: argument)
    await node.request("echo")
""")
    assert len(set(draws(logs(simulate, app, 1) + logs(simulate, app, 1)))) == 4
