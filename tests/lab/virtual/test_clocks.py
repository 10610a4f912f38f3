"""Every ordinary clock shows virtual time, and the others are warned of."""

import textwrap

import pytest

from scripnet.lab import simulate, sweep
from scripnet.node import BadInput

SETTING = {"peers": 2, "supply": 2, "threshold": 9, "start": "even", "seconds": 200}
APP = """
import asyncio, copy, datetime, logging, os, pickle, time, uuid

async def main(node):
    node.service("echo")(lambda argument: argument)
    await node.request("echo")
"""


def write(folder, body):
    (app := folder / "app.py").write_text(
        APP + textwrap.indent(body, "    ") + "\n    print('done')"
    )
    return app


def play(folder, body):
    result = simulate(app=write(folder, body), **SETTING)
    assert not result.app["faults"] and "done" in result.app["logs"]["peer1"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_all_clocks_move_together_and_behave_as_built_in(tmp_path):
    body = """
class Meter:
    steady, wall, pause = time.monotonic, time.time, time.sleep
clocks = [
    Meter().steady, Meter().wall, time.perf_counter,
    lambda: time.time_ns() / 1e9, lambda: time.monotonic_ns() / 1e9,
    lambda: time.clock_gettime(time.CLOCK_MONOTONIC),
    lambda: time.clock_gettime_ns(time.CLOCK_REALTIME) / 1e9,
    lambda: datetime.datetime.now(datetime.UTC).timestamp(),
    lambda: time.mktime(time.localtime()), lambda: time.mktime(time.strptime(time.ctime())),
    lambda: time.mktime(time.strptime(time.asctime())),
    lambda: time.mktime(time.strptime(time.strftime("%c"))),
    lambda: logging.makeLogRecord({}).created, lambda: uuid.uuid1().time / 1e7,
]
before = [clock() for clock in clocks]
await asyncio.sleep(99)
Meter().pause(1)
assert [round(clock() - then) for clock, then in zip(clocks, before)] == [100] * len(clocks)
assert time.gmtime().tm_year == 2000 >= datetime.date.today().year
for clock in (time.time, time.monotonic, time.sleep, time.process_time, os.urandom):
    assert pickle.loads(pickle.dumps(clock)) is copy.deepcopy(clock) is clock
"""
    play(tmp_path, body)


@pytest.mark.slow
def test_short_sleeps_and_polls_move_the_clocks(tmp_path):
    body = """
loop, now = asyncio.get_running_loop(), datetime.datetime.now
began = now()
await asyncio.sleep(1e-16)
assert began < (began := now())
time.sleep(1e-16)
assert began < (began := now())
loop.call_at(loop.time() + 1e-16, (woken := asyncio.Event()).set)
await woken.wait()
assert began < now()
end = time.time() + 0.2
while time.time() < end:
    pass
end = time.monotonic() + 0.2
while time.monotonic() < end:
    await asyncio.sleep(0)
assert time.monotonic() < end + 0.001
"""
    play(tmp_path, body)


@pytest.mark.slow
def test_polling_for_ever_is_refused_with_its_line(tmp_path):
    with pytest.raises(BadInput, match=r"(?s)blocks.*while time.time\(\)"):
        play(tmp_path, "while time.time(): pass")


@pytest.mark.slow
def test_real_clocks_are_warned_of(tmp_path):
    with pytest.warns(Warning) as heard:
        play(tmp_path, "time.process_time()\nos.path.getmtime('.')")
    cpu, stamp = (str(warning.message) for warning in heard)
    assert "CPU's time" in cpu and "app.py, line 7" in cpu
    assert "time stamp" in stamp and "app.py, line 8" in stamp


@pytest.mark.slow
def test_a_sweep_warns_too(tmp_path):
    with pytest.warns(Warning, match="may differ from a lab.*time stamp"):
        sweep("latency", ["9ms"], app=write(tmp_path, "os.stat('.').st_mtime"), **SETTING)
