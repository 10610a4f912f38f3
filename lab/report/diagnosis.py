"""A diagnosis in words: why requests went unserved, what would help, and who held trade up."""

from collections.abc import Iterator

from scripnet.lab.measures.diagnosis import Bottleneck, Diagnosis, Lever, lever
from scripnet.lab.report.blocks import Block, Section, TextTable

_NAMED = 3

REMEDIES: dict[Lever, str] = {
    "demand": "More tokens and a higher threshold only put that off. Give the peers that ask "
    "something to sell, as by sharing what they fetch, and the others something to buy.",
    "room": "For servers that are full, a lower supply leaves room to earn. So does a higher "
    "threshold, if they will keep to it: `scripnet check` tells. Neither moves a server "
    "that declines below the threshold.",
    "supply": "A higher supply would leave fewer peers without a token, as long as it stays well "
    "below the threshold: `scripnet design` finds the balance.",
}


def causes(
    found: Diagnosis | None, no_token: int, refused: int, peers: int, full: str = "sat full"
) -> Iterator[Section]:
    """The sections for a demand in which so many requests lacked a token, or were refused."""
    if not (no_token or refused):
        return
    yield Section("Why requests went unserved, and what would help", _why(found, no_token, refused))
    if found is None:
        return
    for what, number, lost, named in (
        ("ran dry", found.dry_peers, "no token", found.ran_dry),
        (full, found.full_peers, "refused", found.sat_full),
    ):
        rows = [(p.name, f"{p.lost:,}", f"{p.asked:,}", f"{p.was_asked:,}") for p in named]
        yield Section(
            f"Who {what}: {number:,} of {peers:,} peers",
            [TextTable(("name", lost, "asked", "was asked"), rows)] if rows else [],
            half=bool(found.ran_dry and found.sat_full),
        )


def _why(found: Diagnosis | None, no_token: int, refused: int) -> list[Block]:
    dry = f"{no_token:,} lacked a token"
    full = f"{refused:,} found only servers that were full or unwilling"
    if found:
        dry += _among(found.ran_dry, found.dry_peers)
        full += _among(found.sat_full, found.full_peers)
    parts = [part for part, number in ((dry, no_token), (full, refused)) if number]
    said: list[Block] = [f"Of the requests, {', and '.join(parts)}."]
    if found:
        said.append(
            "A peer can go on buying only as often as it is asked to serve. So if demand goes on "
            f"like this, no supply serves more than about {found.bound_earned:.0%} of it for long."
        )
    return [*said, REMEDIES[lever(found, no_token, refused)]]


def _among(worst: list[Bottleneck], peers: int) -> str:
    names = ", ".join(peer.name for peer in worst[:_NAMED])
    if peers > _NAMED:
        names += f" and {peers - _NAMED:,} more"
    return f" ({names})" if names else ""
