"""The names of a network's MQTT topics. Each level is hex or a fixed word, never a user's text."""

from scripnet.protocol.encoding import sha256, statement
from scripnet.protocol.errors import Invalid

WIDTH = 32
DEPTH = 2

Area = tuple[int, ...]  # () is everyone, one number is a district, and two numbers are a cell


class Topics:
    def __init__(self, network: bytes) -> None:
        self.root = f"scripnet/{network.hex()}/"
        self.presences = self.root + "presence/"
        self.frauds = self.root + "fraud/"
        self.seeks = self.root + "seek/"
        self.buckets = self.seeks + "files/"
        self.news = self.root + "news/"
        self.answers = self.root + "found/"
        self.succession = self.root + "succession"
        self.charter = self.root + "charter"

    def grant(self, member: bytes) -> str:
        return f"{self.root}grant/{member.hex()}"

    def settlement(self, member: bytes) -> str:
        return f"{self.root}settlement/{member.hex()}"

    def inbox(self, member: bytes) -> str:
        return f"{self.root}inbox/{member.hex()}"

    def bucket(self, bucket: str) -> str:
        return self.buckets + bucket

    def found(self, address: bytes) -> str:
        return self.answers + address.hex()

    def presence(self, member: bytes, witness: bool) -> str:
        """Witnesses have their own branch: every node follows them, and few follow everyone."""
        return f"{self.presences}{'witness' if witness else 'member'}/{member.hex()}"


# Topics for finding members without hearing from all of them.
#
# Each member's key puts it in one of 1,024 cells, and each cell lies in one of 32 districts. A
# seeker first calls one cell, that is, asks its members to answer. Only if too few do so does it
# call that cell's district, and then everyone.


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


# Topics for finding the sharers of a file without hearing from the others.
#
# A "bucket" is 16 bits of a hash, so that countless names share each and the broker can tell none.

# Sharers that have buckets do not answer a call for all sharers if its address begins with this.
EARLIER_ONLY = b"earlier!"


def name_bucket(network: bytes, name: str) -> str:
    """The bucket of one folded level of a path."""
    return sha256(statement("bucket", network, name))[:2].hex()


def id_bucket(network: bytes, content: bytes) -> str:
    """Only an id's first four bytes count, so that a short id has the same bucket."""
    return sha256(statement("bucket", network, content[:4]))[:2].hex()


def read_bucket_call(payload: bytes) -> tuple[bytes, int]:
    """The address for the answers, and the depth of the sample that is to give them."""
    if len(payload) != 33:
        raise Invalid("a call for a bucket is an address and one byte")
    return payload[:32], payload[32]


def is_sampled(address: bytes, member: bytes, depth: int) -> bool:
    """Whether a member is among the one in 2^depth that a call is for."""
    return not depth or not int.from_bytes(sha256(address + member)) >> (256 - depth)


# Topics on which to ask for a message that the broker may not have retained.
#
# Such a question is a "call". Anyone may call, because the answers are signed. An answer goes out
# on the record's usual topic, so a caller listens as it would for a retained one.


def index_topic(network: bytes) -> str:
    return Topics(network).root + "archive"


def page_topic(network: bytes, page: bytes) -> str:
    return f"{index_topic(network)}/{page.hex()}"


class Calls:
    def __init__(self, network: bytes) -> None:
        self.root = Topics(network).root + "call/"
        self.counters = self.root + "counters"
        self.charter = self.root + "charter"
        # The payload is a page's digest, or empty for the index.
        self.archive = self.root + "archive"
        # The payload of these two is the member's key.
        self.grant = self.root + "grant"
        self.renewal = self.root + "renewal"


def called_for(call: str, payload: bytes) -> list[str]:
    """The topics of the designer's messages that answer a call."""
    _, name, _, kind = call.split("/")
    if len(payload) not in (0, 32):
        return []
    topics = Topics(network := bytes.fromhex(name))
    return {
        "charter": [topics.charter],
        "grant": [topics.grant(payload)],
        "renewal": [topics.settlement(payload), topics.succession],
        "archive": [page_topic(network, payload) if payload else index_topic(network)],
    }.get(kind, [])
