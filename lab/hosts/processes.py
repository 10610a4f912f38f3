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
FORKS = sys.platform == "linux"  # Windows cannot fork, and on macOS the system's libraries may not

_RUN_MODULE = (
    "import json, runpy, sys; sys.path[:] = json.loads(sys.argv.pop(1)); "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)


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


def guarded(command: Sequence[str] = (), folder: str = "") -> list[str]:
    """The command that runs another under a guardian, so that all that it starts ends with it.

    With a `folder` it runs there and is killed when dismissed, and the folder is then removed.
    """
    if not folder and not hasattr(os, "killpg"):  # on Windows a guardian would have nothing to do
        return [*command]
    guardian = str(Path(__file__).with_name("guardian.py"))
    return [sys.executable, "-I", "-S", guardian, folder, *command]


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


def exit_now(code: int) -> NoReturn:
    """Exit at once.

    An orderly exit would wait for an app's threads, and a lab has nothing to save.
    """
    with suppress(OSError, ValueError, RuntimeError):
        sys.stderr.flush()
    os._exit(code)


def temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="scripnet-", ignore_cleanup_errors=True)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder that is removed when the block ends, or by a guardian if this process is killed."""
    with ExitStack() as stack, temporary_folder() as folder:
        # If the guardian held this process's stderr open, whoever reads that would keep waiting for
        # its end.
        guardian = stack.enter_context(child(guarded(folder=folder), subprocess.DEVNULL))
        stack.callback(guardian.kill)
        yield Path(folder)
