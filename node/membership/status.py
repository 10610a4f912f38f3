"""What a home holds, read without opening it as a node."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

from scripnet.node.discovery.quorum import QuorumHealth, attendance
from scripnet.node.files.fetch import unfinished
from scripnet.node.files.share import resale
from scripnet.node.running_peer import why_dropped
from scripnet.node.storage.home import Home, WitnessesSeen
from scripnet.node.storage.serving import Rule, running_rule
from scripnet.node.witness.recovery import Doubts
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import Invalid
from scripnet.protocol.tokens import check_token


@dataclass(frozen=True)
class Status:
    name: str
    id: str
    network: str
    threshold: int
    witness: bool
    granted: list[int]  # serials
    held: list[tuple[int, int]]  # this and the next two are lists of (serial, hop)
    paying: list[tuple[int, int]]
    spent: list[tuple[int, int]]
    uncollected: int
    results: list[tuple[str, str]]  # (purchase id, service) of each that is uncollected
    # The witnesses whose answers this member still needs, if it is a restored witness. Until then
    # it holds back its vote on tokens for which too many of them sit on the committee.
    awaited: list[str]
    # How many tokens this witness may have voted on and forgotten. None if the member is no
    # witness, or never lost its wallet.
    doubtful: int | None
    # The designer has closed the network, and this member has not moved to a successor.
    closed: bool = False
    # None unless it is known which witnesses are online.
    attendance: QuorumHealth | None = None
    dropped: str | None = None  # why the successor has no place for this member
    downloads: tuple[unfinished.Unfinished, ...] = ()
    reshared: tuple[resale.Resold, ...] = ()
    founding: str = ""  # the id to join with
    witness_only: bool = False
    running_rule: Rule | None = None  # that of a running node which departs from the charter

    @property
    def rule(self) -> Rule:
        return self.running_rule or Rule(self.threshold)

    def to_json(self) -> dict[str, object]:
        return {
            "name": self.name,
            "id": self.id,
            "network": self.network,
            "founding": self.founding,
            "holding": len(self.held),
            "threshold": self.rule.threshold,
            "charter_threshold": self.threshold,
            "own_strategy": self.rule.own_strategy,
            "serving": self.rule.serves(len(self.held)) and not (self.closed or self.witness_only),
            "witness": self.witness,
            "pending": len(self.paying),
            "uncollected": self.uncollected,
            "results": [{"id": key, "service": service} for key, service in self.results],
            "downloads": [
                {name: value for name, value in asdict(download).items() if name != "key"}
                for download in self.downloads
            ],
            "reshared": [
                {"id": it.id.hex(), "name": it.name, "path": str(it.path)} for it in self.reshared
            ],
            "awaited": self.awaited,
            "doubtful": self.doubtful,
            "closed": self.closed,
            "dropped": self.dropped,
            "attendance": self.attendance and self.attendance.to_json(),
        }


def read_status(
    path: str | os.PathLike[str], ask: Callable[[Network], set[bytes]] | None = None
) -> Status:
    """Read a home's status.

    `ask` gives the witnesses that are online. Without it they are read from the file that the
    home's node keeps while it runs.
    """
    found = _read_wallet(home := Home(path))
    online = ask(home.network) if ask else WitnessesSeen(home.path).read(home.network.id)
    if online is None:
        return found
    return replace(found, attendance=attendance(home.network, online, dict(found.held)))


def _read_wallet(home: Home) -> Status:
    with home.peek() as wallet:
        held = []
        for token in wallet.tokens.values():
            try:
                check_token(home.network, token)
            except Invalid:
                continue
            if token.owner == home.card.key:
                held.append((token.serial, token.hop))
        purchases = [purchase for _, purchase in wallet.purchases.items()]
        paying = [p.transfer for p in wallet.current_purchases() if not p.finished]
        paying += [entry.token.transfer for _, entry in wallet.votes.items() if entry.owed]
        results = [(p.id.hex(), p.service) for p in purchases if p.offer and p.finished]
        doubts = Doubts(wallet, home.network, home.card.key)
        return Status(
            name=home.card.name,
            id=home.card.key.hex(),
            network=home.network.id.hex(),
            threshold=home.network.charter.threshold,
            witness=home.card.key in home.network.witnesses,
            granted=[token.serial for token in home.grant.tokens],
            held=held,
            paying=[(transfer.serial, transfer.hop) for transfer in paying],
            spent=list(wallet.spent.items()),
            uncollected=len(results),
            results=results,
            awaited=doubts.awaited(doubts.unheard() or set()),
            doubtful=doubts.doubtful(),
            closed=wallet.closed,
            downloads=tuple(unfinished.listed(home.path)),
            reshared=tuple(resale.listed(home.path)),
            dropped=why_dropped(wallet),
            founding=home.founding(wallet).hex(),
            witness_only=home.grant.witness_only,
            running_rule=running_rule(home.path),
        )
