"""Gathering a committee's votes for one transfer."""

from contextlib import suppress

from scripnet.node.messaging.encrypted_calls import Post
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Ask, Standing, Voted
from scripnet.protocol.tokens import Token, Transfer, Vote, check_token, check_transfer, is_vote

HEDGE = 0.3  # seconds that a bare quorum has, before the rest of the committee is asked too


async def certify(post: Post, token: Token, transfer: Transfer) -> Token:
    """Gather votes, and give the token as it is after `transfer`.

    If the token has gone to someone else or moved further, a valid token that shows so is given
    instead. This never gives up, because a signed transfer cannot be taken back.
    """
    network = post.network
    committee, ranked = network.committee(token.serial), _cheapest_first(post, token, transfer)
    tallies: dict[Transfer, list[Vote]] = {}
    rivals: dict[bytes, Transfer] = {}
    with post.call(Ask(token, transfer), ranked[: network.quorum]) as call:
        call.widen_after(HEDGE, ranked[network.quorum :])
        while True:
            witness, answer = await call.answer()
            choice = rivals.get(witness, transfer)
            if isinstance(answer, Voted) and is_vote(network, witness, choice, answer.signature):
                call.done_with(witness)
                votes = tallies.setdefault(choice, [])
                votes.append(Vote(committee.index(witness), answer.signature))
                if len(votes) == network.quorum:
                    return Token(choice, tuple(sorted(votes, key=lambda vote: vote.seat)))
            elif isinstance(answer, Standing) and (shown := answer.token):
                with suppress(Invalid):
                    if shown.serial == token.serial and shown.hop > token.hop:
                        check_token(network, shown)
                        return shown
                    if answer.voted is not None and answer.voted != transfer:
                        # Another copy of the payer's home signed a transfer first. That transfer
                        # may have a quorum, so ask for this witness's vote on it.
                        check_transfer(network, token, answer.voted)
                        rivals[witness] = answer.voted
                        post.send(witness, call.ref, Ask(token, answer.voted))


def _cheapest_first(post: Post, token: Token, transfer: Transfer) -> list[bytes]:
    """The committee in the order to ask: online first, then by the fewest signatures to verify.

    A witness has less to verify if it has had a part in the token. The token's owner and its last
    payer have verified the token already. The server need not verify the vote that it casts now. A
    witness that voted for the last hop knows its own old vote.
    """
    committee = post.network.committee(token.serial)
    parties = post.me, token.transfer.payer, transfer.owner
    voters = [committee[vote.seat] for vote in token.votes]
    return sorted(
        committee, key=lambda key: (key not in post.online, key not in parties, key not in voters)
    )


async def find_receipt(post: Post, token: Token, transfer: Transfer) -> Token | None:
    """Ask the witnesses for the votes on `transfer`, after the token has moved further.

    Only one honest witness is sure to have kept them, so None is given only once all have answered.
    """
    with post.call(Ask(token, transfer), post.network.committee(token.serial)) as call:
        while call.waiting:
            witness, answer = await call.answer()
            if isinstance(answer, Standing) and answer.token and answer.token.transfer == transfer:
                with suppress(Invalid):
                    check_token(post.network, answer.token)
                    return answer.token
            call.done_with(witness)
    return None
