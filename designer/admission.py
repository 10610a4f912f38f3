"""Adds members to a network that exists.

The newcomers' files are first written to a staging folder, with a draft of the new register. Moving
that draft into place commits the admission. Before that, no signature has left the staging folder,
and after it, the next command to open the designer's folder finishes moving the files. So a crash
at any point neither skips a serial number nor issues one twice.
"""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scripnet.designer.folder import STAGING, DesignerFolder, locked_folder, sync, sync_tree
from scripnet.designer.members import NewMember, Taken, enrol, place, write
from scripnet.designer.model.environment import MAX_THRESHOLD, require_whole
from scripnet.designer.renewal.corrections import Awards
from scripnet.designer.roster import report
from scripnet.protocol import documents
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.documents import Register, Registered
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.tokens import allot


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
    founding: str  # the id to join with


def admit(
    path: str | os.PathLike[str],
    members: Sequence[NewMember],
    progress: Callable[[int, int], None] | None = None,
    grant: int | None = None,
) -> Admission:
    """Admit all or none. A roster's line that repeats a member exactly is passed over.

    Each newcomer gets `grant` tokens, or by default what keeps the supply at its target.
    """
    with locked_folder(Path(path)) as designer_folder:
        if designer_folder.intent():
            raise ScripnetError(f"a renewal of {path} is unfinished: run `scripnet renew` first")
        try:
            return _admit(designer_folder, members, progress, grant)
        finally:
            designer_folder.finish_admitting()


def _admit(
    designer_folder: DesignerFolder,
    members: Sequence[NewMember],
    progress: Callable[[int, int], None] | None,
    grant: int | None,
) -> Admission:
    folder, network = designer_folder.folder, designer_folder.network
    register = designer_folder.register
    supply = designer_folder.past[-1].supply if designer_folder.past else network.charter.supply
    if grant is not None:
        require_whole("a newcomer's tokens", grant, 0, MAX_THRESHOLD)
    newcomers = _newcomers(folder, register, members)
    everyone, serial, admitted = list(register.members), register.issued, []
    peers = sum(not member.witness_only for member in everyone)
    withheld = Awards(designer_folder.past).corrected().withheld.total()  # part of the supply
    staging = folder / STAGING
    staging.mkdir(0o700)
    draft = staging / documents.REGISTER_FILE
    write(draft, register)  # while this draft exists, the staged files count as uncommitted
    sync(staging)
    for member in newcomers:
        # Rounding the total, not each share, keeps the supply within half a token of its target.
        # A newcomer does not get what earlier ones went without.
        lacking = round(supply * (peers := peers + 1)) - serial - withheld
        tokens = min(max(0, lacking), math.ceil(supply)) if grant is None else grant
        card, seed = enrol(member)
        allotment = allot(network, designer_folder.designers[-1], card, serial, tokens)
        serial += tokens
        designer_folder.deliver(staging, allotment, seed)
        everyone.append(Registered(allotment, own_key=seed is None))
        target = place(folder, card.name, own_key=seed is None)
        admitted.append(Admitted(card.name, card.key.hex(), tokens, str(target)))
        if progress:
            progress(len(admitted), len(newcomers))
    write(draft, Register(tuple(everyone)))
    sync_tree(staging)
    sync(folder)
    draft.replace(folder / documents.REGISTER_FILE)
    sync(folder)
    sync(staging)
    return Admission(network.id.hex(), admitted, peers, serial, designer_folder.founding.hex())


def _newcomers(folder: Path, register: Register, members: Sequence[NewMember]) -> list[NewMember]:
    taken, known = Taken(), set[tuple[str, PublicKeys | None]]()
    for entry in register.members:
        card = entry.allotment.member.card
        keys = PublicKeys(card.key, card.seal)
        taken.claim(NewMember(card.name, keys))
        known.add((card.name, keys if entry.own_key else None))
    newcomers = [m for m in members if not (m.line and (m.name, m.keys) in known)]
    faults = []
    for member in newcomers:
        found = taken.claim(member)
        target = place(folder, member.name, own_key=bool(member.keys))
        if not found and os.path.lexists(target):
            found.append(
                f"{target} is in the way. If it is the home of a member that was dropped, "
                "admit the card that `scripnet keygen` prints for it"
            )
        if member.witness:
            found.append(f"{member.name!r} cannot be a witness: only `renew` changes the pool")
        faults += [f"line {member.line}: {fault}" if member.line else fault for fault in found]
    if faults:
        raise BadInput(report("nobody was admitted", faults))
    return newcomers
