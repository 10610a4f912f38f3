"""A run in which trade has ended says so, with the cause, and a healthy run never does."""

import asyncio
import contextlib
import random
from pathlib import Path

import pytest

from scripnet.lab import simulate, sweep
from scripnet.lab.measures.timing import Stopwatch
from scripnet.lab.report.summary import summarise
from scripnet.lab.sweeps.table import best_protocol
from scripnet.node import ScripnetError
from scripnet.node.stats import RequestRecord

SETTING = {"peers": 6, "seconds": 60, "threshold": 5, "start": "even"}


async def share_own(node, files):
    Path("shared").mkdir()
    for number in range(files):
        Path("shared", f"{node.name}-{number}").write_text(f"{node.name} {number}")
    await node.share("shared")


async def one_seeder(node):
    """The seeder buys nothing, so it fills up and everyone else waits."""
    if node.name == "peer1":
        await share_own(node, 20)
        return
    for number in range(20):
        await asyncio.sleep(1 + random.expovariate(0.3))
        await node.fetch(f"peer1-{number}", "got")


async def all_share(node):
    """A full or dry peer waits only until the next trade. peer6 shares nothing, so it runs dry."""
    if node.name != "peer6":
        await share_own(node, 60)
    others = [f"peer{number}" for number in range(1, 6) if f"peer{number}" != node.name]
    for number in range(60):
        await asyncio.sleep(1 + random.expovariate(0.5))
        with contextlib.suppress(ScripnetError):
            timeout = None if node.name == "peer6" else 4
            await node.fetch(f"{random.choice(others)}-{number}", "got", timeout=timeout)


@pytest.mark.slow
def test_a_deadlock_leads_the_report_with_its_cause_and_remedy():
    result = simulate(app=one_seeder, supply=2, **SETTING)
    assert (result.trades, result.matches, result.cut_short) == (4, 9, 0)
    assert 1 < result.stalled < 15 and 0.6 < result.waiting < 5 / 6
    assert [peer["name"] for peer in result.diagnosis["sat_full"]] == ["peer1"]
    assert result.diagnosis["bound_earned"] == 0 and "stalled" in repr(result)
    summary = summarise(result._run)
    assert summary.headline.startswith("Trade stalled at second")
    why = next(section for section in summary.sections if section.blocks)
    assert "(peer1)" in why.blocks[0] and "something to sell" in why.blocks[-1]
    assert not why.page_only


@pytest.mark.slow
def test_a_sweep_marks_its_stalled_rows_and_calls_none_of_them_best():
    swept = sweep("supply", [2], app=one_seeder, seeds=2, **SETTING)
    assert all(row["stalled"] and row["note"].startswith("stalled") for row in swept.rows)
    assert swept.means[0]["stalled_seeds"] == 2 and swept.means[0]["waiting"] > 0.6
    lively = swept.rows[0] | {"supply": 1, "simulated": 0.1, "stalled": None}
    one_seed_stalled = [swept.rows[0], swept.rows[1] | {"stalled": None}, lively]
    assert best_protocol(one_seed_stalled, "simulated")["supply"] == 1


async def asks_only_with_a_token(node):
    node.service("work")(lambda argument: b"done")
    while node.name != "peer1":
        await asyncio.sleep(1)
        if node.holding:
            await node.request("work", peer="peer1")


async def hangs_late(node):
    began = asyncio.get_running_loop().time()

    @node.service("work")
    async def work(argument):
        await asyncio.sleep(1000 if asyncio.get_running_loop().time() > began + 48 else 0)
        return b"done"

    while True:
        await asyncio.sleep(1)
        await node.request("work", peer=f"peer{int(node.name[-1]) % 6 + 1}", timeout=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("app", "sign"),
    [(asks_only_with_a_token, "5 of 6 peers were left with no"), (hangs_late, "had not ended")],
)
def test_a_standstill_in_which_nothing_waits_is_in_the_headline_too(app, sign):
    result = simulate(app=app, supply=1.5, **SETTING | {"threshold": 9})
    assert sign in summarise(result._run).headline


@pytest.mark.slow
def test_rounds_among_real_nodes_stall_when_nobody_serves():
    setting = {"peers": 4, "rounds": 30, "supply": 2, "threshold": 3, "latency": "20ms"}
    healthy, dead = simulate(**setting), simulate(**setting, mix="free-rider=4")
    assert (healthy.stalled, healthy.waiting) == (None, 0)
    assert dead.stalled == 0
    assert summarise(dead._run).headline.startswith("Trade stalled from the start")


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("app", "stalled"), [(one_seeder, 100), (all_share, 0)])
def test_over_100_seeds_only_a_deadlock_is_called_stalled(app, stalled):
    (mean,) = sweep("supply", [3], app=app, seeds=100, **SETTING).means
    assert (mean["seeds"], mean["stalled_seeds"]) == (100, stalled)
    assert mean["waiting"] > 0.1


def timed(*story, seconds=100):
    """The timing of a story of (second, what) in which there is one peer."""
    now = 0
    watch = Stopwatch(lambda: now)
    watch.note_online({0})
    for now, what in sorted(story):
        if what in ("waits", "goes on"):
            watch.note_waiting(0, what == "waits")
        else:
            arriving, age = what.startswith("arriving"), int(what.partition(" for ")[2] or 0)
            outcome = "failed" if arriving else what
            watch.add(0, RequestRecord(now, outcome, None, age, 0, int(arriving), arriving))
    now = seconds
    watch.stop()
    return watch.result()


def trades(*moments):
    return [(moment, "trades") for moment in moments]


@pytest.mark.parametrize(
    ("story", "stalled"),
    [
        ([*trades(*range(85)), (85, "waits")], 84),
        ([*trades(1, 2), *((moment, "refused") for moment in range(10, 100, 5))], 2),
        ([(0, "waits")], 0),
        (trades(1, 2), None),  # nobody wants more
        ([*trades(1, 2), (98, "waits")], None),  # it has only begun to wait
        ([*trades(1, 2), (60, "no_token"), (99, "refused")], None),  # too few to tell
        ([*trades(1, 2), *[(99, "no_token")] * 50], None),  # the pieces of one fetch
        ([(0, "waits"), *trades(*range(5), *range(35, 40), *range(60, 70))], None),  # bursts
        ([(0, "waits"), *trades(1), (100, "arriving for 99")], None),  # a piece on a slow line
        ([(0, "waits"), *trades(1), (100, "arriving for 5")], 1),
        ([*trades(1, 2), *((moment, "failed") for moment in range(10, 100, 5))], 2),
    ],
)
def test_what_is_a_stall(story, stalled):
    assert timed(*story).stalled == stalled
