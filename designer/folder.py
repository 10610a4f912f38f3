"""The designer's folder, which is locked for one command at a time and synced as it changes."""

import ctypes
import errno
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path

import filelock

from scripnet.designer.members import deliver, place, write
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import (
    CharterDocument,
    D,
    Document,
    Intent,
    KeyDocument,
    Register,
    Renewal,
    Seat,
)
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.invitations import FOUNDING_FILE, LaterGrant
from scripnet.protocol.keys import Identity
from scripnet.protocol.renewal import next_designer
from scripnet.protocol.tokens import Allotment

if sys.platform != "win32":
    import fcntl

FEW = 200  # with fewer paths, syncing each is faster than syncing the whole file system

LOCK_WAIT = 60
STAGING = ".admitting"


def sync_tree(top: Path) -> None:
    paths = [top]
    for path in top.rglob("*"):
        paths.append(path)
        if len(paths) == FEW and _sync_disk(top):
            return
    with ThreadPoolExecutor(16) as pool:  # concurrent syncs share one journal commit
        list(pool.map(partial(sync, flush=os.fsync), paths))
    sync(top)  # one flush of the drive's cache serves for all


def _flush(descriptor: int) -> None:
    """On macOS a plain fsync stops at the drive's cache, so there the drive is asked to flush."""
    if sys.platform != "win32" and (full := getattr(fcntl, "F_FULLFSYNC", None)):
        with suppress(OSError):  # some file systems cannot, and a real failure comes again below
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)


def sync(path: Path, flush: Callable[[int], None] = _flush) -> None:
    """Sync a file's content, or a folder's list of names."""
    if not path.is_dir():
        with path.open("rb+") as file:  # Windows syncs only what is open for writing
            flush(file.fileno())
        return
    try:
        handle = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        flush(handle)
    except OSError as error:
        # Some network drives cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)


def _sync_disk(folder: Path) -> bool:
    """Sync the folder's whole file system. False if there is no call for that, or it fails."""
    if sys.platform != "linux":
        return False
    handle = os.open(folder, os.O_RDONLY)
    try:
        return bool(ctypes.CDLL(None).syncfs(handle) == 0)
    finally:
        os.close(handle)


