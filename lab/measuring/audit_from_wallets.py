"""Account for every token issued, from the members' wallets."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from scripnet.node.membership.home_status import Status, read_status
from scripnet.node.membership.network_folder import read_network, read_register, read_renewals
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import BadInput

_READS = 6


@dataclass(frozen=True)
class Audit:
    """Counts of serials. Held, pending, lost and unaccounted add up to issued."""

    issued: int
    held: int
    pending: int
    duplicated: int
    lost: int
    # Tokens found in no wallet. They are counted here, and not as lost, when the audit could not
    # read the wallet of some member that holds its own key.
    unaccounted: int = 0
    unseen: tuple[str, ...] = ()  # the members whose wallets were not read

    @property
    def clean(self) -> bool:
        return not (self.duplicated or self.lost)

    def to_json(self) -> dict[str, object]:
        report = asdict(self)
        if not self.unseen:
            del report["unaccounted"], report["unseen"]
        return report


def audit(path: str | os.PathLike[str], extra: Iterable[str | os.PathLike[str]] = ()) -> Audit:
    """Audit a network's homes, and `extra` ones kept elsewhere. Their nodes may be running."""
    network, homes = read_network(path), Path(path, documents.HOMES)
    register = read_register(path, network)
    inside = sorted(h for h in homes.glob("*") if h.is_dir() and not h.name.startswith("."))
    folders = list({home.resolve(): home for home in (*inside, *map(Path, extra))}.values())
    seen: set[str] = set()
    earlier = {Network(renewal.charter).id.hex() for renewal in read_renewals(path)}
    allotments = {m.allotment.member.card.key.hex(): m.allotment for m in register.members}

    def read() -> list[Status]:
        statuses = []
        for folder in folders:
            status = read_status(folder)
            if status.network in earlier and (allotment := allotments.get(status.id)):
                serials = range(allotment.first, allotment.first + len(allotment.mints))
                # This home has not yet followed the renewal. It gets these tokens when its node
                # next starts, so they count as held.
                held = [(serial, 0) for serial in serials]
                status = replace(status, granted=[*serials], held=held, paying=[], spent=[])
            elif status.network in earlier:
                continue  # it has left, or has a new key
            elif status.network != network.id.hex():
                raise BadInput(f"{folder} belongs to another network: leave it out")
            seen.add(status.id)
            statuses.append(status)
        return statuses

    found = audit_running(read, register.issued)
    unseen = [m for m in register.members if m.allotment.member.card.key.hex() not in seen]
    found = replace(found, unseen=tuple(m.allotment.member.card.name for m in unseen))
    if any(member.own_key for member in unseen):
        return replace(found, lost=0, unaccounted=found.lost)
    return found


def audit_running(read: Callable[[], Sequence[Status]], tokens: int | None = None) -> Audit:
    """Audit wallets that `read` takes one after another, while tokens may move between them.

    A moving token can be seen twice or not at all, so a token counts as duplicated or lost only if
    every reading says so. `tokens` is how many were issued; by default the wallets' grants tell.
    """
    statuses = read()
    issued, pending, duplicated, lost = _serials(statuses, tokens)
    for _ in range(_READS - 1):
        if not (duplicated or lost):
            break
        earlier, statuses = statuses, read()
        if statuses == earlier:
            break
        issued, pending, still_duplicated, still_lost = _serials(statuses, tokens)
        duplicated &= still_duplicated
        lost &= still_lost
    held = issued - pending - lost
    return Audit(len(issued), len(held), len(pending), len(duplicated), len(lost))


def _serials(
    statuses: Sequence[Status], tokens: int | None
) -> tuple[set[int], set[int], set[int], set[int]]:
    """The serial numbers that are issued, pending, duplicated and lost."""
    granted = {serial for status in statuses for serial in status.granted}
    if tokens is not None:
        granted = set(range(tokens))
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
