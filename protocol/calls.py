"""Calls for what a broker may not have retained. Anyone may call; the answers are signed.

An answer goes out on the record's usual topic, so a caller listens as it would for a retained one.
"""

from scripnet.protocol.topics import Topics


class Calls:
    def __init__(self, network: bytes) -> None:
        self.root = Topics(network).root + "call/"
        self.counters = self.root + "counters"
        self.charter = self.root + "charter"
        # The payload of these two is the member's key; the others have none.
        self.grant = self.root + "grant"
        self.renewal = self.root + "renewal"
