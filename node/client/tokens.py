"""Which token to spend: one that is free, known to be unspent, and has its witnesses up.

A wallet cannot tell that it is an old copy of itself, and a second transfer for one hop can split
the votes and lock the token for good. So after every start, and for every payment that answers no
open offer, the committee is asked about a token before anything is signed for it.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from scripnet.node import events
from scripnet.node.client.payments import Payments
from scripnet.node.discovery.quorum import attendance, listed
from scripnet.node.errors import HomeError, NoTokens
from scripnet.node.messaging.calls import Post
from scripnet.node.storage.database import DISK_RETRY
from scripnet.node.storage.wallet import Wallet
from scripnet.node.tasks import QuietLog, Tasks
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Check, Hello, Standing
from scripnet.protocol.tokens import Token
from scripnet.protocol.voting import Entry, sound_part

# Seconds before the first warning. A node that has just connected needs a moment to hear who is
# online.
NOTICE = 0.5

QUORUM_WAIT = 10.0  # seconds to wait for a quorum to come online, before asking regardless
GRACE = 0.5  # seconds to wait for the other witnesses, once a quorum has answered


class Waiting:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self._post = post
        self._wallet = wallet
        self._log = QuietLog()

    @contextmanager
    def on(self, serials: Callable[[], list[int]]) -> Iterator[None]:
        """Warn if the block is held up because none of these tokens has a quorum online."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer
            if names := self._awaited(serials()):
                self._log.warn("a request waits for witnesses that are away: %s", listed(names))
            else:
                timer = loop.call_later(2 * NOTICE, look)

        timer = loop.call_later(NOTICE + 2 * self._post.round_trip, look)
        try:
            yield
        finally:
            timer.cancel()

    def _awaited(self, serials: list[int]) -> list[str]:
        post, network = self._post, self._post.network
        if not (serials and post.link.connected) or self._wallet.closed:
            return []
        if attendance(network, post.online, serials).movable:
            return []
        seats = {key for serial in serials for key in network.committee(serial)}
        return [network.witnesses[key].name for key in seats - post.online]


