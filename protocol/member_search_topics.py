"""Topics for finding members without hearing from all of them.

Each member's key puts it in one of 1,024 cells, and each cell lies in one of 32 districts. A seeker
first calls one cell, that is, asks its members to answer. Only if too few do so does it call that
cell's district, and then everyone.
"""

from scripnet.protocol.encoding import sha256, statement
from scripnet.protocol.topics import Topics

WIDTH = 32
DEPTH = 2

Area = tuple[int, ...]  # () is everyone, one number is a district, and two numbers are a cell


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
        """The topic on which a cell's members announce themselves.

        For a wider area, it is the MQTT filter that matches the topics of all its cells.
        """
        levels = [*map(str, area), *"+" * (DEPTH - len(area))]
        return f"{self._root}news/{self._level}/{'/'.join(levels)}"
