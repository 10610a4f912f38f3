"""However a lab ends, its processes, its app's processes and its temporary files end with it."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from kit.networks import until
from scripnet.lab.hosts import processes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux adopts orphans")

APP = """
import asyncio, contextlib, os, pathlib, subprocess, tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.shared_memory import SharedMemory

async def main(node):
    node.service("echo")(lambda argument: argument)
    tempfile.mkdtemp()
    memory, pool = SharedMemory(create=True, size=8), ProcessPoolExecutor(1)
    pool.submit(os.getpid).result()
    subprocess.Popen(["sleep", "100"], start_new_session=True)
    pathlib.Path(__file__).with_name(f"{node.name}.began").write_text(memory.name)
    while True:
        await asyncio.sleep(0.2)
        with contextlib.suppress(Exception):
            await node.request("echo", b"")
"""
STUBBORN = "(trap '' TERM; setsid sleep 100 & echo $!; sleep 100 & echo $!) & wait; "
# The guardian ignores `sitecustomize`, so this takes from it what Windows lacks.
WITHOUT_POSIX = (
    "import os, runpy, signal, sys; del os.killpg, os.wait, signal.SIGHUP, signal.SIGKILL; "
    "sys.platform = 'other'; del sys.argv[0]; runpy.run_path(sys.argv[0], run_name='__main__')"
)


def running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize("ending", [None, "SIGINT", "SIGHUP", "SIGKILL"])
async def test_a_lab_leaves_nothing_behind(tmp_path, ending):
    (tmp_path / "app.py").write_text(APP)
    (temporary := tmp_path / "tmp").mkdir()
    command = [sys.executable, "-m", "scripnet.cli", "lab", "--app", tmp_path / "app.py"]
    command += ["--peers=2", "--supply=1", "--threshold=3", f"--seconds={100 if ending else 3}"]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(temporary)}) as lab:
        try:
            await until(lambda: sum(bool(f.read_text()) for f in tmp_path.glob("*.began")) == 2)
            family = psutil.Process(lab.pid).children(recursive=True)
            assert [each.name() for each in family].count("sleep") == 2
            if ending:
                lab.send_signal(signal.Signals[ending])
            assert lab.wait(60) == 0 or ending
        finally:
            lab.kill()
    await until(lambda: not any(running(each.pid) for each in family))
    assert not list(temporary.iterdir())
    assert not any(Path("/dev/shm", f.read_text()).exists() for f in tmp_path.glob("*.began"))


@pytest.mark.parametrize(("last", "code"), [("exit 7", 7), ("kill -9 $$", -9), ("sleep 100", -9)])
def test_what_a_host_started_ends_whether_it_exits_dies_or_hangs(last, code):
    with processes.child(processes.guarded(["sh", "-c", STUBBORN + last])) as host:
        started = [int(host.stdout.readline()) for _ in range(2)]
        if last.startswith("sleep"):
            host.terminate()
        assert host.wait(30) == code
        assert not any(map(running, started))


@pytest.mark.parametrize("posix", [True, False])
def test_a_dismissed_guardian_kills_its_command_and_removes_its_folder(tmp_path, posix):
    (folder := tmp_path / "scratch").mkdir()
    command = processes.guarded(["sh", "-c", "touch made; echo $$; exec sleep 100"], str(folder))
    if not posix:
        command[3:3] = ["-c", WITHOUT_POSIX]
    with processes.child(command) as guardian:
        pid = int(guardian.stdout.readline())
        assert (folder / "made").exists()
        processes.dismiss(guardian)
        assert guardian.wait(30) == -9
        assert not running(pid) and not folder.exists()
