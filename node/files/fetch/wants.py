"""What `get` was asked for and has yet to save: a record for each name, in `HOME/wanted/`.

Only the holder of the home's lock writes there. A record never says what was paid, which the wallet
and the downloads know, so one that is out of date cannot make a piece be bought twice.
"""

import asyncio
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import filelock
import msgspec

from scripnet.node.durability import write_atomically
from scripnet.node.tasks import log
from scripnet.protocol.encoding import sha256

FOLDER = "wanted"
_WAITS, _LOCK = "waits", "waits.lock"
SAVE = 0.5  # seconds for which changes are gathered before they are written
PACE = 2000  # names and files a second, beyond which those writes become rarer

# What is lacking, in a word, and the cause in a sentence. The word is None while all goes well.
Wait = tuple[str | None, str]


class Terms(msgspec.Struct, frozen=True):
    """How to fetch. Names with the same terms can be bought in one fetch."""

    into: bytes
    direct: bool = False
    reshare: bool = False
    umask: int | None = None


class Want(msgspec.Struct, eq=False):
    name: str  # as it was asked for
    terms: Terms
    queued: bool = False
    # The sizes of the files still to save, each under its `label`. They are fixed when the name is
    # first found, so that it cannot come to mean anything else. None until then.
    lacking: dict[str, int] | None = None
    priced: bool = False  # whether the user has been told its price

    @property
    def key(self) -> str:
        return sha256(self.terms.into + b"\0" + self.name.encode()).hex()


def label(content: str, path: str) -> str:
    return f"{content} {path}"


def unlabel(label: str) -> tuple[str, str]:
    content, _, path = label.partition(" ")
    return content, path


def write(home: Path, want: Want) -> None:
    """A record that is queued also outlasts a power cut."""
    (home / FOLDER).mkdir(0o700, exist_ok=True)
    data = msgspec.msgpack.encode(want)
    write_atomically(home / FOLDER / want.key, sha256(data) + data, sync=want.queued)


def delete(home: Path, key: str) -> None:
    (home / FOLDER / key).unlink(missing_ok=True)


def read(home: Path) -> dict[str, Want | None]:
    """The records by key, in order of name. A damaged one is None."""
    found: dict[str, Want | None] = {}
    for file in (home / FOLDER).glob("*"):
        if re.fullmatch("[0-9a-f]{64}", file.name):
            try:
                data = file.read_bytes()
                want = msgspec.msgpack.decode(data[32:], type=Want)
                sound = sha256(data[32:]) == data[:32] and want.key == file.name
                found[file.name] = want if sound else None
            except FileNotFoundError:  # it was saved just now
                continue
            except (OSError, msgspec.DecodeError, UnicodeError):
                found[file.name] = None
    return dict(sorted(found.items(), key=lambda it: (it[1].name if it[1] else "", it[0])))


def waits(home: Path) -> dict[str, Wait]:
    """By key, the names that a node is working on now. A node that was killed holds no lock."""
    folder = home / FOLDER
    with suppress(OSError, msgspec.DecodeError):
        found = msgspec.msgpack.decode((folder / _WAITS).read_bytes(), type=dict[str, Wait])
        try:
            with filelock.FileLock(folder / _LOCK, mode=0o600).acquire(blocking=False):
                pass
        except filelock.Timeout:
            return found
    return {}


class Wants:
    """The records of a home whose lock is held."""

    def __init__(self, home: Path) -> None:
        self.by_key = {key: want for key, want in read(home).items() if want}
        self._home, self._folder = home, home / FOLDER
        self._closed = False
        self._waits: dict[str, Wait] = {}
        self._unsaved: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._lock: filelock.BaseFileLock | None = None

    def keep(self, wants: Iterable[Want]) -> None:
        for want in wants:
            write(self._home, want)
            self.by_key[want.key] = want

    def forget(self, keys: Sequence[str]) -> None:
        for key in keys:
            delete(self._home, key)
            self.by_key.pop(key, None)
            self._waits.pop(key, None)

    def reload(self, keys: Iterable[str]) -> None:
        """Take in that these records were changed on disk."""
        found = read(self._home)
        for key in keys:
            self.by_key.pop(key, None)
            if want := found.get(key):
                self.by_key[key] = want

    def changed(self, key: str) -> None:
        self._unsaved.add(key)
        self._save_soon()

    def note(self, keys: Iterable[str], wait: Wait | None) -> None:
        """Tell `status` what these names wait for, or with None that nobody works on them."""
        for key in keys:
            if self._waits.get(key) != wait:
                self._waits.pop(key, None)
                if wait and key in self.by_key:
                    self._waits[key] = wait
                self._save_soon()

    def close(self) -> None:
        self.save()
        self._closed = True
        if self._lock:
            self._lock.release(force=True)

    def _save_soon(self) -> None:
        if not (self._timer or self._closed):
            size = sum(1 + len(want.lacking or ()) for want in self.by_key.values())
            self._timer = asyncio.get_running_loop().call_later(SAVE + size / PACE, self.save)

    def save(self) -> None:
        """Write the changes that have been gathered."""
        if not self._timer:
            return
        self._timer.cancel()
        unsaved, self._unsaved, self._timer = self._unsaved, set(), None
        try:
            self.keep([self.by_key[key] for key in unsaved if key in self.by_key])
            self._folder.mkdir(0o700, exist_ok=True)
            write_atomically(self._folder / _WAITS, msgspec.msgpack.encode(self._waits), sync=False)
            self._lock = self._lock or filelock.FileLock(
                self._folder / _LOCK, mode=0o600, thread_local=False
            )
            if not self._lock.is_locked:
                self._lock.acquire(timeout=1)  # `status` holds it for a moment
        except OSError as error:
            log.warning("cannot note what is wanted in %s: %s", self._folder, error)
