"""What issuing and admitting do for each member: check its name, make its key, write its files."""

import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from scripnet.protocol import documents
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.charter import Card, Network
from scripnet.protocol.documents import Document, Grant, KeyDocument
from scripnet.protocol.errors import BadInput
from scripnet.protocol.keys import Identity
from scripnet.protocol.names import folded, name_fault
from scripnet.protocol.tokens import Allotment


class NewMember(NamedTuple):
    name: str
    keys: PublicKeys | None = None  # without them the designer makes the key
    witness: bool = False
    line: int | None = None  # its line in the roster, if it came from one
    only: bool = False  # it witnesses, and does not trade


class Taken:
    """The names and keys in use, and who has each."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._keys: dict[bytes, str] = {}

    def claim(self, member: NewMember) -> list[str]:
        """Record the member's name and key as taken, and return any faults found with them."""
        faults, name = [], member.name
        who = f"{name!r} on line {member.line}" if member.line else f"the member {name!r}"
        if fault := name_fault(name) or _locale_fault(name):
            faults.append(f"{name[:80]!r} cannot be a member's name: {fault}")
        elif other := self._names.get(folded(name)):
            faults.append(f"the name {name!r} is taken by {other}")
        else:
            self._names[folded(name)] = who
        if member.keys and (other := self._keys.get(member.keys.key)):
            faults.append(f"the card of {name!r} is also that of {other}")
        elif member.keys:
            self._keys[member.keys.key] = who
        return faults

    def require(self, member: NewMember) -> None:
        if faults := self.claim(member):
            raise BadInput("; ".join(faults))


def _locale_fault(name: str) -> str | None:
    try:
        os.fsencode(name)
    except UnicodeError:
        return "this locale cannot spell it in a file's name; set PYTHONUTF8=1"
    return None


def new_seed() -> bytes:
    return secrets.token_bytes(32)


def enrol(member: NewMember, new_seed: Callable[[], bytes] = new_seed) -> tuple[Card, bytes | None]:
    """The member's card, and its seed if the designer had to make one."""
    if member.keys:
        return Card(member.name, *member.keys), None
    identity = Identity(seed := new_seed())
    return Card(member.name, identity.key, identity.seal), seed


def register_order(holdings: Sequence[int], only: Sequence[bool]) -> list[int]:
    """The order of the members in a register, as indexes.

    Those that only witness come first, then one that has tokens, and then the rest.

    Every later allotment then starts above serial 0, even an empty one. So an empty allotment that
    starts at 0 marks a member that only witnesses. A member that joins by the network's id has no
    pass file to state its role, and learns it from this mark, which the designer has signed.
    """
    holder = next(at for at, holding in enumerate(holdings) if holding)
    return sorted(range(len(holdings)), key=lambda at: (not only[at], at != holder))


def place(folder: Path, name: str, own_key: bool) -> Path:
    """The path of what a member is given: a pass file if it has its own key, or else a home."""
    if own_key:
        return folder / documents.PASSES / f"{name}.pass"
    return folder / documents.HOMES / name


def deliver(
    folder: Path, network: Network, allotment: Allotment, seed: bytes | None, only: bool = False
) -> None:
    grant = Grant(network.charter, allotment.member, allotment.tokens(network), only)
    target = place(folder, allotment.member.card.name, own_key=seed is None)
    target.parent.mkdir(exist_ok=True)
    if seed is None:
        write(target, grant)
        return
    target.mkdir(0o700)
    (target / documents.UNUSED_FILE).touch(0o600)
    write(target / documents.KEY_FILE, KeyDocument(seed=seed))
    write(target / documents.PASS_FILE, grant)


def write(path: Path, document: Document) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(documents.dump(document))
