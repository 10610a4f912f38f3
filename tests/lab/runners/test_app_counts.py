"""A lab's counts are those that the apps keep themselves, however their calls end."""

import asyncio
import contextlib
import os
import random
import re
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import pytest

from scripnet.lab import run, simulate
from scripnet.lab.runners.apps import _moments
from scripnet.node import NotFound, NoTokens, Refused, ScripnetError
from scripnet.node.events import Earned

pytestmark = pytest.mark.filterwarnings("ignore:This machine's CPU")
SETTING = {"peers": 4, "supply": 2, "threshold": 2, "witnesses": 1, "start": "even"}


async def tallying(node):
    """It prints a word as each call begins, and another as it ends."""
    Path("shared").mkdir(exist_ok=True)
    for name in (f"{node.name}-{number:02}.txt" for number in range(50)):
        Path("shared", name).write_text(name)
    # No file is fetched twice, since a piece that an earlier fetch left is no request.
    node.fetched = getattr(node, "fetched", Counter())
    await node.share("shared")

    @node.service("work")
    async def work(argument):
        await asyncio.sleep(float(argument))
        return b"done"

    async def call():
        other = random.choice([n for n in ("peer1", "peer2", "peer3", "peer4") if n != node.name])
        timeout, cancel = (random.choice([0.004, 0.03, 0.3, 1.5]) for _ in range(2))
        kind, seen = random.choice(["request", "request", "fetch", "missing"]), []
        print("@begun")
        try:
            async with asyncio.timeout(cancel):
                if kind == "request":
                    length = random.choice([b"0", b"0", b"0.1"])
                    await node.request("work", length, peer=other, timeout=timeout)
                else:
                    number = node.fetched[other]
                    node.fetched[other] += kind == "fetch"
                    name = f"{other}-{number:02}.txt" if kind == "fetch" else "nothing.txt"
                    into = tempfile.mkdtemp(dir=".")
                    await node.fetch(name, into, timeout=timeout, progress=seen.append)
            print("@trade")
        except (ScripnetError, TimeoutError, asyncio.CancelledError) as error:
            if isinstance(error, asyncio.CancelledError):
                print("@interrupted")
                raise
            if isinstance(error, NoTokens):
                print("@no_token")
            elif isinstance(error, Refused) and error.reason == "declined":
                print("@refused")
            elif kind != "fetch" or isinstance(error, NotFound):
                print("@failed")
            else:  # only the node knows what a piece was waiting for
                print("@unserved")

    while True:
        await call()
        await asyncio.sleep(random.expovariate(30))


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))]
)
@pytest.mark.slow
def test_the_labs_counts_equal_the_apps_own(seed):
    lines = {"latency": "10ms..30ms"} if seed % 3 == 0 else {}
    result = run(app=tallying, seconds=6, seed=seed, uptime=0.7, requests=True, **SETTING, **lines)
    assert result.app["faults"] == {}
    begun = 0
    for name, log in result.app["logs"].items():
        own = Counter(word[1:] for word in log.split() if word.startswith("@"))
        counted = Counter(row["outcome"] for row in result.by_request if row["client"] == name)
        begun += own["begun"]
        assert own["begun"] - counted.total() in (0, 1)  # the last may have been cut short
        unknown = own["unserved"] + own["interrupted"]
        for outcome in ("no_token", "refused", "failed"):
            assert own[outcome] <= counted[outcome] <= own[outcome] + unknown
        # A fetch can be stopped between getting its one piece and saving the file.
        assert own["trade"] <= counted["trade"] <= own["trade"] + unknown
    assert result.matches + result.cut_short == begun
    assert result.trades and result.failed


async def patient(node):
    """It never times out. It prints how each call ended, and for how long it had to wait."""
    Path("shared").mkdir(exist_ok=True)
    for name in (f"{node.name}-{number:03}.txt" for number in range(300)):
        Path("shared", name).write_text(name)
    node.fetched = getattr(node, "fetched", Counter())
    node.service("work")(lambda argument: b"done")
    now, cause, since = asyncio.get_running_loop().time, None, 0
    came = now()

    def wait_for(what):
        nonlocal cause, since
        if cause:
            print(f"waited={now() - since}")
        cause, since = what, now()

    def see(progress):
        if progress.waiting != "providers":
            wait_for("no_token" if progress.waiting == "tokens" else None)
        elif "nothing comes from" not in progress.why:  # silence leaves the last answer standing
            wait_for("refused" if "is not serving" in progress.why else "failed")

    async def see_tokens(events):
        async for event in events:
            if isinstance(event, Earned):
                wait_for(None)

    async def call(other):
        if random.random() < 0.5:
            node.fetched[other] += 1
            await node.fetch(f"{other}-{node.fetched[other]:03}.txt", "got", progress=see)
            return
        wait_for(None if node.holding else "no_token")
        earning = asyncio.create_task(see_tokens(node.events()))
        try:
            await node.request("work", peer=other, wait=True, timeout=None)
        finally:
            earning.cancel()

    try:
        await node.share("shared")
        while True:
            await asyncio.sleep(random.expovariate(4))
            # peer1 is asked most and peer4 never, so the one fills up and the other runs dry.
            other = random.choice(
                [n for n in ("peer1", "peer1", "peer2", "peer3") if n != node.name]
            )
            try:
                await call(other)
                print("@trade")
            except ScripnetError as error:
                print(f"@{error.outcome}")
            except asyncio.CancelledError:
                print(f"@{cause or 'interrupted'}")
                raise
            finally:
                wait_for(None)
    finally:
        print(f"online={now() - came}")


