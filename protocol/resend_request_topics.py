"""Topics on which to ask for a message that the broker may not have retained.

Such a question is a "call". Anyone may call, because the answers are signed. An answer goes out on
the record's usual topic, so a caller listens as it would for a retained one.
"""

from scripnet.protocol.renewal_archive import index_topic, page_topic
from scripnet.protocol.topics import Topics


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
