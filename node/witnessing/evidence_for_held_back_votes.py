"""Gets the evidence that lets a restored witness cast a vote that it has held back.

It asks its fellows, the token's other witnesses, whether they hold the same transfer. Without this,
two witnesses that were each restored once would freeze the tokens that had not moved between the
two restores: each of them would hold back its vote, and wait for the others to make a quorum.
"""

import asyncio
from contextlib import suppress

from scripnet.node.asyncio_helpers import Tasks
from scripnet.node.errors import HomeError
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.storage.wallet import Wallet
from scripnet.node.witnessing.remembering_wallet_was_lost import Doubts
from scripnet.protocol.messages import Findings, Survey
from scripnet.protocol.voting import Entry
from scripnet.protocol.voting_after_loss import vouched

PAUSE = 0.25  # seconds between two questions to one fellow, however often we are asked for votes


class Vouching:
    def __init__(self, post: Post, wallet: Wallet, doubts: Doubts, tasks: Tasks) -> None:
        self._post = post
        self._wallet = wallet
        self._doubts = doubts
        self._tasks = tasks
        self._wanted: dict[bytes, dict[int, None]] = {}  # by fellow, the serials to ask it about

    def seek(self, serial: int) -> None:
        for fellow in self._post.network.committee(serial):
            if fellow != self._post.me:
                if fellow not in self._wanted:
                    self._wanted[fellow] = {}
                    self._tasks.spawn(self._inquire(fellow))
                self._wanted[fellow][serial] = None

    async def _inquire(self, fellow: bytes) -> None:
        wanted = self._wanted[fellow]
        while wanted:
            first = next(iter(wanted))
            for theirs in (await page_of(self._post, fellow, first)).entries:
                if theirs.token.serial in wanted:
                    del wanted[theirs.token.serial]
                    with suppress(HomeError):  # the payer asks again, and then so do we
                        self._note(fellow, theirs)
            wanted.pop(first, None)
            await asyncio.sleep(PAUSE)
        del self._wanted[fellow]

    def _note(self, fellow: bytes, theirs: Entry) -> None:
        serial = theirs.token.serial
        if ours := self._wallet.votes.get(serial):
            self._doubts.put(serial, vouched(self._doubts.get(serial), ours, fellow, theirs))


async def page_of(post: Post, witness: bytes, start: int) -> Findings:
    with post.call(Survey(start), [witness]) as call:
        while not isinstance(answer := (await call.answer())[1], Findings):
            pass
    return answer
