"""A network in memory, the same every time, in which every member is on every committee."""

import functools

from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.keys import Identity

DESIGNER = Identity(b"designer")


@functools.cache
def keyrings(size):
    identities = [Identity(bytes([number])) for number in range(size)]
    cards = tuple(Card(f"m{n}", who.key, who.seal) for n, who in enumerate(identities))
    charter = Charter(DESIGNER.key, None, None, 0.5, 2.0, 8, cards, size, 2**20)
    network = Network(DESIGNER.sign(b"", charter))
    return [
        Keyring(network, who, DESIGNER.sign(network.id, Pass(card)))
        for who, card in zip(identities, cards, strict=True)
    ]


def seated(size, serial):
    """The keyrings in a token's seat order."""
    by_key = {keyring.identity.key: keyring for keyring in keyrings(size)}
    return [by_key[key] for key in keyrings(size)[0].network.committee(serial)]
