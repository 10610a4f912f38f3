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
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node.files.fetch import unfinished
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


@pytest.mark.slow
def test_a_share_in_another_commands_node_says_what_it_leaves_out_and_when_it_is_full(
    tmp_path, broker, start
):
    ada, bob = homes(tmp_path / "net", [1, 1], 1)
    on = ("--broker", broker)
    assert start("run", bob, *on).stdout.readline()
    shared = library(tmp_path / "b", "blue train", b"la")
    (shared / "blue train.tmp").touch()
    (shared / "elsewhere").symlink_to(tmp_path / "net")
    bobs = start("share", bob, shared, f"{shared}/../b/", "--exclude", "*.tmp", *on, "--json")
    said = json.loads(bobs.stdout.readline())
    assert (said["shared"], said["links"]) == (1, [str(shared / "elsewhere")])
    assert "elsewhere" in bobs.stderr.readline()
    (found,) = json.loads(ended(start("search", ada, "train", "blue", *on, "--json")))["files"]
    ended(start("get", ada, found["id"], "--into", tmp_path / "in", *on))
    assert bobs.stderr.readline().startswith("Earned")
    assert bobs.stderr.readline().startswith("Full: this member holds 2 tokens")
    assert ended(start("discard", bob, "--all")) == "There is no unfinished download.\n"


def test_an_unfinished_download_is_listed_and_discarded_with_no_broker(tmp_path, run):
    ada, _ = homes(tmp_path / "net", [1, 1], 1)
    for digit in "ab":
        (download := ada / "downloads" / (digit * 64)).mkdir(parents=True)
        (download / "file").write_bytes(b"part")
    unfinished.describe(download, unfinished.Description("Films/one\x1b", 9000, ()))
    assert "4 bytes of 9.0 kB  Films/one\\x1b" in run(f"status {ada}")[1]
    assert [run(f"discard {ada} {rest}")[0] for rest in ("", "two", "one\\x1b")] == [2, 1, 0]
    old = {"id": "a" * 64, "name": None, "size": None, "kept": 4}
    assert json.loads(run(f"status {ada} --json")[1])["downloads"] == [old]
    assert json.loads(run(f"discard {ada} --all --json")[1]) == {"discarded": [old]}
    assert not any((ada / "downloads").iterdir())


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
