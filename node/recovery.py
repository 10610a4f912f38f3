"""Catching up from the witnesses, for a wallet that was lost or turns out to be an old copy."""

import asyncio
from contextlib import suppress
from functools import partial

from scripnet.node.payments import Payments
from scripnet.node.post import Post
from scripnet.node.purse import Purse
from scripnet.node.tasks import Tasks, log
from scripnet.node.wallet import BEHIND
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Findings, Survey
from scripnet.protocol.voting import Entry, check_entry, merged

STRAGGLERS = 3.0  # the wait for the last witnesses, once enough have answered


class Recovery:
    def __init__(self, post: Post, purse: Purse, payments: Payments, tasks: Tasks) -> None:
        self._post = post
        self._network = post.network
        self._purse = purse
        self._wallet = purse.wallet
        self._payments = payments
        self._tasks = tasks
        self._surveying: set[bytes] = set()
        self._others = [key for key in self._network.witnesses if key != post.me]
        # The witnesses that have yet to tell us all they know.
        self.unheard = set(self._others if self._wallet.meta.get(BEHIND) is not None else ())
        self._began = 0.0
        purse.on_stale = self.start

    def start(self) -> None:
        if not self.unheard:
            log.warning("the wallet is behind the network; catching up from the witnesses")
        self.unheard = set(self._others)
        self.resume()
        if self.unheard:
            self._wallet.meta.put(BEHIND, b"")

    def resume(self) -> None:
        self._began = asyncio.get_running_loop().time()
        for witness in self._others:
            if witness in self.unheard and witness not in self._surveying:
                self._surveying.add(witness)
                self._tasks.spawn(self._survey(witness))

    def remembers(self, serial: int) -> bool:
        """Whether we know all that we may have voted for on this token. If not, we abstain."""
        if not self.unheard:
            return True
        missing = len(self.unheard.intersection(self._network.committee(serial)))
        waited = asyncio.get_running_loop().time() > self._began + STRAGGLERS
        return missing <= (self._network.faulty if waited else 0)

    async def _survey(self, witness: bytes) -> None:
        store = self._wallet.store
        start: int | None = 0
        while start is not None:
            with self._post.call(Survey(start), [witness]) as call:
                while not isinstance(answer := (await call.answer())[1], Findings):
                    pass
            await store.insist(partial(self._take, answer.entries))
            start = answer.more if answer.more is not None and answer.more > start else None
        self._surveying.discard(witness)
        self.unheard.discard(witness)
        self._purse.check_all()
        await store.insist(self._note_progress)
        self._post.changed.fire()

    def _note_progress(self) -> None:
        if len(self.unheard) <= self._network.faulty:
            self._wallet.meta.delete(BEHIND)

    def _take(self, entries: tuple[Entry, ...]) -> None:
        for entry in entries:
            with suppress(Invalid):
                token = entry.token
                check_entry(self._network, entry)
                self._payments.learn(token, entry.voted)
                if self._post.me in self._network.committee(token.serial):
                    self._wallet.votes.put(
                        token.serial, merged(self._wallet.votes.get(token.serial), entry)
                    )
