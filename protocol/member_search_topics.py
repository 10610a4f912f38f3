"""Topics for finding members without hearing from all of them.

Each member's key puts it in one of 1,024 cells, and each cell in one of 32 districts. A seeker
calls one cell, and its district or everyone only if too few answer.
"""

from scripnet.protocol.encoding import sha256, statement
from scripnet.protocol.topics import Topics

WIDTH = 32
DEPTH = 2

Area = tuple[int, ...]  # everyone, a district or a cell, by its length


def cell_of(key: bytes) -> Area:
    return tuple(byte % WIDTH for byte in key[:DEPTH])


class Subject:
    """The topics for one search.

    `kind` is "service" for a service's providers, "name" for the member with a name, "members" for
    all members, or "frauds" for proofs of fraud.
    """

    def __init__(self, network: bytes, kind: str, text: str = "") -> None:
        self.kind, self.text = kind, text
        self.depth = DEPTH if kind == "service" else 0  # only a service can have many answers
        self._root = Topics(network).root
        self._level = sha256(statement("subject", network, kind, text))[:16].hex()

    def seek(self, area: Area = ()) -> str:
        """The topic on which to call an area.

        The payload is a 32-byte address, and each answer is a Presence on that address's `found`
        topic.
        """
        return f"{self._root}seek/{self._level}/{'-'.join(map(str, area)) or 'all'}"

    def news(self, area: Area) -> str:
        """The topic on which a cell's members announce themselves, or a wider area's filter."""
        levels = [*map(str, area), *"+" * (DEPTH - len(area))]
        return f"{self._root}news/{self._level}/{'/'.join(levels)}"
