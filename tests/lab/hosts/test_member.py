"""One `Setup` makes a member, in a lab and under `scripnet run`."""

import asyncio
import sys
from contextlib import asynccontextmanager

import msgspec
import pytest

from kit.apps import scripnet
from kit.echo import echo_node
from kit.networks import homes, until
from scripnet.lab import simulate
from scripnet.lab.hosts.member import unattended_node
from scripnet.lab.hosts.orders import Setup
from scripnet.lab.scenario.schedule import Schedule
from scripnet.node import Node, Refused
from scripnet.node.strategy import Demand, History

WITHOUT_NUMPY = (
    "import runpy, sys; sys.modules['numpy'] = None; "
    "runpy.run_module('scripnet.cli', run_name='__main__')"
)


@asynccontextmanager
async def running(home, broker, *options, numpy=False):
    python = [sys.executable, *(["-m", "scripnet.cli"] if numpy else ["-c", WITHOUT_NUMPY])]
    process = await asyncio.create_subprocess_exec(
        *python, "run", home, "--broker", broker, *options, stdout=asyncio.subprocess.PIPE
    )
    try:
        assert b"is running" in await process.stdout.readline()
        yield
    finally:
        process.terminate()
        await process.communicate()
    assert process.returncode == 0


def given(**setting):
    return "--setup", msgspec.json.encode(Setup(0, **setting)).decode()


def test_an_app_gets_a_plain_node():
    async def main(node):
        print("plain" if type(node) is Node else "subclass")
        await asyncio.gather(node.request("nothing", timeout=1), return_exceptions=True)

    result = simulate(app=main, seconds=2, peers=2, supply=1, threshold=2, latency="10ms")
    assert [log.split()[0] for log in result.app["logs"].values()] == ["plain"] * 2


async def test_a_free_rider_buys_and_never_serves(tmp_path, broker):
    ada, bob = homes(tmp_path, [1, 1], 3)
    options = given(strategy="free-rider", line={"latency": 0.01})
    async with echo_node(bob, broker) as other, running(ada, broker, "--ask-every=0.02", *options):
        await until(lambda: other.holding == 2)
        with pytest.raises(Refused, match="not serving"):
            await other.request("echo", peer="ada")


async def test_a_hoarder_serves_above_the_threshold_and_never_buys(tmp_path, broker):
    ada, bob = homes(tmp_path, [3, 2], 2)
    options = given(strategy="hoarder")
    async with echo_node(bob, broker) as other, running(ada, broker, "--ask-every=0.001", *options):
        for _ in range(2):
            await other.request("echo", peer="ada")
        assert (other.holding, other.stats().served, other.stats().declined) == (0, 0, 0)


@pytest.mark.slow
async def test_a_member_follows_the_schedule_of_its_setup(tmp_path, broker):
    def leaves_and_returns(schedule):
        steps = schedule.steps()
        return [next(steps)[0] for _ in range(6)] == [True, True, False, False, True, True]

    schedule = next(filter(leaves_and_returns, (Schedule(n, 2, 0.5) for n in range(10_000))))
    ada, bob = homes(tmp_path, [1, 1], 3)
    options = given(schedule=schedule)
    async with Node(bob, broker) as other, running(ada, broker, *options, numpy=True):
        for online in (True, False, True):
            await until(lambda online=online: bool(other.providers("echo")) == online)


async def test_with_an_uptime_a_member_begins_online(tmp_path, broker):
    ada, _ = homes(tmp_path, [1, 1], 3)
    async with asyncio.timeout(20), running(ada, broker, "--uptime=0.000001", numpy=True):
        pass


@pytest.mark.parametrize(("half_life", "serves"), [(1e6, True), (0.01, False)])
def test_with_no_lab_a_best_responder_complies_until_it_has_seen_a_rate(
    tmp_path, half_life, serves
):
    def decides(holding, history):
        return node.strategy(Demand("", "bob", "echo", holding, 0, 3, history))

    setup = Setup(0, str(homes(tmp_path, [1, 1], 3)[0]), strategy="best-response")
    node = unattended_node(msgspec.structs.replace(setup, stakes=(5, half_life)), None)
    assert [decides(holding, History(4, 2, 2, 2, 2)) for holding in (3, 4)] == [True, False]
    assert [decides(holding, History(100, 50, 50, 50, 50)) for holding in (3, 4)] == [serves] * 2


async def test_without_an_uptime_run_needs_no_numpy(tmp_path, broker):
    ada, bob = homes(tmp_path, [1, 1], 3)
    async with Node(bob, broker) as other, running(ada, broker, "--latency=5ms..9ms"):
        assert await other.request("echo", b"hi", peer="ada") == b"hi"


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--setup", '{"peer": "one"}'], "cannot read --setup"),
        ([*given(), "--uptime=0.5"], "--setup replaces"),
    ],
)
def test_a_setup_that_cannot_be_followed_is_refused(tmp_path, options, reason):
    done = scripnet("run", tmp_path, *options)
    assert done.returncode == 2 and reason in done.stderr


async def test_run_gives_an_app_its_settings(tmp_path, broker):
    ada, _ = homes(tmp_path / "net", [1, 1], 3)
    (app := tmp_path / "app.py").write_text(
        "from pathlib import Path\n"
        "async def main(node, times=1, to=Path(), group=''): to.write_text(group * times)"
    )
    told = tmp_path / "told"
    options = "--app", app, "--set", f"to={told}", *given(group="ab", settings={"times": "2"})
    async with running(ada, broker, *options):
        await until(lambda: told.exists() and told.read_text() == "abab")
