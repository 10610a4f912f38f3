import asyncio
from itertools import islice

import numpy as np
import pytest

from scripnet.lab.scenario.schedule import Schedule
from scripnet.lab.virtual.clock import VirtualLoop


def drawn(schedule, steps=300):
    return np.array([*islice(schedule.steps(), steps)])


def test_spells_are_seeded_last_and_add_up_to_the_uptime():
    online = drawn(Schedule(1, 100, 0.7))
    assert (online == drawn(Schedule(1, 100, 0.7))).all()
    assert (online != drawn(Schedule(2, 100, 0.7))).any()
    assert online.mean() == pytest.approx(0.7, abs=0.03)
    assert (online[1:] != online[:-1]).mean() == pytest.approx(0.2 * 2 * 0.7 * 0.3, abs=0.01)


def test_all_may_begin_online_and_then_settle_at_the_uptime():
    online = drawn(Schedule(1, 100, 0.3, all_begin_online=True))
    assert online[0].all() and online[50:].mean() == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("peer", range(4))
def test_a_member_on_its_own_is_online_in_the_same_steps_as_in_a_lab(peer):
    schedule, running = Schedule(1, 4, 0.6), []

    async def work():
        running.append(peer)
        try:
            await asyncio.Future()
        finally:
            running.pop()

    async def watch():
        following, seen = asyncio.create_task(schedule.follow(peer, work)), []
        await asyncio.sleep(0.5)
        for _ in range(300):
            seen.append(bool(running))
            await asyncio.sleep(1)
        following.cancel()
        await asyncio.wait([following])
        await asyncio.sleep(0)
        assert not running and len(asyncio.all_tasks()) == 1
        return seen

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        assert runner.run(watch()) == drawn(schedule)[:, peer].tolist()
