import filecmp
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

import pytest

from kit.networks import homes
from scripnet.lab.measuring.audit import Audit, audit
from scripnet.node.membership.status import read_status

MIB = 1 << 20


@pytest.fixture
def start():
    """Start a command; it is killed when the test ends."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "scripnet.cli", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            process = stack.enter_context(subprocess.Popen(command, **pipes))
            stack.callback(process.kill)
            return process

        yield start


def ended(process, code=0):
    out, err = process.communicate(timeout=200)
    assert process.returncode == code, err
    return out if code == 0 else err


def holding(home):
    return len(read_status(home).held)


def wait(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def library(folder, name, data):
    folder.mkdir()
    (folder / name).write_bytes(data)
    return folder


@pytest.mark.slow
def test_commands_share_one_home_whichever_starts_first(tmp_path, broker, start):
    ada, bob = homes(tmp_path / "net", [0, 2], 2)
    on = ("--broker", broker)
    bobs = start("share", bob, library(tmp_path / "b", "song\x1b[2J.txt", b"la"), *on)
    assert bobs.stdout.readline() == "Sharing 1 file, holding 2 tokens. Ctrl-C stops it.\n"
    listing = ended(start("search", ada, "SONG", *on))
    assert "song\\x1b[2J.txt  2 bytes  1" in listing

    getting = start("get", ada, listing.split()[-1], "--into", tmp_path / "in", *on, "--json")
    assert getting.stderr.readline().startswith("Out of tokens.")
    adas = start("share", ada, library(tmp_path / "a", "poem", b"oh"), *on, "--json")
    assert json.loads(adas.stdout.readline()) == {"shared": 1, "holding": 0, "unreadable": []}
    assert "no member online shares 'prose'" in ended(start("get", bob, "prose", *on), 1)
    assert "poem (2 bytes)" in ended(start("get", bob, "poem", "--into", tmp_path / "in", *on))
    assert Path(json.loads(ended(getting))["path"]).read_bytes() == b"la"

    # ada's `share` was a guest of her `get`, and has taken the home over.
    wait(lambda: json.loads(ended(start("search", bob, "poem", *on, "--json")))["files"])
    for sharing in (adas, bobs):
        sharing.send_signal(signal.SIGINT)
        assert ended(sharing) == ""
    assert (holding(ada), holding(bob)) == (0, 2)


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6 if "VmHWM" in status else 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
@pytest.mark.slow
@pytest.mark.timeout(280)
def test_a_gibibyte_arrives_whole_through_kills_in_bounded_memory(tmp_path, mosquitto_url, start):
    on = ("--broker", mosquitto_url)
    ada, bob, cy, dee = homes(tmp_path / "net", [20, 0, 0, 0], 20)
    (shared := tmp_path / "shared").mkdir()
    block = Random(1).randbytes(MIB - 8)
    with (shared / "film").open("wb") as film:
        for number in range(1024):
            film.write(number.to_bytes(8) + block)
    witness = start("run", dee, *on)
    bobs, cys = (start("share", home, shared, *on) for home in (bob, cy))
    assert all(process.stdout.readline() for process in (witness, bobs, cys))
    peaks = {}

    def watch(process, condition):
        def measured():
            for each in (process, bobs, cys):
                if each.poll() is None:
                    peaks[each.pid] = max(peaks.get(each.pid, 0), peak_megabytes(each))
            return condition()

        wait(measured)

    get = ("get", ada, "film", "--into", tmp_path / "in", *on)
    try:
        first = start(*get)
        watch(first, lambda: holding(ada) <= 15)
        first.kill()
        first.wait()
        second = start(*get)
        watch(second, lambda: holding(ada) <= 10)
        assert second.poll() is None and holding(ada) > 4
        cys.kill()
        cys.wait()
        watch(second, lambda: second.poll() is not None)
        ended(second)
        assert filecmp.cmp(shared / "film", tmp_path / "in/film", shallow=False)
    finally:
        for folder in (shared, tmp_path / "in", ada / "downloads"):
            shutil.rmtree(folder, ignore_errors=True)
    print("peak MB:", sorted(peaks.values()))
    assert len(peaks) == 4 and max(peaks.values()) < 200
    start("run", cy, *on)  # a token paid as it died waits with the witnesses
    wait(lambda: audit(tmp_path / "net") == Audit(20, 20, 0, 0, 0))
    assert (holding(ada), holding(bob) + holding(cy)) == (4, 16)
    assert min(holding(bob), holding(cy)) > 0
