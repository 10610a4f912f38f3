"""A temporary folder that is removed even if this process is killed."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from scripnet.lab.live import child_processes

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


@contextmanager
def scratch_folder() -> Iterator[Path]:
    folder = tempfile.TemporaryDirectory(prefix="scripnet-", ignore_cleanup_errors=True)
    with ExitStack() as stack, folder:
        command = [sys.executable, "-I", "-S", "-c", _REMOVER, folder.name]
        # Without NO_LOG the remover would hold this process's stderr open, and whoever reads that
        # would keep waiting for its end.
        stack.callback(
            stack.enter_context(child_processes.child(command, child_processes.NO_LOG)).kill
        )
        yield Path(folder.name)
