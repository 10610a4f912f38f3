"""Real processes on Linux, with what Windows lacks taken away. This is not a run on Windows."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from kit import windows
from kit.networks import homes

EMBEDDED = """
import asyncio, os
from scripnet.lab import local_network
assert not hasattr(os, "pwrite")
async def main():
    async with local_network(2) as (ada, bob):
        await ada.share("song")
        await bob.fetch("song", "got")
asyncio.run(main())
"""


@pytest.fixture
def song(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    shutil.copy(windows.__file__, tmp_path / "site/sitecustomize.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "song").write_bytes(data := random.Random(1).randbytes(5 << 20))
    return data


@pytest.mark.slow
def test_a_program_shares_and_fetches(song, tmp_path):
    subprocess.run([sys.executable, "-c", EMBEDDED], check=True, timeout=60)
    assert (tmp_path / "got/song").read_bytes() == song


@pytest.mark.slow
def test_the_commands_work_and_stop_at_ctrl_c(song, tmp_path, broker):
    ada, bob, cy = homes(tmp_path / "net", [0, 0, 3], 3, bytes_per_token=2 << 20)

    def line(*words):
        return [sys.executable, "-m", "scripnet.cli", *words, "--broker", broker, "--json"]

    with ExitStack() as stack:
        node_state = []
        for words in (("run", ada), ("share", bob, "song")):
            node_state.append(
                stack.enter_context(subprocess.Popen(line(*words), stdout=subprocess.PIPE))
            )
            stack.callback(node_state[-1].kill)
        assert all(process.stdout.readline() for process in node_state)
        found = json.loads(subprocess.check_output(line("search", cy), timeout=60))
        assert [file["name"] for file in found["files"]] == ["song"]
        begun = cy / "downloads" / found["files"][0]["id"]
        begun.mkdir(parents=True)
        (begun / "file").write_bytes(song[: 2 << 20])
        subprocess.run(line("get", cy, "song", "--into", "got"), check=True, timeout=60)
        assert (tmp_path / "got/song").read_bytes() == song
        for process in node_state:
            process.send_signal(signal.SIGINT)
        assert [process.wait(30) for process in node_state] == [0, 0]
