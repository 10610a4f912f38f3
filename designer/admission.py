"""Adds members to a network that exists.

Newcomers' files are staged beside a new register. Moving that register into place is the commit:
before it no signature has left the staging folder, and after it the next admission finishes the
moves. So a crash at any point neither skips a serial nor issues one twice.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scripnet.designer import disk
from scripnet.designer.desk import STAGING, Desk, at_desk
from scripnet.designer.members import Member, Taken, deliver, enrol, place, write
from scripnet.designer.renewal.repaying import correct
from scripnet.designer.roster import report
from scripnet.protocol import documents
from scripnet.protocol.allotments import allot
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.documents import Register, Registered
from scripnet.protocol.errors import BadInput, ScripnetError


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
    with at_desk(Path(path)) as desk:
        if desk.intent():
            raise ScripnetError(f"a renewal of {path} is unfinished: run `scripnet renew` first")
        try:
            return _admit(desk, members, progress)
        finally:
            desk.finish_admitting()


def _admit(
    desk: Desk, members: Sequence[Member], progress: Callable[[int, int], None] | None
) -> Admission:
    folder, network, register = desk.folder, desk.network, desk.register
    supply = desk.past[-1].supply if desk.past else network.charter.supply
    newcomers = _newcomers(folder, register, members)
    everyone, serial, admitted = list(register.members), register.issued, []
    peers = sum(not member.witness_only for member in everyone)
    withheld = len(correct(desk.past).withheld)  # they count in the supply
    staging = folder / STAGING
    staging.mkdir(0o700)
    draft = staging / documents.REGISTER_FILE
    write(draft, register)  # while it is there, all that is staged is void
    disk.sync(staging)
    for member in newcomers:
        # Rounding the total, not each share, keeps the supply within half a token of its target.
        tokens = max(0, round(supply * (peers := peers + 1)) - serial - withheld)
        card, seed = enrol(member)
        allotment = allot(network, desk.designers[-1], card, serial, tokens)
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
    return Admission(network.id.hex(), admitted, peers, serial)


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
            found.append(f"{member.name!r} cannot be a witness: only `renew` changes the pool")
        faults += [f"line {member.line}: {fault}" if member.line else fault for fault in found]
    if faults:
        raise BadInput(report("nobody was admitted", faults))
    return newcomers