class DesignerFolder:
    """The current network and its register, with every past renewal and designer's key.

    A renewal counts once its file is written. Until `apply` has brought the charter and register
    files up to date, the network and register are read from that renewal.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.past: list[Renewal] = []
        while (file := self._renewal_file()).exists():
            self.past.append(read_document(file, Renewal))
        charter = read_document(folder / documents.CHARTER_FILE, CharterDocument).charter
        self._applied = not self.past or charter != self.past[-1].charter
        self.network = Network(charter if self._applied else self.past[-1].succession.charter)
        self.designers = [
            Identity(read_document(folder / documents.DESIGNER_FILE, KeyDocument).seed)
        ]
        for _ in self.past:
            self.designers.append(next_designer(self.designers[-1]))
        if self.designers[-1].key != self.network.charter.designer:
            raise ScripnetError(f"{folder / documents.DESIGNER_FILE} is not this network's key")
        self.finish_admitting()
        file = folder / documents.REGISTER_FILE
        self.register = read_document(file, Register) if self._applied else self.past[-1].register
        try:
            self.register.check(self.network)
        except Invalid as error:
            raise ScripnetError(f"cannot use {file}: {error}") from None

    @cached_property
    def founding(self) -> bytes:
        return Network(self.past[0].charter).id if self.past else self.network.id

    def deliver(
        self, staging: Path, allotment: Allotment, seed: bytes | None, only: bool = False
    ) -> None:
        """Write a member's pass or home. After a renewal, either also has the founding id."""
        deliver(staging, self.network, allotment, seed, only)
        if not self.past:
            return
        target = place(staging, allotment.member.card.name, own_key=seed is None)
        if seed:
            (target / FOUNDING_FILE).write_text(self.founding.hex() + "\n", "ascii")
        else:
            grant = self.network.charter, allotment.member, allotment.tokens(self.network), only
            write(target, LaterGrant(*grant, self.founding))

    def intent(self) -> Intent | None:
        """The intent of a renewal that has begun to close the network and is not finished."""
        file = self.folder / documents.RENEWING_FILE
        return read_document(file, Intent) if file.exists() else None

    def require_room(self, seats: Sequence[Seat]) -> None:
        for seat in seats:
            if seat.seed and os.path.lexists(home := place(self.folder, seat.card.name, False)):
                raise BadInput(f"{home} is in the way of a new member's home; nothing was closed")

    def begin(self, intent: Intent) -> None:
        replace_document(self.folder / documents.RENEWING_FILE, intent)

    def commit(self, renewal: Renewal) -> None:
        (self.folder / documents.RENEWALS).mkdir(exist_ok=True)
        sync(self.folder)
        replace_document(self._renewal_file(), renewal)
        self.past.append(renewal)
        self.network, self._applied = Network(renewal.succession.charter), False

    def amend(self, renewal: Renewal) -> None:
        """Store the last renewal in another form. Its successor must be the same."""
        assert renewal.succession == self.past[-1].succession
        replace_document(self.folder / documents.RENEWALS / str(len(self.past)), renewal)
        self.past[-1] = renewal

    def apply(self, intent: Intent) -> None:
        """Bring the folder's other files up to date with the last renewal.

        The charter is written last, since it marks the renewal as applied.
        """
        if self._applied:
            return
        renewal, draft = self.past[-1], self.folder / ".renewing"
        seeds = {seat.card.key: seat.seed for seat in intent.seats}
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(0o700)
        for member in renewal.register.members:
            seed = seeds[member.allotment.member.card.key]
            # Any other member has a home that the designer made earlier. It needs no files, since
            # its node moves that home to the successor.
            if seed or member.own_key:
                self.deliver(draft, member.allotment, seed, member.witness_only)
        sync_tree(draft)
        shutil.rmtree(self.folder / documents.PASSES, ignore_errors=True)
        self._move_in(draft)
        if intent.design:
            replace_document(self.folder / documents.DESIGN_FILE, intent.design)
        replace_document(self.folder / documents.REGISTER_FILE, renewal.register)
        replace_document(
            self.folder / documents.CHARTER_FILE, CharterDocument(self.network.charter)
        )
        self._applied = True

    def finish(self) -> None:
        shutil.rmtree(self.folder / ".renewing", ignore_errors=True)
        (self.folder / documents.HEARD_FILE).unlink(missing_ok=True)
        (self.folder / documents.RENEWING_FILE).unlink()
        sync(self.folder)

    def finish_admitting(self) -> None:
        """Finish an admission that was committed, or drop one that was not."""
        staging = self.folder / STAGING
        if staging.exists():
            if not (staging / documents.REGISTER_FILE).exists():
                self._move_in(staging)
            for kind in (documents.HOMES, documents.PASSES):
                shutil.rmtree(staging / kind, ignore_errors=True)
            sync(staging)
            # A draft register is removed last, since it marks the staged files as uncommitted. If
            # it went first and we crashed, the next command would move those files in.
            shutil.rmtree(staging)

    def _move_in(self, staging: Path) -> None:
        for kind in (documents.HOMES, documents.PASSES):
            if (staging / kind).exists():
                (self.folder / kind).mkdir(exist_ok=True)
                for entry in list((staging / kind).iterdir()):
                    if not (self.folder / kind / entry.name).exists():
                        entry.rename(self.folder / kind / entry.name)
                sync(self.folder / kind)
                sync(self.folder)

    def _renewal_file(self) -> Path:
        return self.folder / documents.RENEWALS / str(len(self.past) + 1)


def replace_document(file: Path, document: Document) -> None:
    write(draft := file.with_suffix(".new"), document)
    sync(draft)
    draft.replace(file)
    sync(file.parent)


@contextmanager
def locked_folder(folder: Path) -> Iterator[DesignerFolder]:
    if not (folder / documents.CHARTER_FILE).is_file():
        raise BadInput(f"{folder} is not a network: name a folder that `scripnet issue` made")
    lock = filelock.FileLock(folder / "lock", timeout=LOCK_WAIT, mode=0o600)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ScripnetError(
            f"another `scripnet admit` or `renew` is at work in {folder}; try later"
        ) from None
    try:
        yield DesignerFolder(folder)
    finally:
        lock.release()


def read_document(path: Path, kind: type[D]) -> D:
    try:
        with path.open("rb") as file:
            return documents.read(file, kind)
    except OSError as error:
        raise ScripnetError(f"cannot read {path}: {error.strerror}") from None
    except Invalid as error:
        raise ScripnetError(f"cannot use {path}: {error}") from None
