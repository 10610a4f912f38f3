"""`--listen`, `--advertise` and `--direct`. A proxy counts the bytes that cross the broker."""

import asyncio
import json
import re
from contextlib import asynccontextmanager
from random import Random

import pytest

from kit.apps import SCRIPNET
from kit.brokers import free_port
from kit.lines import slow_line
from kit.networks import homes

SIZE = 2_000_000
NAMED = "--supply 2 --threshold 3"
BUYS_ONCE = f"""
async def main(node):
    node.service("large")(lambda _: bytes({SIZE}))
    print("bought", len(await node.request("large")), flush=True)
"""


@asynccontextmanager
async def started(*arguments):
    process = await asyncio.create_subprocess_exec(
        *SCRIPNET, *map(str, arguments), stdout=asyncio.subprocess.PIPE
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


async def answer(*arguments):
    async with started(*arguments, "--json") as process:
        out, _ = await process.communicate()
    assert process.returncode == 0
    return json.loads(out)


@pytest.mark.slow
async def test_get_bypasses_the_broker_only_if_told_to(tmp_path, broker):
    ada, bob = homes(tmp_path / "net", [2, 0], 3)
    (film := tmp_path / "film").write_bytes(Random(1).randbytes(SIZE))
    port = free_port()
    listen = "--listen", f"127.0.0.1:{port}", "--advertise", "localhost"
    async with (
        slow_line(broker) as line,
        started("share", bob, film, *listen, "--broker", broker, "--json") as sharing,
    ):
        assert json.loads(await sharing.stdout.readline())["listening"] == f"127.0.0.1:{port}"
        get = "get", ada, "film", "--broker", line.url, "--into"
        await answer(*get, tmp_path / "direct", "--direct")
        assert line.carried["down"] < SIZE / 20
        await answer(*get, tmp_path / "brokered")
        assert line.carried["down"] > SIZE
    assert (tmp_path / "direct/film").read_bytes() == film.read_bytes()


@pytest.mark.slow
async def test_run_listens_and_buys_directly(tmp_path, broker):
    (app := tmp_path / "app.py").write_text(BUYS_ONCE)
    both = homes(tmp_path / "net", [1, 1], 3)
    options = "--app", app, "--listen", "127.0.0.1:0", "--direct", "--json"
    async with (
        slow_line(broker) as line,
        started("run", *both, *options, "--broker", line.url) as running,
    ):
        members = json.loads(await running.stdout.readline())["members"]
        assert len({member["listening"] for member in members}) == 2
        for _ in both:
            assert await running.stdout.readline() == b"bought %d\n" % SIZE
        assert line.carried["down"] < SIZE / 10


@pytest.mark.slow
async def test_a_direct_lab_keeps_large_results_off_the_broker(tmp_path, broker):
    (app := tmp_path / "app.py").write_text(BUYS_ONCE)
    options = f"--peers 2 --start even --seconds 3 --direct {NAMED}".split()
    async with slow_line(broker) as line:
        result = await answer("lab", "--app", app, *options, "--broker", line.url)
    assert (result["trades"], result["direct"]) == (2, True)
    assert line.carried["down"] < SIZE / 10


def test_compose_gives_each_peer_its_own_address(run, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # with no Docker, it gathers no wheels
    assert run(f"compose project --peers 3 --witnesses 4 --direct {NAMED}")[0] == 0
    text, peers = (tmp_path / "project/compose.yaml").read_text(), ["peer1", "peer2", "peer3"]
    assert re.findall(r'"--listen", "(\w+):7000"', text) == peers
    assert text.count(r"\"direct\":true") == 3
    assert re.findall(r"SCRIPNET_HOST: (\w+)", text) == peers


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"simulate --direct {NAMED}", "needs real sockets"),
        (f"lab --direct --uplink 1Mbit {NAMED}", "only the line to the broker"),
        (f"compose project --direct --latency 80ms {NAMED}", "only the line to the broker"),
        (f"sweep latency 20ms,80ms --live --direct {NAMED}", "only the line to the broker"),
        (f"sweep peers 4,8 --rounds 5 --direct {NAMED}", "add --live"),
        ("run ada --direct --latency 80ms", "leave out --direct or --latency"),
        ("run ada --listen 127.0.0.1:0 --uplink 1Mbit", "leave out --listen or --uplink"),
        ("run ada bob --listen 127.0.0.1:7000", "cannot share a port"),
        ("share ada . --listen 7000", "HOST:PORT"),
        ("share ada . --advertise localhost", "listens"),
    ],
)
def test_what_cannot_apply_is_refused_with_the_reason(run, line, reason):
    code, _, err = run(line)
    assert code == 2 and reason in " ".join(err.split())
