"""What the fuzzers share: real messages to start from, and the call into libFuzzer."""

import sys
import tempfile
from pathlib import Path

import atheris

sys.path.append(str(Path(__file__).parents[1]))

with atheris.instrument_imports(include=["scripnet"]):
    import scripnet.node.peer  # noqa: F401

from kit.charters import DESIGNER, keyrings, seated
from scripnet.protocol import escrow, frames
from scripnet.protocol import messages as m
from scripnet.protocol.encoding import digest, sha256
from scripnet.protocol.fraud import Complaints, Proof, WrongShares
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer, lock_of
from scripnet.protocol.tokens import Token, Vote, ballot, mint, sign_transfer
from scripnet.protocol.voting import Entry

TARGET, SENDER, THIRD, _ = keyrings(4)
NETWORK = TARGET.network
OWN = mint(NETWORK, DESIGNER, 0, TARGET.identity.key)
TICKET = b"t" * 16


def votes(serial, message, count):
    return tuple(Vote(i, k.identity.signature(message)) for i, k in enumerate(seated(4, serial)))[
        :count
    ]


def trade(token, client, server):
    """The messages of one valid trade."""
    secret, word = bytes(32), b"hi"
    request = m.Request(TICKET, token, "echo", len(word), sha256(word), word)
    offer = Offer(
        member=server.own,
        client=token.owner,
        serial=token.serial,
        hop=1,
        request=request.subject(NETWORK.id),
        salt=secret,
        size=len(word),
        checked=False,
        content=frames.leaf(word),
        lock=lock_of(secret),
        shares=escrow.deal(server, token.serial, secret, secret),
    )
    offer = server.identity.sign(NETWORK.id, offer)
    transfer = sign_transfer(NETWORK, client.identity, token, server.identity.key, digest(offer))
    paid = Token(transfer, votes(token.serial, ballot(NETWORK, transfer), NETWORK.quorum))
    return [
        m.Offered(offer, word),
        request,
        m.Request(TICKET, token, "echo", FRAME + 1, sha256(word), b""),
        m.Ask(token, transfer),
        *(m.Voted(k.identity.signature(ballot(NETWORK, transfer))) for k in (SENDER, THIRD)),
        m.Payment(paid, offer),
        m.Payment(paid, None),
        m.Check(token),
        m.Standing(token, transfer),
        m.Standing(paid),
        m.Findings((Entry(token, transfer), Entry(paid)), 3),
        m.Secret(secret),
    ]


_buying = trade(OWN, TARGET, SENDER)
PURCHASE = [body for body in _buying if isinstance(body, m.Offered | m.Voted | m.Secret)]
BODIES = [
    *_buying,
    *trade(mint(NETWORK, DESIGNER, 1, SENDER.identity.key), SENDER, TARGET),
    *trade(mint(NETWORK, DESIGNER, 2, SENDER.identity.key), SENDER, THIRD),
    *(m.Hello(), m.Here(TICKET), m.Working(), m.Refusal("busy"), m.Withdraw(), m.Stored()),
    *(m.Pull(bytes(12), (0, 1)), m.Frame(0, b"x"), m.Survey(0), m.Standing()),
    *(m.Want(bytes(12), ((0, 0, 9), (0, 0, 0))), m.Slice(0, 0, b"x"), m.Sliced()),
    *(m.Carry(True, True), m.Pickup(bytes(16), "here", "", 0)),
    *(m.Released(bytes(32)), m.Complained(bytes(64))),
]
_offer = BODIES[0].offer
PUBLIC = [
    SENDER.identity.sign(NETWORK.id, m.Presence(SENDER.own, True, ("echo",))),
    Proof(_offer, Complaints(votes(0, escrow.complaint(NETWORK, digest(_offer)), 2))),
    Proof(_offer, WrongShares(((0, bytes(32)), (1, bytes(32))))),
]


def fuzz(target, seeds, **hooks):
    """Takes libFuzzer's options from the command line."""
    # libFuzzer leaves without unwinding, so the caller names a folder for all that it writes.
    corpus = tempfile.mkdtemp(prefix="corpus-", dir=sys.argv[1])
    for number, seed in enumerate(seeds):
        Path(corpus, str(number)).write_bytes(seed)
    options = [f"-artifact_prefix={sys.argv[1]}/", *sys.argv[2:]]
    atheris.Setup([sys.argv[0], *options, corpus], target, **hooks)
    atheris.Fuzz()