class TokenKeeper:
    def __init__(self, post: Post, wallet: Wallet, tasks: Tasks, payments: Payments) -> None:
        self.wallet = wallet
        self.on_stale: Callable[[], None] = lambda: None
        self.may_sign: Callable[[int], bool] = lambda serial: True
        self.stalled = 0  # how many requests are waiting for witnesses
        self.waiting = Waiting(post, wallet)
        self._post = post
        self._network = post.network
        self._tasks = tasks
        self._payments = payments
        self._reserved: set[int] = set()
        # By serial, the hop at which the token was found unspent.
        self._checked: dict[int, int] = {}
        self._checking: set[int] = set()
        self._reuses_checks = True

    @property
    def holding(self) -> int:
        return len(self.wallet.tokens)

    @property
    def spare(self) -> int:
        """Tokens that no request has reserved or waits for."""
        return max(0, len(self._free()) - self.stalled)

    def check_all(self) -> bool:
        """Start checking every unchecked token with its witnesses. True if all are checked."""
        return all([self._is_checked(token) for token in self.wallet.tokens.values()])  # noqa: C419

    def skip_checks(self) -> None:
        """Only for a lab, which knows that this wallet is no old copy."""
        held = self.wallet.tokens.values()
        self._checked |= {token.serial: token.hop for token in held if self.wallet.is_vetted(token)}

    def check_before_each_use(self) -> None:
        """For when a copy of this wallet runs elsewhere, and may spend any token at any time."""
        self._reuses_checks = False

    def earn(self, token: Token, fresh: bool) -> None:
        """Store a valid token that was paid to us.

        It is `fresh` if it pays an offer that is still open. Then it cannot be a replay, and needs
        no check with its witnesses.
        """
        if self.wallet.accept(token, fresh):
            self._post.feed.emit(events.Earned(token.transfer.payer.hex(), self.holding))
            if fresh:
                self._checked[token.serial] = token.hop
            self._is_checked(token)
            self._post.changed.fire()

    async def reserve(self, serial: int | None = None) -> Token:
        """Reserve a token, waiting for its witnesses if need be. With none free it raises at once.

        The token with `serial` is preferred if it is as usable as any other.
        """
        if not self._reuses_checks:
            self._checked.clear()
        if token := self._best(serial):
            return self._take(token)
        self.stalled += 1
        try:
            with (
                # Presences can be lost or stale, so the absent witnesses are also asked directly.
                self._post.call(Hello(), []) as probe,
                self.waiting.on(lambda: [token.serial for token in self._free()]),
            ):
                while (token := self._best(serial)) is None:
                    probe.waiting = self.absent_witnesses()
                    await self._post.changed.wait()
        except asyncio.CancelledError:
            self._post.changed.fire()  # the token that this request waited for is spare again
            raise
        finally:
            self.stalled -= 1
        return self._take(token)

    def release(self, token: Token) -> None:
        self._reserved.discard(token.serial)
        if token.serial not in self.wallet.tokens:
            self._checked.pop(token.serial, None)
        self._post.changed.fire()

    def absent_witnesses(self) -> list[bytes]:
        seats = (key for token in self._free() for key in self._network.committee(token.serial))
        return [key for key in dict.fromkeys(seats) if key not in self._post.online]

    def _free(self) -> list[Token]:
        return [token for s, token in self.wallet.tokens.items() if s not in self._reserved]

    def _best(self, serial: int | None) -> Token | None:
        free = self._free()
        if serial is not None:
            free.sort(key=lambda token: token.serial != serial)
        if not free:
            why = "all its tokens are in use" if self.holding else "it holds no token"
            raise NoTokens(f"this node cannot buy: {why}. It earns one by serving a request.")
        best, most = None, self._network.quorum - 1
        for token in free:
            if (
                token.serial == serial
                and not self._is_checked(token)
                and not self.absent_witnesses()
            ):
                return None  # its check will end in a moment
            busy = self._payments.awaits_votes(token.serial)
            if self._is_checked(token) and not busy and self.may_sign(token.serial):
                committee = self._network.committee(token.serial)
                online = sum(key in self._post.online for key in committee)
                if online == len(committee):
                    return token
                if online > most:
                    best, most = token, online
        return best

    def _take(self, token: Token) -> Token:
        self._reserved.add(token.serial)
        return token

    def _is_checked(self, token: Token) -> bool:
        """Whether the witnesses have confirmed that the token is unspent. If not, start asking."""
        if self._checked.get(token.serial) == token.hop:
            return True
        if token.serial not in self._checking:
            self._checking.add(token.serial)
            self._tasks.spawn(self._check(token))
        return False

    async def _check(self, token: Token) -> None:
        try:
            vetted = self.wallet.is_vetted(token)
            if await self._has_moved(token):
                # A token that has moved shows that this wallet is an old copy, unless it came from
                # a replayed payment or a failed commit undid its arrival.
                if vetted and self.wallet.last_hop(token.serial) >= token.hop:
                    self.on_stale()
                if error := await self.wallet.database.committed():
                    raise error
            else:
                self._checked[token.serial] = token.hop
                self.wallet.vet(token)
        except HomeError:
            await asyncio.sleep(DISK_RETRY)
        self._checking.discard(token.serial)
        if held := self.wallet.tokens.get(token.serial):
            self._is_checked(held)
        self._post.changed.fire()

    async def _has_moved(self, token: Token) -> bool:
        committee = self._network.committee(token.serial)
        await self._post.changed.until(
            lambda: len(self._post.online.intersection(committee)) >= self._network.quorum,
            QUORUM_WAIT,
        )
        with self._post.call(Check(token), committee) as call, suppress(TimeoutError):
            async with asyncio.timeout(None) as grace:
                while call.waiting:
                    witness, answer = await call.answer()
                    if not isinstance(answer, Standing):
                        continue
                    if answer.token is not None and answer.token.serial == token.serial:
                        with suppress(Invalid):
                            news = sound_part(self._network, Entry(answer.token, answer.voted))
                            self._payments.learn(news.token, news.voted)
                    if self.wallet.tokens.get(token.serial) != token:
                        return True
                    call.done_with(witness)
                    if len(committee) - len(call.waiting) == self._network.quorum:
                        grace.reschedule(asyncio.get_running_loop().time() + GRACE)
        return False
