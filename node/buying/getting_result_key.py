"""Getting a result's secret for a paid token: from the server, or else from the escrow."""

from scripnet.node.messaging.encrypted_calls import Call, Post
from scripnet.protocol import escrow
from scripnet.protocol.charter import Network
from scripnet.protocol.keys import verifies
from scripnet.protocol.messages import Claim, Complained, Payment, Released, Secret, Stored
from scripnet.protocol.offers import Offer, lock_of
from scripnet.protocol.server_fraud_proofs import Complaints, Proof, WrongShares
from scripnet.protocol.tokens import Token, Vote

ESCROW_AFTER = 3.0  # seconds that the server has, before the witnesses are asked for their shares


async def redeem(post: Post, network: Network, question: Payment | Claim) -> bytes | Proof:
    """`network` is the one in which the token was paid: an earlier one, for a claim."""
    paid, offer = question.token, question.offer
    assert offer is not None
    with post.call(question, [paid.owner]) as call:
        committee = network.committee(paid.serial)
        call.widen_after(ESCROW_AFTER, (key for key in committee if key != paid.owner))
        return await _outcome(network, call, paid, offer)


async def _outcome(network: Network, call: Call, paid: Token, offer: Offer) -> bytes | Proof:
    """The secret, or a proof of fraud.

    Even if the server is silent, the honest witnesses supply either enough shares, or more
    complaints than the committee can have faulty members.
    """
    shares: dict[int, bytes] = {}
    complaints: list[Vote] = []
    while len(shares) < escrow.needed(network):
        sender, answer = await call.answer()
        if isinstance(answer, Secret) and lock_of(answer.secret) == offer.lock:
            return answer.secret
        if sender == paid.owner:
            continue
        seat = network.committee(paid.serial).index(sender)
        if isinstance(answer, Released) and escrow.is_dealt(offer, seat, answer.share):
            shares[seat] = answer.share
            call.done_with(sender)
        elif isinstance(answer, Complained):
            if verifies(sender, escrow.complaint(network, paid.transfer.offer), answer.signature):
                complaints.append(Vote(seat, answer.signature))
                call.done_with(sender)
            if len(complaints) > network.faulty:
                return Proof(offer, Complaints(tuple(complaints)))
    secret = escrow.combine(shares)
    if lock_of(secret) == offer.lock:
        return secret
    return Proof(offer, WrongShares(tuple(shares.items())))


async def hand_over(post: Post, token: Token) -> None:
    """Return once the token's owner has stored it."""
    with post.call(Payment(token, None), [token.owner]) as call:
        while not isinstance((await call.answer())[1], Stored):
            pass
