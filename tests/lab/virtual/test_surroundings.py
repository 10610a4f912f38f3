"""What an app finds around it, how it exits, and that the virtual clock refuses it a process."""

import gzip
import os
import subprocess
import sys
import textwrap
import zipfile

import pytest

from scripnet.lab import run, simulate
from scripnet.node import BadInput

pytestmark = pytest.mark.filterwarnings("ignore:This machine's CPU")

SETTING = {"peers": 3, "supply": 2, "threshold": 9, "start": "even", "seconds": 1}
NAMES = ["peer1", "peer2", "peer3"]
PLACES = pytest.mark.parametrize("place", [simulate, pytest.param(run, marks=pytest.mark.slow)])
APP = """
import argparse, asyncio, atexit, gzip, logging, multiprocessing, os, subprocess, sys, tempfile
import time, weakref, zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
HERE = Path(__file__).parent
{top}
async def main(node):
    global kept
    node.service("echo")(lambda argument: argument)
    await asyncio.sleep(0.1)
    await node.request("echo", wait=True)
{body}
"""


def play(place, folder, body, top=""):
    text = APP.format(top=top, body=textwrap.indent(body, "    "))
    (folder / "app.py").write_text(text)
    app = place(app=folder / "app.py", **SETTING).app
    assert not app["faults"]
    return app["logs"]


@pytest.mark.slow
@PLACES
def test_an_app_has_its_address_a_temporary_folder_and_no_arguments(place, tmp_path, monkeypatch):
    for name in ("SCRIPNET_HOST", "TMPDIR"):
        monkeypatch.delenv(name, raising=False)
    body = """
assert os.environ["TMPDIR"] == tempfile.gettempdir() and not os.listdir()
print(os.environ["SCRIPNET_HOST"], sys.argv == [__file__], os.environ["TMPDIR"])
"""
    logs = play(place, tmp_path, body, top="argparse.ArgumentParser().parse_args()")
    for name in NAMES:
        host, only_itself, temporary = logs[name].split()
        assert (host, only_itself, os.path.exists(temporary)) == ("127.0.0.1", "True", False)  # noqa: PTH110


@pytest.mark.slow
@PLACES
def test_a_peers_environment_and_logging_are_its_own(place, tmp_path):
    body = """
os.environ[node.name] = "set"
log = logging.getLogger("mine")
log.addHandler(logging.StreamHandler())
log.propagate = False
log.setLevel("INFO" if node.name == "peer2" else "WARNING")
if node.name == "peer3":
    logging.disable()
await asyncio.sleep(0.3)
log.info("info")
log.warning("warning")
print(*(name for name in ("peer1", "peer2", "peer3") if os.getenv(name)))
"""
    assert play(place, tmp_path, body) == {
        "peer1": "warning\npeer1\n",
        "peer2": "info\nwarning\npeer2\n",
        "peer3": "peer3\n",
    }


@PLACES
def test_exit_hooks_run_once_for_each_peer_and_files_are_written_out(place, tmp_path):
    body = """
text = open(HERE / f"{node.name}.txt", "w")
packed = gzip.open(HERE / f"{node.name}.gz", "wt")
archive = zipfile.ZipFile(HERE / f"{node.name}.zip", "w")
kept = text, packed, archive
text.write("open")
packed.write("packed")
archive.writestr("entry", "")
weakref.finalize(text, print, "finalized", node.name)
atexit.register(text.write, " to the end")
atexit.register(lambda: 1 / 0)
atexit.register(lambda: print("newest", Path.cwd().name))
atexit.unregister(atexit.register(lambda: print("withdrawn")))
"""
    logs = play(place, tmp_path, body, top="atexit.register(print, 'oldest')")
    for name in NAMES:
        lines = logs[name].splitlines()
        assert lines[0] == f"newest {name}" and "withdrawn" not in lines
        for line in ("oldest", f"finalized {name}", "ZeroDivisionError: division by zero"):
            assert lines.count(line) == 1
        assert (tmp_path / f"{name}.txt").read_text() == "open to the end"
        assert gzip.decompress((tmp_path / f"{name}.gz").read_bytes()) == b"packed"
        with zipfile.ZipFile(tmp_path / f"{name}.zip") as archive:
            assert archive.namelist() == ["entry"]


