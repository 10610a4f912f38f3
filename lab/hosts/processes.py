"""Child processes and temporary folders that cannot outlive their parent."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NoReturn

HOST = "scripnet.lab.hosts.host"
GRACE = 5.0  # seconds for a child to stop by itself
NO_LOG = subprocess.DEVNULL

_RUN_MODULE = (
    "import json, runpy, sys; sys.path[:] = json.loads(sys.argv.pop(1)); "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)

# The script of a child process that removes the folder once its parent is gone, which it learns
# when its stdin closes. The parent's other children may write there for some seconds more, so it
# removes the folder several times.
_REMOVER = """
import shutil, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
sys.stdin.read()
for pause in (0, 0.5, 1.5, 3):
    time.sleep(pause)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


def module(name: str, *arguments: str) -> list[str]:
    """The command that runs a module in a child process with this process's import path.

    The path is passed as an argument. PYTHONPATH would work too, but any other Python that an app
    starts would inherit it.
    """
    return [sys.executable, "-P", "-c", _RUN_MODULE, json.dumps(_import_path()), name, *arguments]


def _import_path() -> list[str]:
    """This process's import path, with the script's folder and the working folder moved last.

    That keeps the user's files from shadowing a library.
    """
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    users = {str(Path(script).resolve().parent)} if script else set()
    with suppress(FileNotFoundError):  # the working folder may have been removed
        users.add(str(Path.cwd()))
    users -= {_full(entry) for entry in os.getenv("PYTHONPATH", "").split(os.pathsep) if entry}
    entries = [_full(entry) for entry in sys.path if isinstance(entry, str)]
    return sorted(entries, key=users.__contains__)


def _full(entry: str) -> str:
    """Make an entry of the import path absolute.

    One that is no existing path stays as it is, since an import hook may know it by its text.
    """
    with suppress(OSError):
        if Path(entry).exists():
            return str(Path(entry).absolute())
    return entry


def reaped(command: Sequence[str]) -> list[str]:
    """Wrap a command so that every process it starts ends with it. Windows gets it unchanged."""
    reaper = [sys.executable, "-I", "-S", str(Path(__file__).with_name("guardian.py"))]
    return [*reaper, *command] if hasattr(os, "killpg") else [*command]


@contextmanager
def child(
    command: Sequence[str],
    log: IO[bytes] | int | None = None,
    environment: Mapping[str, str] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a child, and end it when the block ends.

    It runs in its own session, so that Ctrl-C reaches only the parent, which then stops it cleanly.
    """
    process = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
    )
    assert process.stdin and process.stdout
    try:
        yield process
    finally:
        try:
            dismiss(process)
        finally:
            end(process)
            process.stdout.close()


def end(process: subprocess.Popen[bytes]) -> int:
    """Kill a child unless it is about to exit. Gives its exit code."""
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
        # If the child is a guardian, this makes it kill the command that it wraps, and
        # every process which that command started.
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE)
    finally:
        process.kill()
    return process.wait()


def dismiss(process: subprocess.Popen[bytes]) -> None:
    """Tell a child to stop, without waiting for it."""
    assert process.stdin
    with suppress(OSError):
        process.stdin.close()


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """In a child: move the parent's two pipes aside, where `print` and `input` cannot reach."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    return pipes


def exit_now(code: int) -> NoReturn:
    """Exit at once.

    An orderly exit would wait for an app's threads, and a lab has nothing to save.
    """
    with suppress(OSError, ValueError, RuntimeError):
        sys.stderr.flush()
    os._exit(code)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    folder = tempfile.TemporaryDirectory(prefix="scripnet-", ignore_cleanup_errors=True)
    with ExitStack() as stack, folder:
        command = [sys.executable, "-I", "-S", "-c", _REMOVER, folder.name]
        # Without NO_LOG the remover would hold this process's stderr open, and whoever reads that
        # would keep waiting for its end.
        stack.callback(stack.enter_context(child(command, NO_LOG)).kill)
        yield Path(folder.name)
