"""Grids through a real Dask scheduler, whose workers share no folder with the caller."""

import json

import pytest

from kit.cluster import ADDRESS, cluster, dask_image
from scripnet.lab import sweep
from scripnet.lab.containers.engine import docker

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

APP = b"""
import asyncio, contextlib, random
from pathlib import Path
from parts.pace import RATE
from scripnet.node import ScripnetError

async def main(node):
    result = Path(__file__).with_name("result.bin").read_bytes()
    node.service("work")(lambda argument: result)
    while True:
        await asyncio.sleep(random.expovariate(RATE))
        with contextlib.suppress(ScripnetError):
            await node.request("work", b"")
"""
TRACE = "client,server\n" + "".join(f"p{n * n % 7},p{n % 5}\n" for n in range(300))
FILES = {
    "app/app.py": APP,
    "app/parts/pace.py": b"RATE = 2",
    "app/result.bin": bytes(3000),
    "log.csv": TRACE.encode(),
}
AXES = {"supply": [1, 2], "latency": ["10ms", "80ms"]}
OF_APP = {"app": "app/app.py", "peers": 4, "seconds": 8, "threshold": 3, "seeds": 3}
OF_TRACE = {"trace": "log.csv", "threshold": 3}

CONNECT = f"""
import json, sys
from scripnet.lab import sweep
from scripnet.lab.runners.cluster import dask_executor

reached = set()
sys.addaudithook(lambda event, given: event == "socket.connect" and reached.add(given[1][1]))
client = (connection := dask_executor({ADDRESS!r})).__enter__()
"""
GRIDS = f"""{CONNECT}
client.wait_for_workers(2)

def show(value):
    print(json.dumps(value), flush=True)

class Watched:
    '''Has the test kill a worker that is busy, once half of the twelve runs have ended.'''
    ended = []
    def submit(self, *job):
        future = client.submit(*job)
        future.add_done_callback(self.note)
        return future
    def note(self, future):
        self.ended.append(future.key)
        if len(self.ended) == 6:
            show("half way")

show(sweep("supply", [1, 2], executor=client, **{OF_TRACE}).rows)
show(sweep({AXES}, executor=client, **{OF_APP}).rows)
show(sweep({AXES}, executor=Watched(), **{OF_APP}).rows)
events = [event for _, event in client.get_events("all") if event["action"] == "remove-worker"]
show([len(event["processing-tasks"]) for event in events])
show(sorted(reached))
connection.__exit__(None, None, None)
"""
REFUSED = f"""{CONNECT}
try:
    sweep("supply", [1, 2], peers=4, rounds=5, threshold=3, executor=client)
except Exception as error:
    print(repr(error))
connection.__exit__(None, None, None)
"""


@pytest.fixture
def dask(image):
    with cluster(dask_image()) as made:
        yield made


def test_a_grid_through_dask_equals_the_local_one_even_if_a_worker_is_killed(
    dask, tmp_path, monkeypatch
):
    victim, _ = dask.worker("one"), dask.worker("two")
    caller = dask.caller(GRIDS, FILES)
    heard = map(json.loads, caller.stdout)
    replayed, whole = next(heard), next(heard)
    assert next(heard) == "half way"
    docker("kill", victim)
    disturbed, lost_jobs, ports = heard
    assert caller.wait() == 0
    assert len(lost_jobs) == 1 and lost_jobs[0] > 0
    assert ports == [8786]  # the caller spoke to the scheduler alone

    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    monkeypatch.chdir(tmp_path)
    local = sweep(AXES, **OF_APP).rows
    assert len({row["simulated"] for row in local}) > 6 and not any(row["failed"] for row in local)
    assert whole == disturbed == local
    assert replayed == sweep("supply", [1, 2], **OF_TRACE).rows


def test_a_worker_with_another_version_is_refused_by_name(dask):
    record = {"old/scripnet-0.1.0.dist-info/METADATA": b"Name: scripnet\nVersion: 0.1.0\n"}
    dask.worker("elder", record, before="export PYTHONPATH=$PWD/old:$PYTHONPATH")
    said = dask.caller(REFUSED, {}).stdout.read()
    assert said.startswith("BadInput") and "the worker on elder has scripnet 0.1.0" in said
