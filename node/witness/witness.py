"""The witness: votes once for each hop of its tokens, and holds shares of secrets in escrow."""

import asyncio
from collections import Counter
from collections.abc import Callable

from msgspec.structs import replace

from scripnet.node.client.payments import hand_over
from scripnet.node.messaging.calls import ROOM, Post
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import Tasks
from scripnet.node.witness.recovery import Recovery
from scripnet.protocol import escrow
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import (
    Ask,
    Check,
    Complained,
    Findings,
    Payment,
    Released,
    Standing,
    Survey,
    Voted,
)
from scripnet.protocol.tokens import Token, cast_vote, check_token, check_transfer
from scripnet.protocol.voting import Entry, after_vote, caught_up

PAGE = 200  # entries read for one answer to a survey
PAGES = 64  # the most pages that one member gets in each period
PAGES_PERIOD = 1.0
# A prefix for keys of the wallet's `meta` table. It is followed by an asker's key, and the row
# counts how many of its `PROXY_VOTES` that asker has used.
PROXY = b"proxy"
PROXY_VOTES = 1024  # new votes that one member may gather for payers not known to be members


class Witness:
    def __init__(self, post: Post, wallet: Wallet, recovery: Recovery) -> None:
        self.on_vote: Callable[[bytes], None] = lambda asker: None
        self._post = post
        self._network = post.network
        self._wallet = wallet
        self._recovery = recovery
        self._pages: Counter[bytes] = Counter()
        self._pages_until = float("-inf")
        post.handle(Ask, self._on_ask)
        post.handle(Check, self._on_check)
        post.handle(Survey, self._on_survey)

    def _on_ask(self, sender: bytes, ref: bytes, ask: Ask) -> Voted | Standing | None:
        if self._wallet.closed:
            return None
        token, transfer = ask.token, ask.transfer
        entry = self.entry_for(token)
        check_transfer(self._network, token, transfer)
        if not self._recovery.remembers(token.serial):
            return None
        voted = after_vote(entry, token, transfer)
        if voted is None:
            assert entry is not None
            if receipt := self._wallet.receipt(transfer):
                return Standing(receipt)
            return Standing(entry.token, entry.voted)
        if not self._recovery.heard_enough(token.serial):
            return None
        repeated = entry is not None and entry.voted == transfer
        if not repeated and not self._take_vote_allowance(sender, transfer.payer):
            return None
        # The entry is written even if the vote is held back. It commits us to this transfer, so
        # other restored witnesses can rely on it.
        self._wallet.record(entry, replace(voted, shown=voted.shown or sender != transfer.payer))
        if not self._recovery.clears(sender, transfer, repeated):
            return None
        self.on_vote(sender)
        return Voted(cast_vote(self._network, self._post.keyring.identity, transfer))

    def entry_for(self, token: Token) -> Entry | None:
        """Our entry for a token, if any. Raises unless it is valid and we are on its committee."""
        if self._post.me not in self._network.committee(token.serial):
            raise Invalid("not on this token's committee")
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token != token:
            check_token(self._network, token)
        return entry

    def _take_vote_allowance(self, asker: bytes, payer: bytes) -> bool:
        """Whether the asker may have another vote for this payer. If so, the vote is counted.

        A vote may leave a receipt on our disk under the payer's key, and keys cost nothing to make
        up. So votes for payers that are not known members are limited for each asker.
        """
        if payer == asker or payer in self._network.witnesses or self._post.keyring.card(payer):
            return True
        used = int.from_bytes(self._wallet.meta.get(PROXY + asker) or b"")
        if used >= PROXY_VOTES:
            return False
        self._wallet.meta.put(PROXY + asker, (used + 1).to_bytes(8))
        return True

    def _on_check(self, sender: bytes, ref: bytes, check: Check) -> Standing | None:
        token = check.token
        entry = self._wallet.votes.get(token.serial)
        if entry is None or entry.token.hop + (entry.voted is not None) <= token.hop:
            return Standing() if self._recovery.remembers(token.serial) else None
        if token.owner != sender:  # else anyone could count anyone's holding
            raise Invalid("only a token's owner may ask after it")
        self.entry_for(token)
        return Standing(entry.token, entry.voted)

    def _on_survey(self, sender: bytes, ref: bytes, survey: Survey) -> Findings | None:
        if not self._may_read(sender):
            return None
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

    def _may_read(self, asker: bytes) -> bool:
        """Limit each member's rate of pages, which cost far more to make than to ask for.

        A refused member repeats its question later.
        """
        if (now := asyncio.get_running_loop().time()) >= self._pages_until:
            self._pages_until = now + PAGES_PERIOD
            self._pages.clear()
        self._pages[asker] += 1
        return self._pages[asker] <= PAGES


class EscrowHolder:
    def __init__(self, post: Post, wallet: Wallet, tasks: Tasks, witness: Witness) -> None:
        self._post = post
        self._wallet = wallet
        self._tasks = tasks
        self._witness = witness
        self._delivering: dict[int, tuple[int, asyncio.Task[None]]] = {}  # serial: (hop, task)

    def resume(self) -> None:
        for _, entry in self._wallet.votes.items():
            if entry.owed:
                self._deliver(entry.token)

    def on_payment(
        self, sender: bytes, ref: bytes, payment: Payment
    ) -> Released | Complained | None:
        token = payment.token
        entry = self._witness.entry_for(token)
        answer = escrow.release(self._post.keyring, sender, token, payment.offer)
        # A share is given only with the token safe on our disk, so an opened result is paid for.
        # After the closing, our account may be given already, and a token that is new to us would
        # come too late for it. The client can claim its result in the successor.
        latest = caught_up(entry, token)
        if self._wallet.closed and latest != entry:
            return None
        if latest.token.hop == token.hop and latest.voted is None:
            self._wallet.record(entry, replace(latest, owed=True))
            self._deliver(token)
        return answer

    def _deliver(self, token: Token) -> None:
        if running := self._delivering.get(token.serial):
            if running[0] >= token.hop:
                return
            running[1].cancel()
        self._delivering[token.serial] = token.hop, self._tasks.spawn(self._carry(token))

    async def _carry(self, token: Token) -> None:
        await hand_over(self._post, token)

        def clear() -> None:
            entry = self._wallet.votes.get(token.serial)
            if entry and entry.owed and entry.token.hop == token.hop:
                self._wallet.votes.put(token.serial, replace(entry, owed=False))

        await self._wallet.database.insist(clear)
        del self._delivering[token.serial]