HANGS = """
kept = open(HERE / f"{node.name}.txt", "w")
kept.write("open")
atexit.register(lambda: time.sleep(10**6))
"""


@pytest.mark.slow
def test_a_lab_cuts_off_a_hook_that_hangs_and_still_writes_out_files(tmp_path):
    logs = play(run, tmp_path, HANGS)
    for name in NAMES:
        assert "had not exited after 4 s" in logs[name] and "time.sleep(10**6)" in logs[name]
        assert (tmp_path / f"{name}.txt").read_text() == "open"


def test_the_virtual_clock_names_a_hook_that_hangs(tmp_path):
    with pytest.raises(BadInput, match=r"(?s)the app at peer1 .*app\.py.*time\.sleep\(10"):
        play(simulate, tmp_path, HANGS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "multiprocessing.get_context('spawn').Process(target=os.getpid).start()",
        "multiprocessing.get_context('forkserver').Process(target=os.getpid).start()",
        "multiprocessing.get_context('spawn').Pool(1)",
        "await asyncio.get_running_loop().run_in_executor(ProcessPoolExecutor(), os.getpid)",
        "await asyncio.create_subprocess_shell('true')",
        "await asyncio.gather(asyncio.create_subprocess_exec('true'))",
        "await asyncio.to_thread(subprocess.run, ['true'])",
        "os.popen('true')",
        "import pty; pty.spawn('true')",
        "import sibling",
    ],
)
def test_starting_a_process_is_refused_with_the_line(tmp_path, line):
    (tmp_path / "sibling.py").write_text("import os\nos.system('true')\n")
    with pytest.raises(BadInput, match="starts a process") as refusal:
        play(simulate, tmp_path, line)
    number = (tmp_path / "app.py").read_text().splitlines().index(f"    {line}") + 1
    assert f"app.py, line {number}" in str(refusal.value).replace('"', "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "cause", "line"),
    [
        ("while True:\n    await asyncio.sleep(0)", "without ever waiting", "asyncio.sleep(0)"),
        (
            "def again():\n    asyncio.get_running_loop().call_soon(again)\nagain()",
            "without ever waiting",
            "call_soon(again)",
        ),
        ("asyncio.get_running_loop().call_soon(lambda: sys.exit(3))", "ends its", "sys.exit(3)"),
    ],
)
def test_a_loop_that_cannot_go_on_is_refused_with_the_line(tmp_path, body, cause, line):
    with pytest.raises(BadInput, match=cause) as refusal:
        play(simulate, tmp_path, body)
    assert line in str(refusal.value)


def test_a_refusal_names_the_line_of_a_function_too():
    async def app(node):
        os.system("true")

    with pytest.raises(BadInput, match=r'(?s)test_surroundings\.py.*os\.system\("true"\)'):
        simulate(app=app, **SETTING)


DEFERRED = """
import dataclasses, functools, typing
from scripnet.lab import run, simulate
if typing.TYPE_CHECKING:
    from scripnet.node import Demand, Node

@dataclasses.dataclass
class Seen:
    node: Node
    others: list[Later] | None = None

    def name(self) -> Later:
        return self.node.name

class Pair(typing.NamedTuple):
    node: Node

class Row(typing.TypedDict):
    node: Node

def logged(function: Later) -> Later:
    @functools.wraps(function)
    async def wrapper(node):
        await function(node)
    return wrapper

@logged
async def app(node: Node) -> Later:
    @node.service("echo")
    def echo(argument: Later) -> Later:
        return argument
    print(Seen(Pair(Row(node=node)["node"]).node).name())
    await node.request("echo", wait=True)

def never(demand: Demand) -> Later:
    return False

setting = {"peers": 3, "supply": 2, "threshold": 9, "mix": {never: 1}}
assert simulate(rounds=20, **setting).by_peer[0]["served"] == 0
for place in (simulate, run):
    result = place(app=app, seconds=1, start="even", **setting)
    assert result.app["logs"]["peer2"] == "peer2\\n" and not result.app["faults"], result.app
    assert result.trades and result.by_peer[0]["served"] == 0

class Later: ...
Demand = int
assert never.__annotations__ == {"demand": int, "return": Later}
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are deferred from Python 3.14")
def test_functions_with_deferred_annotations_are_apps_and_strategies(tmp_path):
    (script := tmp_path / "script.py").write_text(DEFERRED)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
