"""An exception that an app leaves unhandled anywhere is a fault of its peer."""

import json
import signal
import subprocess

import pytest

from kit.apps import SCRIPNET, scripnet
from scripnet.designer.issuance import issue
from scripnet.lab import simulate

APP = """
import asyncio, threading
from scripnet.node import ScripnetError

def bug(*_):
    raise KeyError("a bug of mine")

async def worker():
    await asyncio.sleep(0.01)
    bug()

held = []

async def held_task(node):
    held.append(asyncio.create_task(worker()))

async def local_task(node):
    task = asyncio.create_task(worker())
    await asyncio.Event().wait()

async def dropped_task(node):
    asyncio.create_task(worker())

async def gathered(node):
    held.append(asyncio.gather(worker(), asyncio.sleep(1000)))

async def handlers_task(node):
    @node.service("spawn")
    async def spawn(argument):
        held.append(asyncio.create_task(worker()))
        return b""

async def soon(node):
    asyncio.get_running_loop().call_soon(bug)

async def later(node):
    asyncio.get_running_loop().call_later(0.01, bug)

async def executor(node):
    held.append(asyncio.get_running_loop().run_in_executor(None, bug))

async def thread(node):
    threading.Thread(target=bug).start()

async def careful(node):
    await node.request("spawn", peer="peer5")
    held.extend([asyncio.create_task(worker()), asyncio.gather(worker())])
    await asyncio.sleep(0.2)
    for each in held:
        try:
            await each
        except KeyError:
            pass
    await asyncio.gather(worker(), asyncio.to_thread(bug), return_exceptions=True)
    held.append(asyncio.gather(asyncio.sleep(1000)))
    held[-1].cancel()
    print("handled")
    batch = [node.request("none", peer="peer5"), asyncio.sleep(1000)]
    await asyncio.wait([asyncio.create_task(each) for each in batch])

async def main(node):
    await globals()[KINDS[int(node.name[4:]) - 1]](node)
"""
KINDS = ["careful", "held_task", "local_task", "dropped_task", "handlers_task", "gathered"]
KINDS += ["later", "executor"]


def write_app(folder, kinds):
    (folder / "app.py").write_text(f"{APP}\nKINDS = {kinds}\n")
    return folder / "app.py"


@pytest.mark.slow
@pytest.mark.parametrize(("place", "last"), [("simulate", "soon"), ("lab", "thread")])
def test_each_unhandled_exception_is_a_fault_of_its_own_peer(tmp_path, place, last):
    kinds = [*KINDS, last]
    options = [f"--peers={len(kinds)}", "--seconds=4", "--supply=2", "--threshold=9"]
    options += ["--start=even", "--json", "--out", tmp_path / "out"]
    done = scripnet(place, "--app", write_app(tmp_path, kinds), *options)
    assert done.returncode == 1, done.stderr
    faults = json.loads(done.stdout)["app"]["faults"]
    assert list(faults) == [f"peer{number}" for number in range(2, len(kinds) + 1)]
    for name, fault in faults.items():
        assert 'app.py", line 6, in bug' in fault and fault.endswith("KeyError: 'a bug of mine'")
        assert f"The app {fault}" in (tmp_path / f"out/logs/{name}.log").read_text()
    assert "app.py, line 15:" in faults["peer2"]
    assert (tmp_path / "out/logs/peer1.log").read_text().startswith("handled\n")


def test_a_request_that_nothing_awaits_is_counted_and_is_no_fault(tmp_path):
    (app := tmp_path / "app.py").write_text(
        "import asyncio\n"
        "async def main(node):\n"
        "    for _ in range(3):\n"
        "        asyncio.create_task(node.request('none', timeout=1))\n"
        "        await asyncio.sleep(2)\n"
        "    await asyncio.Event().wait()\n"
    )
    result = simulate(app=app, peers=2, seconds=9, supply=1, threshold=2)
    assert (result.app["faults"], result.matches, result.trades) == ({}, 6, 0)


def run_command(tmp_path, broker, kind):
    issue(tmp_path / "net", ["peer1", "peer2"], [2, 2], 9)
    app = write_app(tmp_path, [kind])
    return ["run", str(tmp_path / "net/peers/peer1"), f"--app={app}", f"--broker={broker}"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dropped_task", "soon", "thread"])
def test_run_stops_at_an_exception_that_can_no_longer_be_handled(tmp_path, broker, kind):
    done = scripnet(*run_command(tmp_path, broker, kind))
    assert done.returncode == 1 and "the app raised in a" in done.stderr and "in bug" in done.stderr


@pytest.mark.slow
def test_run_warns_of_a_held_task_and_fails_when_it_is_stopped(tmp_path, broker):
    command = [*SCRIPNET, *run_command(tmp_path, broker, "held_task")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        try:
            assert any("nothing has awaited it yet" in line for line in running.stderr)
        finally:
            running.send_signal(signal.SIGTERM)
        assert "the app raised in a task that nothing awaited" in running.stderr.read()
    assert running.returncode == 1
