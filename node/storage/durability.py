"""Makes what was written survive a power cut."""

import os
import sys
from contextlib import suppress

if sys.platform != "win32":
    import fcntl


def sync_file(descriptor: int) -> None:
    """On macOS a plain fsync stops at the drive's cache, so there the drive is asked to flush."""
    if sys.platform != "win32" and (full := getattr(fcntl, "F_FULLFSYNC", None)):
        with suppress(OSError):  # some file systems cannot, and a real failure comes again below
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)
