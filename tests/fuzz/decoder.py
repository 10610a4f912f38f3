"""Any bytes decode to a record that survives a round trip, or raise Invalid.

Usage: python tests/fuzz/decoder.py FOLDER [libFuzzer options]
"""

from contextlib import suppress

from harness import BODIES, PUBLIC, SENDER, TARGET, fuzz

from scripnet.protocol import documents
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.envelopes import Envelope
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.messages import Letter, Presence


def one_input(data):
    for kind in (list[Letter], Envelope, Presence, Proof):
        try:
            record = decode(data, kind)
        except Invalid:
            continue
        assert decode(encode(record), kind) == record
    with suppress(Invalid):
        TARGET.unseal(data)
    with suppress(Invalid):
        documents.load(data, documents.Grant).verify()


if __name__ == "__main__":
    letters = [encode([Letter(bytes(12), body)]) for body in BODIES]
    sealed = SENDER.seal(TARGET.own.card, bytes(12), letters[0])
    grant = documents.dump(documents.Grant(TARGET.network.charter, TARGET.own, ()))
    fuzz(one_input, [*letters, *map(encode, PUBLIC), sealed, SENDER.knock(bytes(12)), grant])
