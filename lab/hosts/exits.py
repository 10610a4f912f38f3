"""What Python does for a program that exits: its `atexit` hooks run, and its files are written out.

A lab's processes never exit in the ordinary way, since that would wait for an app's threads.
"""

import atexit
import faulthandler
import gc
import io
import sys
from contextlib import suppress
from typing import Any

# These hold data back until they are closed, which Python does as it exits. Each may write to one
# that is listed after it.
_CLOSED = (
    "DbfilenameShelf",
    "Wave_write",
    "ZipFile",
    "GzipFile",
    "BZ2File",
    "LZMAFile",
    "ZstdFile",
)
_FLUSHED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)


def finish() -> None:
    """Run every exit hook of this process, and write out its files."""
    if util := sys.modules.get("multiprocessing.util"):
        # This hook would wait for the app's processes, which the lab is about to end.
        atexit.unregister(util._exit_function)
    atexit._run_exitfuncs()
    write_out_files()


def write_out_files(closing: tuple[str, ...] = _CLOSED) -> None:
    """Flush every open file, and close those of the classes that `closing` names."""
    gc.unfreeze()  # frozen objects are not listed
    objects = gc.get_objects()
    kinds = set(map(type, objects))
    kinds = {kind for kind in kinds if issubclass(kind, _FLUSHED) or kind.__name__ in closing}
    files = [each for each in objects if type(each) in kinds]
    plain = [file for file in files if isinstance(file, _FLUSHED)]
    for file in plain:
        _call(file, "flush")
    for name in closing:
        for file in files:
            if type(file).__name__ == name:
                _call(file, "close")
    for file in plain:
        _call(file, "flush")


def _call(file: Any, method: str) -> None:
    try:
        getattr(file, method)()
    except ValueError:
        pass  # it is closed already
    except Exception as error:
        with suppress(OSError, ValueError):
            print(f"Could not write out {file!r}: {error}", file=sys.stderr)


def limit_hooks(seconds: float) -> None:
    """For a process that does exit in the ordinary way, once its app has ended.

    If the hooks that the app has registered take longer, their stack is shown and it exits with 1.
    """
    atexit.register(write_out_files, closing=())
    atexit.register(faulthandler.dump_traceback_later, seconds, exit=True, file=2)  # it runs first
