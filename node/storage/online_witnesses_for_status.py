"""The witnesses that a running node sees, left in its home for `status` to read."""

import os
import time
from contextlib import suppress
from pathlib import Path

from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid

FILE = "witnesses"
# A file that is older than this many seconds is taken to be left by a node that was killed. We go
# by its age because testing the home's lock would hold the lock for a moment, which could keep a
# node from starting.
FRESH = 30.0


class WitnessesSeen:
    """The file is only a hint, so it is never synced, and a failure to write it is ignored."""

    def __init__(self, home: Path) -> None:
        self._file = home / FILE
        self._written: tuple[bytes, set[bytes]] | None = None

    def keep(self, network: bytes, online: set[bytes] | None) -> None:
        if online is None:
            self.remove()
            return
        written, self._written = self._written, None
        with suppress(OSError):
            if written == (network, online):
                os.utime(self._file)
            else:
                self._file.touch(0o600)
                self._file.write_bytes(encode((network, sorted(online))))
            self._written = network, online

    def remove(self) -> None:
        self._written = None
        with suppress(OSError):
            self._file.unlink()

    def read(self, network: bytes) -> set[bytes] | None:
        with suppress(OSError, Invalid):
            if abs(time.time() - self._file.stat().st_mtime) < FRESH:
                seen_in, online = decode(self._file.read_bytes(), tuple[bytes, list[bytes]])
                return set(online) if seen_in == network else None
        return None
