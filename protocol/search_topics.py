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
    """What is sought: a "service"'s providers, the member with a "name", "members" or "frauds"."""

    def __init__(self, network: bytes, kind: str, text: str = "") -> None:
        self.kind, self.text = kind, text
        self.depth = DEPTH if kind == "service" else 0  # only a service can have many answers
        self._root = Topics(network).root
        self._level = sha256(statement("subject", network, kind, text))[:16].hex()

    def seek(self, area: Area = ()) -> str:
        """A call is a 32-byte address. Each answer is a Presence, on its `found` topic."""
        return f"{self._root}seek/{self._level}/{'-'.join(map(str, area)) or 'all'}"

    def news(self, area: Area) -> str:
        """Where the members of a cell say that they have come. For a wider area, a filter."""
        levels = [*map(str, area), *"+" * (DEPTH - len(area))]
        return f"{self._root}news/{self._level}/{'/'.join(levels)}"
