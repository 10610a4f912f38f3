"""Gathering a committee's votes for one transfer."""

from collections.abc import Callable

from scripnet.node.post import Post
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import verifies
from scripnet.protocol.messages import Ask, Standing, Voted
from scripnet.protocol.tokens import Token, Transfer, Vote, ballot, check_token


async def certify(
    post: Post, token: Token, transfer: Transfer, on_rival: Callable[[Standing], None]
) -> Token:
    """The token after `transfer`, or a valid token that shows that it has gone further.

    Never gives up: a signed transfer can only go forward.
    """
    network = post.network
    committee = network.committee(token.serial)
    message = ballot(network, transfer)
    votes: list[Vote] = []
    rivals: set[bytes] = set()
    with post.call(Ask(token, transfer), committee) as call:
        while len(votes) < network.quorum:
            witness, answer = await call.answer()
            if isinstance(answer, Voted) and verifies(witness, message, answer.signature):
                votes.append(Vote(committee.index(witness), answer.signature))
                call.done_with(witness)
            elif isinstance(answer, Standing) and (later := answer.token):
                if later.serial == token.serial and later.hop > token.hop and _valid(post, later):
                    return later
                rivals.add(witness)
                if len(rivals) > network.faulty:  # another copy of this home signed first
                    on_rival(answer)
    return Token(transfer, tuple(sorted(votes, key=lambda vote: vote.seat)))


def _valid(post: Post, token: Token) -> bool:
    try:
        check_token(post.network, token)
    except Invalid:
        return False
    return True
