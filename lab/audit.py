"""Account for every token issued, from the members' wallets."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from scripnet.node.home import read_document
from scripnet.node.status import Status, read_status
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import BadInput

_READS = 6


@dataclass(frozen=True)
class Audit:
    """Counts of serials. Held, pending and lost add up to issued."""

    issued: int
    held: int
    pending: int
    duplicated: int
    lost: int

    @property
    def clean(self) -> bool:
        return not (self.duplicated or self.lost)

    def to_json(self) -> dict[str, int]:
        return asdict(self)


def audit(path: str | os.PathLike[str]) -> Audit:
    """Audit the homes of an issued network, whether or not its nodes are running."""
    charter, homes = Path(path, documents.CHARTER_FILE), Path(path, documents.HOMES)
    if not (charter.is_file() and homes.is_dir()):
        raise BadInput(f"{path} is not a network: name a folder that `scripnet issue` made")
    network = Network(read_document(charter, documents.CharterDocument).charter)
    folders = sorted(h for h in homes.iterdir() if h.is_dir() and not h.name.startswith("."))
    if not folders:
        raise BadInput(f"{homes} has no homes: an audit needs every member's")

    def read() -> list[Status]:
        statuses = [read_status(folder) for folder in folders]
        for folder, status in zip(folders, statuses, strict=True):
            if status.network != network.id.hex():
                raise BadInput(f"{folder} belongs to another network: move it out of {homes}")
        return statuses

    return audit_running(read)


def tally(statuses: Sequence[Status]) -> Audit:
    """Audit wallets that are at rest."""
    return audit_running(lambda: statuses)


def audit_running(read: Callable[[], Sequence[Status]]) -> Audit:
    """Audit wallets that `read` takes one after another, while tokens may move between them.

    A moving token can be seen twice or not at all, so it is at fault only if every reading says so.
    """
    statuses = read()
    issued, pending, duplicated, lost = _serials(statuses)
    for _ in range(_READS - 1):
        if not (duplicated or lost):
            break
        earlier, statuses = statuses, read()
        if statuses == earlier:
            break
        issued, pending, still_duplicated, still_lost = _serials(statuses)
        duplicated &= still_duplicated
        lost &= still_lost
    held = issued - pending - lost
    return Audit(*map(len, (issued, held, pending, duplicated, lost)))


def _serials(statuses: Sequence[Status]) -> tuple[set[int], set[int], set[int], set[int]]:
    """Those issued, pending, duplicated and lost."""
    granted = {serial for status in statuses for serial in status.granted}
    # Serials count up from 0, so a gap is the grant of a home that is missing.
    issued = set(range(max(granted, default=-1) + 1))
    holders = Counter(serial for status in statuses for serial, _ in status.held)
    spent: dict[int, int] = {}
    for status in statuses:
        for serial, hop in status.spent:
            spent[serial] = max(hop, spent.get(serial, -1))
    paying = {s for status in statuses for s, hop in status.paying if hop > spent.get(s, -1)}
    unheld = issued - holders.keys()
    duplicated = {s for s, count in holders.items() if count > 1 or s not in granted}
    return issued, unheld & paying, duplicated, unheld - paying
