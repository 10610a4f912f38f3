"""Catching up from the witnesses after a wallet was lost or old, and voting safely since."""

import asyncio
from contextlib import suppress
from functools import partial

from scripnet.node.client.payments import Payments
from scripnet.node.client.tokens import TokenKeeper
from scripnet.node.errors import HomeError
from scripnet.node.messaging.calls import Post
from scripnet.node.storage.wallet import BEHIND, UNHEARD, Wallet
from scripnet.node.tasks import Tasks, log
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Findings, Survey
from scripnet.protocol.recovery import (
    Doubt,
    given,
    heard_enough,
    may_vote,
    missable,
    vouched,
    widened,
)
from scripnet.protocol.tokens import Transfer
from scripnet.protocol.voting import Entry, merged, sound_part

DOUBT = b"doubt"  # a key's prefix, followed by a serial

PAUSE = 0.25  # seconds between two questions to one fellow, however often we are asked for votes

STRAGGLERS = 3.0  # seconds to wait for the last witnesses, once enough have answered
EMPTY_PAGES = 1024  # after this many empty pages from one witness, we pause after each further one
PAGE_PAUSE = 1.0


class Doubts:
    def __init__(self, wallet: Wallet, network: Network, me: bytes) -> None:
        self._wallet = wallet
        self._meta = wallet.meta
        self._network = network
        self._me = me
        self.others = [key for key in network.witnesses if key != me]

    def unheard(self) -> set[bytes] | None:
        """The witnesses yet to tell us all they know. None if nothing was ever forgotten."""
        if (row := self._meta.get(UNHEARD)) is not None:
            return set(decode(row, list[bytes]))
        return None if self._meta.get(BEHIND) is None else set(self.others)

    def save_unheard(self, unheard: set[bytes]) -> None:
        self._meta.put(UNHEARD, encode(sorted(unheard)))
        if len(unheard) <= self._network.faulty:
            self._meta.delete(BEHIND)
        else:
            self._meta.put(BEHIND, b"")

    def get(self, serial: int) -> Doubt:
        row = self._meta.get(DOUBT + serial.to_bytes(8))
        return Doubt() if row is None else decode(row, Doubt)

    def put(self, serial: int, doubt: Doubt) -> None:
        if doubt != self.get(serial):
            self._meta.put(DOUBT + serial.to_bytes(8), encode(doubt))

    def awaited(self, unheard: set[bytes]) -> list[str]:
        """The names of the witnesses whose answers we need before we can vote on every token."""
        if self._me not in self._network.witnesses or len(unheard) <= missable(self._network):
            return []
        return sorted(self._network.witnesses[key].name for key in unheard)

    def doubtful(self) -> int | None:
        """How many known tokens are still at a hop where we may have forgotten a vote.

        None if this is no witness, or its wallet was never lost.
        """
        if self._me not in self._network.witnesses or self.unheard() is None:
            return None
        return sum(
            entry.token.hop + (entry.voted is not None) < self.get(serial).hop
            for serial, entry in self._wallet.votes.items()
        )


# Gets the evidence that lets a restored witness cast a vote that it has held back.
#
# It asks its fellows, the token's other witnesses, whether they hold the same transfer. Without
# this, two witnesses that were each restored once would freeze the tokens that had not moved
# between the two restores: each of them would hold back its vote, and wait for the others to make a
# quorum.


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


