"""The witness: votes once for each hop of the tokens whose committee it sits on."""

from scripnet.node.post import Post
from scripnet.node.wallet import Wallet
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Ask, Check, Standing, Voted
from scripnet.protocol.tokens import Token, ballot, check_token, check_transfer
from scripnet.protocol.voting import Entry, after_vote


class Witness:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self._post = post
        self._network = post.network
        self._wallet = wallet
        post.handle(Ask, self._on_ask)
        post.handle(Check, self._on_check)

    def _on_ask(self, sender: bytes, ref: bytes, ask: Ask) -> Voted | Standing | None:
        entry = self._entry_for(ask.token)
        if entry is None or entry.voted != ask.transfer:
            check_transfer(self._network, ask.token, ask.transfer)
        voted = after_vote(entry, ask.token, ask.transfer)
        if voted is None:
            assert entry is not None
            return Standing(entry.token, entry.voted)
        if voted != entry:
            self._wallet.votes.put(ask.token.serial, voted)
        return Voted(self._post.keyring.identity.signature(ballot(self._network, ask.transfer)))

    def _on_check(self, sender: bytes, ref: bytes, check: Check) -> Standing:
        token = check.token
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token.hop + (entry.voted is not None) <= token.hop:
            return Standing()
        if token.owner != sender:  # else anyone could count anyone's holding
            raise Invalid("only a token's owner may ask after it")
        self._entry_for(token)
        return Standing(entry.token, entry.voted)

    def _entry_for(self, token: Token) -> Entry | None:
        """What we know of a token, once it has proved valid and ours to witness."""
        if self._post.me not in self._network.committee(token.serial):
            raise Invalid("not on this token's committee")
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token != token:
            check_token(self._network, token)
        return entry
