"""Buying the missing pieces of one file, from several providers at once."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

from scripnet.node.client.offers import PATIENCE, Order
from scripnet.node.errors import (
    Cheated,
    NoTokens,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.files.fetch.pieces import PieceOnDisk, remove_spare_files, spare_files
from scripnet.node.files.fetch.providers import FIRST_WAIT, GAMBLE, FileProviders, Ranking
from scripnet.node.files.fetch.search import Manifest, Searcher
from scripnet.node.files.fetch.unfinished import networks_paid_in, piece_subject
from scripnet.node.files.progress import Progress
from scripnet.node.peer import Peer
from scripnet.node.requests import Cause, Hold, OpenRequest, RequestGroup
from scripnet.node.storage.wallet import Purchase
from scripnet.node.tasks import end, in_thread, log
from scripnet.protocol import files

# Pieces at once. One that is paid for keeps its place until it ends in its bytes or in a proof of
# fraud, which bounds both the room on disk and the tokens that a silent sharer can take.
PARALLEL = 4
TICK = 0.05  # seconds between checks on a download
IDLE = 0.25  # seconds between checks while there is nothing to start and no bytes are arriving
# Pieces of more than this many bytes are staggered: see `Download._can_take_another`.
LARGE = 8 << 20


@dataclass
class PieceAttempt:
    """One try at one piece: a new purchase from `provider`, or one that an earlier run began."""

    index: int
    provider: bytes
    spool: PieceOnDisk
    began: float
    request: OpenRequest
    purchase: bytes | None = None
    order: Order | None = None
    clock: asyncio.Timeout | None = None
    over: bool = False  # the try has ended, and its task only tidies up
    counted: bool = False  # whether the download's totals include its piece and its token
    # Samples of the time, and of the bytes that had arrived by then.
    past: deque[tuple[float, int]] = field(default_factory=deque)
    forecast: float = inf  # the earliest finishing time that its speed has ever predicted

    @property
    def arrived(self) -> int:
        return self.order.arrived if self.order else 0

    def time_left(self, now: float) -> float:
        """Estimate the seconds that the piece still needs, from its recent speed.

        The speed is taken over the later half of the attempt, so the longer it has run, the longer
        it may stall. A provider could slow down just so that it always seems nearly done. So one
        that is late by some time is taken to need at least as long again.
        """
        if not self.past or now > self.past[-1][0] + FIRST_WAIT / 4:
            self.past.append((now, self.arrived))
        while len(self.past) > 1 and self.past[1][0] <= (self.began + now) / 2:
            self.past.popleft()
        since, before = self.past[0]
        if self.arrived == before:
            return inf
        left = (self.spool.size - self.spool.received) * (now - since) / (self.arrived - before)
        self.forecast = min(self.forecast, now + left)
        return max(left, now - self.forecast)

    def abandon(self) -> None:
        if self.clock and not self.clock.expired():
            self.clock.reschedule(0)


class Download:
    def __init__(
        self,
        peer: Peer,
        searcher: Searcher,
        manifest: Manifest,
        folder: Path,
        target: int,
        group: RequestGroup,
        on_hold: Callable[[Hold], None],
        direct: bool,
        elsewhere: Iterable[tuple[int, Path]],
        gives_way: bool,
        on_route: Callable[[int, int, str], None],
        find_change: Callable[[], Awaitable[str | None]],
    ) -> None:
        """`elsewhere` lists encrypted pieces in other downloads, each with its index in this file.

        With `gives_way` the download raises Unreachable as soon as no provider can deliver, instead
        of waiting for one, so that other files get their turn.
        """
        self._elsewhere, self._gives_way = elsewhere, gives_way
        self._peer, self._manifest = peer, manifest
        self._folder, self._target, self._direct = folder, target, direct
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._loop = asyncio.get_running_loop()
        self._due: deque[int] = deque()
        self._active: dict[asyncio.Task[None], PieceAttempt] = {}
        self._done = manifest.size
        self._providers = FileProviders(peer, searcher, manifest.id, find_change)
        self._ranking = Ranking()
        self._lost_tokens = 0  # paid for pieces that did not open
        self._group, self._id = group, manifest.id.hex()
        self._on_hold, self._on_route = on_hold, on_route

    async def run(
        self, missing: list[int], providers: list[bytes], progress: Callable[[Progress], None]
    ) -> None:
        self._providers.known = providers
        self._done -= sum(map(self._length, missing))
        paid, lacking = await self._paid_for(), set(missing)
        self._due.extend(index for index in missing if index not in paid)
        for index, attempt in paid.items():
            self._launch(attempt)
            # If the piece is not missing, an earlier run wrote it but died before it closed the
            # purchase.
            if index not in lacking:
                self._done -= self._length(index)
                attempt.spool.written = True
        searching = self._providers.keep_searching(
            self._all_is_arriving, lambda: bool(self._active)
        )
        finder = asyncio.create_task(searching)
        shown = None
        try:
            while self._due or self._active:
                self._abandon_slow_attempts()
                self._give_way()
                self._dispatch()
                if (now := self._progress()) != shown:
                    if now.waiting and (shown is None or shown.why != now.why):
                        log.info("the download waits for %s: %r", now.waiting, now.why)
                    progress(shown := now)
                await self._pause(finder)
                for task in [task for task in (finder, *self._active) if task.done()]:
                    task.result()
                    self._active.pop(task, None)
        except BaseException:
            # A download that is cut short reports too, since its error says whether it has paid.
            try:
                progress(self._progress())
            except Exception:
                log.exception("the progress callback failed as its download ended")
            raise
        else:
            progress(self._progress())  # before the next await, where a timeout could skip it
        finally:
            self._note_waits(self._peer.keeper.spare)
            try:
                await end([finder, *self._active])
            finally:
                await remove_spare_files(self._folder)

    def _note_waits(self, spare: int) -> None:
        """Say what each piece is waiting for. That becomes its outcome if the fetch ends now."""
        started = {a.index: self._waits_for(a) for a in self._active.values() if not a.over}
        self._on_hold(Hold(self._queue_waits_for(spare, list(started.values())), started))

    def _queue_waits_for(self, spare: int, started: list[Cause]) -> Cause:
        """What holds up the pieces that have not been started.

        Our tokens may be reserved only for repeating requests to providers that have declined or
        failed. Those pieces are then held up by the providers, and not by a lack of tokens.
        """
        providers = self._providers
        if self._requests and (spare or started) and all(started):
            if providers.decliners.keys() & providers.known:
                return "refused"
            if providers.last_errors.keys() >= set(providers.trusted()):
                return "failed"
        return None if spare else "no_token"

    def _waits_for(self, attempt: PieceAttempt) -> Cause:
        """An attempt waits until it has an offer, if its provider declined or failed last time."""
        if attempt.purchase or (attempt.order and attempt.order.offered):
            return None
        if attempt.provider in self._providers.decliners:
            return "refused"
        return "failed" if attempt.provider in self._providers.last_errors else None

    @property
    def _requests(self) -> dict[int, OpenRequest]:
        return self._group.open.get(self._id, {})

    async def _pause(self, finder: asyncio.Task[None]) -> None:
        peer = self._peer
        if not (self._active or peer.keeper.spare):
            await peer.post.changed.wait_for(2 * IDLE)
            return
        coming = any(a.arrived and not a.spool.offer for a in self._active.values())
        quiet = peer.link.connected and not (coming or (self._due and self._providers.ready()))
        tasks = [finder, *self._active]
        await asyncio.wait(tasks, timeout=IDLE if quiet else TICK, return_when="FIRST_COMPLETED")

    async def _paid_for(self) -> dict[int, PieceAttempt]:
        """The purchases of this file's pieces that an earlier run left open, by piece index."""
        wallet, network = self._peer.wallet, self._peer.post.network.id
        left = [(p, p.offer) for _, p in wallet.purchases.items() if p.offer and p.offer.checked]
        pieces = range(len(self._manifest.pieces) if left else 0)
        networks = networks_paid_in(wallet, network)
        spools: dict[bytes, tuple[int, Path | None]] = {
            piece_subject(each, self._manifest.id, index): (index, None)
            for index in pieces
            for each in networks
        }
        for index, path in self._elsewhere if left else ():
            content = bytes.fromhex(path.parent.name)
            for each in networks:
                spools.setdefault(piece_subject(each, content, int(path.name)), (index, path))
        paid = {}
        for purchase, offer in left:
            if offer.request not in spools:
                continue
            index, spooled = spools[offer.request]
            attempt = self._attempt(index, offer.server.key, spooled)
            if await attempt.spool.resume(offer):
                # Our own copy comes first, since this download's folder is deleted at its end.
                if spooled is None or index not in paid:
                    attempt.purchase, paid[index] = purchase.id, attempt
            elif purchase.finished:  # opened already, or discarded: there is nothing to open
                wallet.purchases.delete(purchase.id)
                wallet.results.delete(purchase.id)
        return paid

    def _give_way(self) -> None:
        stuck = not self._active and self._providers.unable.issuperset(self._providers.trusted())
        if stuck and self._gives_way and self._peer.link.connected:
            if unable := self._providers.unable.intersection(self._providers.known):
                raise Unreachable(f"{self._names(unable)} could not deliver it")
            raise Unreachable("no member online shares it any more")

    def _dispatch(self) -> None:
        spare, launched = self._peer.keeper.spare, 0
        while self._due and launched < spare and len(self._active) < PARALLEL:
            worthy = self._ranking.worth_asking(self._providers.ready(), self._ages())
            if (provider := next(filter(self._can_take_another, worthy), None)) is None:
                break
            self._launch(self._attempt(self._due.popleft(), provider))
            launched += 1
        self._note_waits(spare - launched)

    def _progress(self) -> Progress:
        spools = [attempt.spool for attempt in self._active.values()]
        done, size = self._done + sum(spool.received for spool in spools), self._manifest.size
        paid = files.piece_count(self._done, self._piece_size) + self._lost_tokens
        paid += sum(not a.counted and self._purchase(a) is not None for a in self._active.values())
        return Progress(min(done, size), size, *self._cause_of_wait(), paid)

    def _cause_of_wait(self) -> tuple[str | None, str]:
        """What the download is waiting for and why, if nothing has arrived for a while."""
        peer, attempts, now = self._peer, self._active.values(), self._loop.time()
        moved = (a.order.moved for a in attempts if a.order and a.order.moved is not None)
        if not (self._due or attempts) or max(moved, default=-inf) > now - PATIENCE:
            return None, ""
        if not attempts and not peer.keeper.spare:
            return "tokens", "this member has no token to spend, and earns one by serving"
        if not peer.link.connected:
            return "providers", "this member is not connected to the broker"
        overdue = [attempt for attempt in attempts if attempt.began < now - PATIENCE]
        if peer.keeper.stalled and (away := peer.keeper.absent_witnesses()):
            return "witnesses", f"these witnesses are away: {self._names(away)}"
        if cause := next(filter(None, map(self._why_unopened, overdue)), None):
            return cause
        if silent := {attempt.provider for attempt in overdue if not attempt.spool.offer}:
            return "providers", f"nothing comes from {self._names(silent)}"
        errors = self._providers.last_errors
        if any(attempt.spool.offer or attempt.provider not in errors for attempt in attempts):
            return None, ""
        reasons = [errors[key] for key in self._providers.known if key in errors]
        nobody = self._providers.change or "no member online shares the file"
        return "providers", "; ".join(reasons[:3]) or nobody

    def _why_unopened(self, attempt: PieceAttempt) -> tuple[str, str] | None:
        """What a paid piece waits for. It is never bought again, since its key may yet come."""
        peer, purchase = self._peer, self._purchase(attempt)
        if purchase is None or purchase.finished:
            return None
        seller = purchase.offer.server.name if purchase.offer else ""
        if peer.wallet.earlier(purchase):
            return "providers", (
                f"neither {seller} nor the old witnesses have given the key of a piece that was "
                "paid for before a renewal; "
                f"to pay for it anew, delete {attempt.spool.path} and fetch again"
            )
        committee = set(peer.post.network.committee(purchase.token.serial))
        if purchase.paid is None:
            mute = self._names(committee - peer.post.online)
            return ("witnesses", f"these witnesses are away: {mute}") if mute else None
        withheld = f"{seller} has not given the key of a paid piece"
        if away := [key for key in committee if not peer.directory.is_online(key)]:
            return "witnesses", f"{withheld}, and these witnesses are away: {self._names(away)}"
        return "witnesses", f"{withheld}, nor have its witnesses"

    def _names(self, members: Iterable[bytes]) -> str:
        return ", ".join(sorted(map(self._peer.post.keyring.name, members)))

    def _purchase(self, attempt: PieceAttempt) -> Purchase | None:
        offer, purchases = attempt.spool.offer, self._peer.wallet.purchases.rows.values()
        return next((each for each in purchases if each.offer == offer), None) if offer else None

    def _ages(self) -> dict[bytes, list[float]]:
        ages: dict[bytes, list[float]] = {}
        for attempt in self._active.values():
            ages.setdefault(attempt.provider, []).append(self._loop.time() - attempt.began)
        return ages

    def _can_take_another(self, provider: bytes) -> bool:
        """Whether this provider may be asked for another piece now.

        Large pieces are staggered, so that one is being encrypted while another travels and a third
        is opened.
        """
        spools = [a.spool for a in self._active.values() if a.provider == provider]
        coming = [s.received for s in spools if not s.offer and LARGE < s.size > s.received]
        return len(coming) < 2 and all(coming)

    def _abandon_slow_attempts(self) -> None:
        """Abandon unpaid pieces that another provider should deliver sooner."""
        now = self._loop.time()
        unpaid = [a for a in self._active.values() if not a.spool.offer]
        silent = [a for a in reversed(unpaid) if not a.spool.received]
        # `stalled` requests are waiting for their tokens' witnesses. We take those to be the newest
        # silent attempts, and do not hold the time against their providers.
        for attempt in silent[: self._peer.keeper.stalled]:
            attempt.began = now
        ready, ages = self._providers.ready(), self._ages()
        for attempt in unpaid:
            if not self._peer.link.connected:  # our own outage is not held against the provider
                attempt.began += TICK
                attempt.forecast = inf
                continue
            age, left = now - attempt.began, attempt.time_left(now)
            if self._ranking.outdone(attempt.provider, age, left, ready, ages):
                attempt.abandon()

    def _attempt(self, index: int, provider: bytes, path: Path | None = None) -> PieceAttempt:
        start, digest = index * self._piece_size, self._manifest.pieces[index]
        path = path or self._folder / str(index)
        spool = PieceOnDisk(path, self._target, start, self._length(index), digest)
        # A piece that is written already, and only has its purchase left to close, is no request.
        request = self._requests.get(index) or OpenRequest()
        return PieceAttempt(index, provider, spool, self._loop.time(), request)

    def _launch(self, attempt: PieceAttempt) -> None:
        self._active[asyncio.create_task(self._buy(attempt))] = attempt

    async def _buy(self, attempt: PieceAttempt) -> None:
        index, provider, spool = attempt.index, attempt.provider, attempt.spool
        try:
            async with asyncio.timeout(None) as attempt.clock:
                await self._obtain(attempt)
        except NoTokens:
            await asyncio.sleep(TICK)
        except TimeoutError:
            log.info("piece %d: left %r for another", index, self._peer.post.keyring.name(provider))
            self._providers.decliners.pop(provider, None)
            self._record_failure(attempt)
        except (Cheated, Refused, ServiceFailed, UnknownService, Unreachable) as error:
            log.info("piece %d: %r", index, str(error))
            self._providers.note_error(provider, error)
            self._record_failure(attempt)
        else:
            self._providers.note_delivery(provider, attempt.began)
            if not attempt.purchase:
                self._ranking.delivered(provider, self._loop.time() - attempt.began)
        finally:
            spool.close()
            if spool.written:  # even if a cancel came while it was being opened
                self._group.traded(self._id, index)
        attempt.counted = True
        if spool.written:  # counted before the next await, or the progress shown would step back
            self._done += self._length(index)
        if spool.offer:  # an incomplete piece is kept, since a later attempt may resume it
            self._lost_tokens += not spool.written
            reusable = spool.path.parent == self._folder and self._wants_spare_file()
            await in_thread(spool.leave_as_spare if reusable else spool.remove)
        if not spool.written:
            self._due.appendleft(index)

    def _wants_spare_file(self) -> bool:
        """Whether a piece is still to start, and the pieces on disk are within the room quoted."""
        if not self._due:
            return False
        in_use = sum(attempt.spool.path.exists() for attempt in self._active.values())
        return in_use + len(spare_files(self._folder)) <= PARALLEL

    async def _obtain(self, attempt: PieceAttempt) -> None:
        request, token_wait = attempt.request, self._group.token_wait
        try:
            if attempt.purchase:
                request.server = attempt.provider
                await self._peer.client.collect(attempt.purchase, None, attempt.spool)
            else:
                order = attempt.order = self._order(attempt.index)
                order.serial, order.request = attempt.spool.serial, request
                order.peer, order.parcel = attempt.provider.hex(), attempt.spool
                order.patience = max(PATIENCE, self._ranking.patience(attempt.provider))
                await self._peer.client.request(order, None)
        finally:
            attempt.clock, attempt.over = None, True
            request.had_token += self._group.token_wait - token_wait

    def _record_failure(self, attempt: PieceAttempt) -> None:
        seconds, spool = self._loop.time() - attempt.began, attempt.spool
        self._ranking.failed(attempt.provider, seconds, spool.received / spool.size)

    def _all_is_arriving(self) -> bool:
        now = self._loop.time()
        return all(a.time_left(now) < GAMBLE for a in self._active.values()) and not self._due

    def _order(self, index: int) -> Order:
        argument = files.piece_argument(self._manifest.id, index)
        return Order(files.SERVICE, argument, None, direct=self._direct, on_route=self._on_route)

    def _length(self, index: int) -> int:
        return min(self._piece_size, self._manifest.size - index * self._piece_size)
