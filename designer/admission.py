"""Adds members to a network that exists.

Newcomers' files are staged beside a new register. Moving that register into place is the commit:
before it no signature has left the staging folder, and after it the next admission finishes the
moves. So a crash at any point neither skips a serial nor issues one twice.
"""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import filelock

from scripnet.designer import disk
from scripnet.designer.members import Member, Taken, deliver, enrol, place, write
from scripnet.designer.roster import report
from scripnet.protocol import documents
from scripnet.protocol.allotments import allot
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import CharterDocument, D, KeyDocument, Register, Registered
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.keys import Identity

STAGING = ".admitting"
LOCK_WAIT = 60


@dataclass(frozen=True)
class Admitted:
    name: str
    id: str
    tokens: int
    path: str  # the pass file or home to hand over


@dataclass(frozen=True)
class Admission:
    network: str
    admitted: list[Admitted]
    peers: int
    tokens: int


def admit(
    path: str | os.PathLike[str],
    members: Sequence[Member],
    progress: Callable[[int, int], None] | None = None,
) -> Admission:
    """Admit all or none. A roster's line that repeats a member exactly is passed over."""
    folder = Path(path)
    if not (folder / documents.CHARTER_FILE).is_file():
        raise BadInput(f"{path} is not a network: name a folder that `scripnet issue` made")
    network = Network(_read(folder / documents.CHARTER_FILE, CharterDocument).charter)
    designer = Identity(_read(folder / documents.DESIGNER_FILE, KeyDocument).seed)
    if designer.key != network.charter.designer:
        raise ScripnetError(f"{folder / documents.DESIGNER_FILE} is not this network's key")
    try:
        with filelock.FileLock(folder / "lock", timeout=LOCK_WAIT, mode=0o600):
            _settle(folder)
            try:
                return _admit(folder, network, designer, members, progress)
            finally:
                _settle(folder)
    except filelock.Timeout:
        raise ScripnetError(f"another `scripnet admit` is at work in {path}; try later") from None


def _admit(
    folder: Path,
    network: Network,
    designer: Identity,
    members: Sequence[Member],
    progress: Callable[[int, int], None] | None,
) -> Admission:
    register = _read(folder / documents.REGISTER_FILE, Register)
    try:
        register.check(network)
    except Invalid as error:
        raise ScripnetError(f"cannot use {folder / documents.REGISTER_FILE}: {error}") from None
    newcomers = _newcomers(folder, register, members)
    everyone, serial, admitted = list(register.members), register.issued, []
    staging = folder / STAGING
    staging.mkdir(0o700)
    draft = staging / documents.REGISTER_FILE
    write(draft, register)  # while it is there, all that is staged is void
    disk.sync(staging)
    for member in newcomers:
        # Rounding the total, not each share, keeps the supply within half a token of its target.
        tokens = max(0, round(network.charter.supply * (len(everyone) + 1)) - serial)
        card, seed = enrol(member)
        allotment = allot(network, designer, card, serial, tokens)
        serial += tokens
        deliver(staging, network, allotment, seed)
        everyone.append(Registered(allotment, own_key=seed is None))
        target = place(folder, card.name, own_key=seed is None)
        admitted.append(Admitted(card.name, card.key.hex(), tokens, str(target)))
        if progress:
            progress(len(admitted), len(newcomers))
    write(draft, Register(tuple(everyone)))
    disk.sync_tree(staging)
    disk.sync(folder)
    draft.replace(folder / documents.REGISTER_FILE)
    disk.sync(folder)
    disk.sync(staging)
    return Admission(network.id.hex(), admitted, len(everyone), serial)


def _newcomers(folder: Path, register: Register, members: Sequence[Member]) -> list[Member]:
    taken, known = Taken(), set[tuple[str, PublicKeys | None]]()
    for entry in register.members:
        card = entry.allotment.member.card
        keys = PublicKeys(card.key, card.seal)
        taken.claim(Member(card.name, keys))
        known.add((card.name, keys if entry.own_key else None))
    newcomers = [m for m in members if not (m.line and (m.name, m.keys) in known)]
    faults = []
    for member in newcomers:
        found = taken.claim(member)
        target = place(folder, member.name, own_key=bool(member.keys))
        if not found and os.path.lexists(target):
            found.append(f"{target} is in the way")
        if member.witness:
            found.append(f"{member.name!r} cannot be a witness: the charter fixed the pool")
        faults += [f"line {member.line}: {fault}" if member.line else fault for fault in found]
    if faults:
        raise BadInput(report("nobody was admitted", faults))
    return newcomers


def _settle(folder: Path) -> None:
    """Finish an admission that was committed, or drop one that was not."""
    staging = folder / STAGING
    if not staging.exists():
        return
    void = (staging / documents.REGISTER_FILE).exists()
    for kind in (documents.HOMES, documents.PASSES):
        if not (staging / kind).exists():
            continue
        if not void:
            (folder / kind).mkdir(exist_ok=True)
            for entry in list((staging / kind).iterdir()):
                entry.rename(folder / kind / entry.name)
            disk.sync(folder / kind)
            disk.sync(folder)
        shutil.rmtree(staging / kind)
    disk.sync(staging)
    shutil.rmtree(staging)  # the void register goes last


def _read(path: Path, kind: type[D]) -> D:
    try:
        with path.open("rb") as file:
            return documents.read(file, kind)
    except OSError as error:
        raise ScripnetError(f"cannot read {path}: {error.strerror}") from None
    except Invalid as error:
        raise ScripnetError(f"cannot use {path}: {error}") from None
