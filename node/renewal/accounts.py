"""A member's account to the designer at a renewal: all that it knows of the tokens."""

from bisect import bisect
from collections import defaultdict
from itertools import accumulate, islice

from scripnet.node.messaging.calls import ROOM, Post
from scripnet.node.storage.wallet import BEHIND, OVERLOOKED, PAID, UNHEARD, Wallet
from scripnet.node.tasks import log
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import verifies
from scripnet.protocol.limits import PROOF
from scripnet.protocol.messages import Account, Inquire, Prove, Proven
from scripnet.protocol.renewal import Overlooked, closing
from scripnet.protocol.tokens import Token
from scripnet.protocol.voting import Entry

PAGE = 200  # votes read for one answer
CHEATS = 256  # the most cheats that one account names


class AccountWriter:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self._post = post
        self._wallet = wallet
        post.handle(Inquire, self._on_inquire)
        post.handle(Prove, self._on_prove)

    def _on_inquire(self, sender: bytes, ref: bytes, inquire: Inquire) -> Account:
        network, wallet = self._post.network, self._wallet
        self._require_designer(sender)
        if inquire.closing is not None and not wallet.closed:
            if not verifies(sender, closing(network), inquire.closing):
                raise Invalid("the closing is forged or belongs to another network")
            wallet.close(inquire.closing)
            log.warning("the designer has closed the network; trade waits for its successor")
        votes = list(wallet.votes.items(inquire.start - 1, PAGE))
        more = votes[-1][0] + 1 if len(votes) == PAGE else None
        known: defaultdict[int, list[Entry | Overlooked]] = defaultdict(list)
        for item in [*(entry for _, entry in votes), *self._own()]:
            if inquire.start <= item.token.serial and (more is None or item.token.serial < more):
                known[item.token.serial].append(item)
        page: list[Entry | Overlooked] = []
        size = 0
        for serial, items in sorted(known.items()):
            ends = list(accumulate(len(encode(item)) for item in items))
            if page and size + ends[-1] > ROOM // 2:
                more = serial
                break
            # One token's receipts alone may exceed a packet, so they are cut off at the limit.
            page += items[: bisect(ends, ROOM // 2)]
            size += ends[-1]
        # An earlier release may have stored a proof that is too large to send to the designer.
        provable = (key for key, proof in wallet.frauds.rows.items() if len(encode(proof)) <= PROOF)
        return Account(
            entries=tuple(item for item in page if isinstance(item, Entry)),
            overlooked=tuple(item for item in page if isinstance(item, Overlooked)),
            cheats=tuple(islice(provable, CHEATS)),
            forgetful=any(wallet.meta.get(row) is not None for row in (BEHIND, UNHEARD)),
            more=more,
        )

    def _own(self) -> list[Entry | Overlooked]:
        wallet = self._wallet
        items: list[Entry | Overlooked] = [Entry(token) for token in wallet.tokens.values()]
        for purchase in wallet.current_purchases():
            paid = purchase.paid
            items.append(Entry(paid) if paid else Entry(purchase.token, purchase.transfer))
        items += (Entry(decode(row, Token)) for _, row in wallet.notes(PAID))
        items += (decode(row, Overlooked) for _, row in wallet.notes(OVERLOOKED))
        return [*items, *(Entry(receipt) for _, receipt in wallet.receipts.items())]

    def _on_prove(self, sender: bytes, ref: bytes, prove: Prove) -> Proven:
        self._require_designer(sender)
        proof = self._wallet.frauds.get(prove.cheat)
        return Proven(encode(proof) if proof else b"")

    def _require_designer(self, sender: bytes) -> None:
        if sender != self._post.network.charter.designer:
            raise Invalid("only the designer may ask for a member's account")
