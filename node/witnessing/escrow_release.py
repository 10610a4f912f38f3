"""A witness's part in escrow: shown a paid token, it releases its share and delivers the token."""

import asyncio

from msgspec.structs import replace

from scripnet.node.asyncio_helpers import Tasks
from scripnet.node.buying.getting_result_key import hand_over
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.storage.wallet import Wallet
from scripnet.node.witnessing.witness import Witness
from scripnet.protocol import escrow
from scripnet.protocol.messages import Complained, Payment, Released
from scripnet.protocol.tokens import Token
from scripnet.protocol.voting import caught_up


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