class Recovery:
    def __init__(self, post: Post, keeper: TokenKeeper, payments: Payments, tasks: Tasks) -> None:
        self._post = post
        self._network = post.network
        self._keeper = keeper
        self._wallet = keeper.wallet
        self._payments = payments
        self._tasks = tasks
        self.doubts = Doubts(self._wallet, self._network, post.me)
        self._vouching = Vouching(post, self._wallet, self.doubts, tasks)
        self._surveying: dict[bytes, asyncio.Task[None]] = {}
        unheard = self.doubts.unheard()
        self._forgot = unheard is not None
        self.unheard = unheard or set()  # the witnesses that have yet to tell us all they know
        self._started = False
        self._patient_until = float("-inf")
        keeper.on_stale = self.start
        keeper.may_sign = self._may_sign

    def start(self) -> None:
        """Start a survey, which asks every witness for all its entries that concern us.

        A node forgets nothing while it runs, so one survey in each run is enough.
        """
        if not self._started:
            if not self.unheard:
                log.warning("the wallet is behind the network; catching up from the witnesses")
            self._started = self._forgot = True
            while self._surveying:
                self._surveying.popitem()[1].cancel()
            self.unheard = set(self.doubts.others)
            self.resume()
        self._save()

    def resume(self) -> None:
        if self._started or not self._forgot or self._wallet.meta.get(BEHIND) is not None:
            self._patient_until = asyncio.get_running_loop().time() + STRAGGLERS
        for witness in self.doubts.others:
            if witness in self.unheard and witness not in self._surveying:
                self._surveying[witness] = self._tasks.spawn(self._survey(witness))

    def remembers(self, serial: int) -> bool:
        """Whether we know enough of this token to say where it stands. Voting needs more."""
        if not self.unheard:
            return True
        missing = len(self.unheard.intersection(self._network.committee(serial)))
        waited = asyncio.get_running_loop().time() > self._patient_until
        return missing <= (self._network.faulty if waited else 0)

    def heard_enough(self, serial: int) -> bool:
        """Whether we know the last hop at which we may have voted on this token."""
        return not self._forgot or heard_enough(self._network, serial, self.unheard)

    def clears(self, asker: bytes, transfer: Transfer, repeated: bool) -> bool:
        """Whether the vote in our entry is safe to send, whatever we have forgotten."""
        if not self._forgot:
            return True
        doubt = self.doubts.get(transfer.serial)
        if may_vote(self._network, self._post.me, asker, transfer, doubt):
            self.doubts.put(transfer.serial, given(doubt, transfer))
            return True
        # Usually the others make a quorum without us, so evidence is sought only when we are asked
        # again.
        if repeated:
            self._vouching.seek(transfer.serial)
        return False

    def _may_sign(self, serial: int) -> bool:
        """Whether this node may spend the token while it is catching up.

        If we are on the token's committee, our own answer counts in the check that the token is
        unspent. If we spent it and forgot, our answer and a liar's could together make that check
        pass. So such a token waits until enough other witnesses have told us what they know.
        """
        return self.heard_enough(serial) or self._post.me not in self._network.committee(serial)

    async def _survey(self, witness: bytes) -> None:
        database = self._wallet.database
        start: int | None = 0
        empty = 0
        while start is not None:
            page = await page_of(self._post, witness, start)
            entries = self._valid_entries(page.entries, start)
            if entries:
                await database.insist(partial(self._take, witness, entries))
            elif (empty := empty + 1) > EMPTY_PAGES:
                await asyncio.sleep(PAGE_PAUSE)
            # A witness that repeats itself or forges an entry is a liar, so we stop reading from
            # it. Safety does not depend on a liar's remaining pages.
            last = entries[-1][0].token.serial if entries else start
            honest = len(entries) == len(page.entries)
            start = page.more if honest and page.more is not None and page.more > last else None
        del self._surveying[witness]
        self.unheard.discard(witness)
        self._keeper.check_all()
        await database.insist(self._save)
        self._post.changed.fire()

    def _save(self) -> None:
        if self._forgot:
            self.doubts.save_unheard(self.unheard)

    def _valid_entries(self, entries: tuple[Entry, ...], start: int) -> list[tuple[Entry, Entry]]:
        """Each entry paired with its valid part, up to the first that is forged or out of order."""
        sound = []
        for entry in entries:
            if entry.token.serial < start:
                break
            try:
                part = sound_part(self._network, entry)
            except Invalid:
                break
            sound.append((entry, part))
            start = entry.token.serial + 1
        return sound

    def _take(self, witness: bytes, entries: list[tuple[Entry, Entry]]) -> None:
        for shown, entry in entries:
            serial = entry.token.serial
            self._payments.learn(entry.token, entry.voted)
            committee = self._network.committee(serial)
            if self._post.me not in committee:
                continue
            old = self._wallet.votes.get(serial)
            self._wallet.record(old, ours := merged(old, entry))
            if self._forgot and witness in committee:
                doubt = self.doubts.get(serial)
                # Once enough have answered, a late answer must not put more hops in doubt.
                if not self.heard_enough(serial):
                    doubt = widened(doubt, shown)
                self.doubts.put(serial, vouched(doubt, ours, witness, entry))
