"""The public `issue`: from a protocol and its members to a network on disk."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from scripnet.designer import issuing, options
from scripnet.designer.options import ProtocolOptions
from scripnet.designer.risk import committee_risk, require_share
from scripnet.protocol import documents, limits
from scripnet.protocol.errors import BadInput


@dataclass(frozen=True)
class Issued:
    """A new network."""

    network: str  # its id
    path: Path
    peers: int
    tokens: int
    threshold: int
    bytes_per_token: int
    committee: int  # how many witnesses each token has
    witnesses: int  # the size of the pool that committees are drawn from
    cheats: float
    risk: float  # the chance that a committee holds more than `faulty` cheats
    quorum: int  # the votes that move a token
    faulty: int  # the cheats that a committee can bear
    homes: dict[str, Path] = field(repr=False)
    """By name, for `Node`. A member that keeps its own key has a pass file instead."""

    def to_json(self) -> dict[str, Any]:
        """What `scripnet issue --json` prints."""
        report = {k: v for k, v in vars(self).items() if k not in ("quorum", "faulty", "homes")}
        return report | {"path": str(self.path)}


def issue(
    path: str | os.PathLike[str],
    *,
    peers: int | None = None,
    roster: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    committee: int | None = None,
    cheats: float = 0.1,
    bytes_per_token: int = limits.BYTES_PER_TOKEN,
    progress: Callable[[int, int], None] | None = None,
    **protocol: Unpack[ProtocolOptions],
) -> Issued:
    """Sign a new network into the folder `path`, as `scripnet issue` does.

    Give `ratio` and `beta` to have a protocol designed, or `supply` and `threshold` to name one.
    `rho`, `method`, `margin`, `spread` and `tries` are as in `design`. With ranges, `fallback`
    takes the supply of `hedge`. `progress` hears (members done, members).
    """
    given = options.keywords(
        "issue", {"peers": peers, **protocol}, ["peers", *ProtocolOptions.__annotations__]
    )
    require_share(cheats)
    size, listed = options.members(given.get("peers"), roster, encoding)
    if listed and listed.witnesses == []:
        raise BadInput(
            f"{roster} marks nobody as a witness: write yes for some, or drop the column"
        )
    terms = options.protocol(size, given)
    names = [member.name for member in listed.members] if listed else issuing.peer_names(size)
    cards = {m.name: m.keys for m in listed.members if m.keys} if listed else {}
    network = issuing.issue(
        path,
        names,
        issuing.even_holdings(size, terms.tokens),
        terms.threshold,
        environment=terms.environment,
        rho=given.get("rho", options.RHO),
        committee=committee,
        progress=progress,
        cards=cards,
        witnesses=listed.witnesses if listed else None,
        bytes_per_token=bytes_per_token,
        sync=True,
    )
    if not network.faulty:
        options.warn("with fewer than four witnesses, tokens are safe only if none cheats.")
    return Issued(
        network=network.id.hex(),
        path=Path(path),
        peers=size,
        tokens=terms.tokens,
        threshold=terms.threshold,
        bytes_per_token=bytes_per_token,
        committee=network.charter.committee,
        witnesses=len(network.witnesses),
        cheats=cheats,
        risk=committee_risk(network.charter.committee, cheats),
        quorum=network.quorum,
        faulty=network.faulty,
        homes={name: Path(path, documents.HOMES, name) for name in names if name not in cards},
    )