def seconds_of(what, logs):
    return sum(map(float, re.findall(rf"{what}=(\S+)", "".join(logs.values()))))


@pytest.mark.parametrize(
    ("place", "seconds", "seed", "uptime"),
    [
        (simulate, 40, 1, 1),
        pytest.param(simulate, 40, 2, 0.7, marks=pytest.mark.slow),
        *(pytest.param(simulate, 90, seed, 0.8, marks=pytest.mark.slow) for seed in range(3, 9)),
        *(pytest.param(run, 12, *each, marks=pytest.mark.slow) for each in ((1, 1), (2, 0.7))),
    ],
)
def test_apps_that_wait_for_ever_are_counted_as_they_count_themselves(place, seconds, seed, uptime):
    setting = SETTING | {"seed": seed, "uptime": uptime, "requests": True}
    result = place(app=patient, seconds=seconds, **setting)
    logs, interrupted = result.app["logs"], 0
    assert result.app["faults"] == {}
    for name, log in logs.items():
        own = Counter(word[1:] for word in log.split() if word.startswith("@"))
        counted = Counter(row["outcome"] for row in result.by_request if row["client"] == name)
        # A call that was getting on fails if its peer left, and is cut short if the run ended.
        unknown = own.pop("interrupted", 0)
        assert not own - counted and (counted - own).total() <= unknown
        assert (counted - own).keys() <= {"failed", "trade"}
        interrupted += unknown - (counted - own).total()
    assert result.cut_short == interrupted
    assert result.trades and result.no_token + result.refused
    own_share = seconds_of("waited", logs) / seconds_of("online", logs)
    assert result.waiting == pytest.approx(own_share, abs=0.002 if place is simulate else 0.03)
    assert own_share > 0.1


async def stuck(node):
    @node.service("never")
    async def never(argument):
        await asyncio.Future()

    if node.name == "peer1":  # it dies with a request under way
        asyncio.get_running_loop().call_later(0.5, os._exit, 3)
    if node.name != "peer4":
        node.stray = asyncio.create_task(node.request("never", peer="peer4", timeout=None))
    if node.name == "peer2":
        await node.request("never", peer="peer4", timeout=None)


@pytest.mark.slow
def test_only_the_end_of_the_run_cuts_a_request_short():
    with pytest.warns(UserWarning, match="peer1 died"):
        result = run(app=stuck, seconds=3, **SETTING | {"threshold": 9})
    assert (result.matches, result.failed, result.cut_short) == (1, 1, 3)
    assert [peer["asked"] for peer in result.by_peer] == [1, 0, 0, 0]


async def outliving(node):
    """Its tasks go on asking after `main` is cancelled, which takes peer4 a while."""

    async def keep_asking(call):
        while True:
            with contextlib.suppress(ScripnetError):
                await call()
            await asyncio.sleep(0.05)

    node.service("echo")(lambda argument: argument)
    calls = (lambda: node.request("echo", timeout=0.5), lambda: node.fetch("none", timeout=0.1))
    node.strays = [asyncio.create_task(keep_asking(call)) for call in calls if node.name != "peer4"]
    try:
        await asyncio.Future()
    finally:
        print(time.time())
        await asyncio.sleep(2 * (node.name == "peer4"))


@pytest.mark.slow
def test_tasks_that_outlive_main_add_nothing_after_the_end():
    result = run(app=outliving, seconds=2, requests=True, **SETTING)
    assert result.trades and result.failed
    ended = {name: float(log.split()[0]) for name, log in result.app["logs"].items()}
    for row in result.by_request:
        assert row["time"] + row["latency"] < ended[row["client"]] + 0.5


def test_a_long_run_does_not_list_its_seconds_beforehand():
    tracemalloc.start()
    try:
        assert next(_moments(500_000)) == (1, False)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


async def stubborn(node):
    node.strategy = lambda demand: True
    node.service("echo")(lambda argument: argument)
    if node.name == "peer4":
        for other in ("peer1", "peer2", "peer3"):
            try:
                await node.request("echo", peer=other)
            except ScripnetError as error:
                print(error)


@pytest.mark.slow
def test_the_mix_decides_for_its_peers_whatever_the_app_sets():
    mix = {"free-rider": 1, lambda demand: demand.service != "echo": 1}
    result = run(app=stubborn, seconds=3, mix=mix, **SETTING)
    assert [peer["served"] for peer in result.by_peer] == [0, 0, 1, 0]
    assert [group["strategy"] for group in result.groups] == ["free-rider", "lambda", "app"]
    assert (result.groups[2]["asked"], result.groups[2]["share"]) == (3, 1 / 3)
    assert "the mix says free-rider" in result.app["logs"]["peer1"]


async def spinning(node):
    while True:
        with contextlib.suppress(ScripnetError):
            await node.request("none", timeout=0.001)
        end = time.monotonic() + 0.2
        while time.monotonic() < end:
            pass


@pytest.mark.slow
def test_a_run_whose_pace_the_cpu_set_says_so():
    with pytest.warns(UserWarning, match="CPU, not the lines"):
        result = run(app=spinning, seconds=2, peers=2, supply=1, threshold=2, latency="20ms")
    assert result.pace["cpu_bound"] and "CPU, not the lines" in result._repr_html_()
