"""The commands among closed pipes, old locales, long paths and files that they cannot read."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from kit.networks import homes
from scripnet.cli.terminal import as_meant, plain

NAMES = ["第1話\u3000始まり.txt", "Shot 9.41\u202fAM.png", "کتاب\u200cها.txt"]
AS_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)


@pytest.fixture
def start(broker):
    with ExitStack() as stack:

        def start(*arguments, before=(), env=(), **pipes):
            command = [*before, sys.executable, "-m", "scripnet.cli", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **pipes}
            env = os.environ | dict(env)
            process = subprocess.Popen([*command, "--broker", broker], env=env, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def buyer(tmp_path, start):
    ada, bob = homes(tmp_path / "net", [4, 0], 5)
    for name in NAMES:
        (tmp_path / name).write_text(name, "utf-8")
    sharing = start("share", bob, *(tmp_path / name for name in NAMES), "--upload-limit", "1MB")
    assert sharing.stdout.readline().startswith(b"Sharing 3 files")
    return ada


@pytest.mark.slow
def test_a_closed_pipe_ends_a_host_and_a_guest_quietly(buyer, start, tmp_path):
    def closed(stream, *arguments):
        reading, writing = os.pipe()
        os.close(reading)
        process = start(*arguments, **{stream: writing})
        os.close(writing)
        assert (any(process.communicate(timeout=60)), process.returncode) == (False, 141)

    closed("stdout", "run", buyer)
    assert start("run", buyer).stdout.readline()
    closed("stdout", "search", buyer)
    closed("stderr", "get", buyer, NAMES[0], "--into", tmp_path / "in")


@pytest.mark.slow
def test_names_are_saved_as_they_are_in_an_ascii_locale_with_a_long_tmpdir(buyer, start, tmp_path):
    (deep := tmp_path / ("d" * 120)).mkdir()
    env = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "TMPDIR": str(deep)}
    rows = start("search", buyer, env=env).communicate(timeout=60)[0].decode("ascii").splitlines()
    shown = [row.split("  ")[0] for row in rows[1:]]
    getting = start("get", buyer, *shown, "--into", tmp_path / "in", env=env)
    assert b"for 3 tokens; holding 4" in getting.communicate(timeout=60)[1]
    assert {path.name for path in (tmp_path / "in").iterdir()} == set(NAMES)


def test_only_harmful_characters_are_escaped_and_can_be_pasted_back():
    assert list(map(plain, NAMES)) == NAMES
    assert plain("a\x1b\u202e") == "a\\x1b\\u202e"
    assert as_meant("a\\x1b\\u202e\\x41") == "a\x1b\u202e\\x41"


@pytest.mark.skipif(bool(AS_USER) and not shutil.which("setpriv"), reason="root reads everything")
def test_a_guest_share_names_what_it_cannot_read(start, tmp_path):
    ada, _ = homes(tmp_path / "net", [1, 1], 2)
    (shared := tmp_path / "shared").mkdir()
    (shared / "locked").write_bytes(b"x")
    (shared / "locked").chmod(0)
    assert start("run", ada, before=AS_USER).stdout.readline()
    sharing = start("share", ada, shared, "--json")
    (name,) = json.loads(sharing.stdout.readline())["unreadable"]
    assert name.endswith("locked")
    assert sharing.stderr.readline().startswith(b"Warning: cannot read 1 path")


@pytest.mark.slow
def test_an_interrupt_within_an_import_still_exits_with_130(tmp_path):
    (tmp_path / "numpy.py").write_text("exec('raise KeyboardInterrupt')")
    command = [sys.executable, "-m", "scripnet.cli", "simulate", "-r", "5", "--beta", "0.95"]
    assert subprocess.run(command, cwd=tmp_path, check=False).returncode == 130


def test_an_upload_limit_in_bits_is_refused(run):
    code, _, error = run("share home folder --upload-limit 1Mb")
    assert (code, "in bytes" in error) == (2, True)
