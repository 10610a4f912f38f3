"""The public `issue`: from a protocol and its members to a network on disk."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from scripnet.designer import assumptions, committees, issuance, options
from scripnet.designer.options import ProtocolOptions
from scripnet.protocol import documents, limits
from scripnet.protocol.errors import BadInput


@dataclass(frozen=True)
class Issued:
    """A new network."""

    network: str  # its id
    path: Path
    peers: int  # the members that trade
    tokens: int
    threshold: int
    bytes_per_token: int
    committee: int  # how many witnesses each token has
    witnesses: int  # the size of the pool that committees are drawn from
    cheats: float
    risk: float  # the chance that a committee holds more than `faulty` cheats
    quorum: int  # the votes that move a token
    faulty: int  # the cheats that a committee can bear
    witness_only: list[str]  # the names of the members that only witness
    uptime: float  # the share of the time that each witness is taken to be online
    movable: float  # the share of the time that a token then has a quorum
    advice: str | None  # if that is poor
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
    witnesses: int = 0,
    cheats: float = 0.1,
    uptime: float | None = None,
    bytes_per_token: int = limits.BYTES_PER_TOKEN,
    progress: Callable[[int, int], None] | None = None,
    **protocol: Unpack[ProtocolOptions],
) -> Issued:
    """Sign a new network into the folder `path`, as `scripnet issue` does.

    Give `ratio` and `beta` to have a protocol designed, or `supply` and `threshold` to name one.
    The other keywords of `design`, and `rho`, go here too. With ranges, `fallback`
    takes the supply of `hedge`. `progress` hears (members done, members).
    `witnesses` adds so many members that only witness, and are the whole pool. `uptime` changes
    only `movable` and `advice`: by default it is 0.99 for such a pool, and 0.5 for any other.
    """
    given = options.keywords(
        "issue", {"peers": peers, **protocol}, ["peers", *ProtocolOptions.__annotations__]
    )
    committees.require_share(cheats)
    if uptime is not None:
        committees.require_uptime(uptime)
    extra = issuance.witness_names(witnesses)
    size, listed = options.members(given.get("peers"), roster, encoding)
    if listed and listed.witnesses and extra:
        raise BadInput(f"--witnesses makes the whole pool, but {roster} marks witnesses: give one")
    if listed and listed.witnesses == [] and not extra:
        raise BadInput(
            f"{roster} marks nobody as a witness: write yes for some, or drop the column"
        )
    terms = options.protocol(size, given)
    names = [m.name for m in listed.members if not m.only] if listed else issuance.peer_names(size)
    only = extra or [m.name for m in (listed.members if listed else ()) if m.only]
    cards = {m.name: m.keys for m in listed.members if m.keys} if listed else {}
    network = issuance.issue(
        path,
        names,
        issuance.even_holdings(size, terms.tokens),
        terms.threshold,
        environment=terms.environment,
        rho=given.get("rho", options.RHO),
        committee=committee,
        progress=progress,
        cards=cards,
        witnesses=extra or (listed.witnesses if listed else None),
        only=only,
        bytes_per_token=bytes_per_token,
        sync=True,
    )
    if terms.design:
        assumptions.remember(Path(path), terms.design)
    if not network.faulty:
        options.warn("with fewer than four witnesses, tokens are safe only if none cheats.")
    dedicated = len(only) == len(network.witnesses)
    uptime = float(uptime or (committees.SERVER_UPTIME if dedicated else committees.PEER_UPTIME))
    movable = committees.at_least(network.quorum, network.charter.committee, uptime)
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
        risk=committees.committee_risk(network.charter.committee, cheats),
        quorum=network.quorum,
        faulty=network.faulty,
        witness_only=only,
        uptime=uptime,
        movable=movable,
        advice=committees.uptime_advice(movable, dedicated),
        homes={n: Path(path, documents.HOMES, n) for n in (*names, *only) if n not in cards},
    )
