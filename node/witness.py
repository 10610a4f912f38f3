"""The witness: votes once for each hop of the tokens whose committee it sits on."""

from msgspec.structs import replace

from scripnet.node.post import ROOM, Post
from scripnet.node.recovery import Recovery
from scripnet.node.wallet import Wallet
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Ask, Check, Findings, Standing, Survey, Voted
from scripnet.protocol.tokens import Token, Transfer, cast_vote, check_token, check_transfer
from scripnet.protocol.voting import Entry, after_vote

PAGE = 200  # entries read for one answer to a survey


class Witness:
    def __init__(self, post: Post, wallet: Wallet, recovery: Recovery) -> None:
        self._post = post
        self._network = post.network
        self._wallet = wallet
        self._recovery = recovery
        post.handle(Ask, self._on_ask)
        post.handle(Check, self._on_check)
        post.handle(Survey, self._on_survey)

    def _on_ask(self, sender: bytes, ref: bytes, ask: Ask) -> Voted | Standing | None:
        token, transfer = ask.token, ask.transfer
        entry = self.entry_for(token)
        check_transfer(self._network, token, transfer)
        if not self._recovery.remembers(token.serial):
            return None
        voted = after_vote(entry, token, transfer)
        if voted is None:
            assert entry is not None
            receipt = self._wallet.receipts.get(_receipt_key(transfer))
            if receipt and receipt.transfer == transfer:
                return Standing(receipt)
            return Standing(entry.token, entry.voted)
        self.record(entry, voted if sender == transfer.payer else replace(voted, shown=True))
        return Voted(cast_vote(self._network, self._post.keyring.identity, transfer))

    def entry_for(self, token: Token) -> Entry | None:
        """What we know of a token, once it has proved valid and ours to witness."""
        if self._post.me not in self._network.committee(token.serial):
            raise Invalid("not on this token's committee")
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token != token:
            check_token(self._network, token)
        return entry

    def record(self, old: Entry | None, new: Entry) -> None:
        """Write an entry, keeping a receipt if the payer may never have seen its own payment.

        Anyone may gather the votes for a transfer and spend the token on, and then the payer needs
        proof that it paid. The quorum that showed its votes and the quorum for the next hop share
        an honest witness, and that one passes through here.
        """
        if old and old.shown and old.voted == new.token.transfer:
            self._wallet.receipts.put(_receipt_key(new.token.transfer), new.token)
        if new != old:
            self._wallet.votes.put(new.token.serial, new)

    def _on_check(self, sender: bytes, ref: bytes, check: Check) -> Standing | None:
        token = check.token
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token.hop + (entry.voted is not None) <= token.hop:
            return Standing() if self._recovery.remembers(token.serial) else None
        if token.owner != sender:  # else anyone could count anyone's holding
            raise Invalid("only a token's owner may ask after it")
        self.entry_for(token)
        return Standing(entry.token, entry.voted)

    def _on_survey(self, sender: bytes, ref: bytes, survey: Survey) -> Findings:
        found: list[Entry] = []
        size = 0
        page = list(self._wallet.votes.items(survey.start - 1, PAGE))
        for serial, entry in page:
            parties = (entry.token.owner, entry.voted.owner if entry.voted else None)
            if sender in parties or sender in self._network.committee(serial):
                if (size := size + len(encode(entry))) > ROOM // 2:
                    return Findings(tuple(found), serial)
                found.append(entry)
        return Findings(tuple(found), page[-1][0] + 1 if len(page) == PAGE else None)


def _receipt_key(transfer: Transfer) -> bytes:
    return transfer.serial.to_bytes(8) + transfer.payer
