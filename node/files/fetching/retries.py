"""The files of one fetch that cannot be had just now: when to try each again, and when to stop."""

import asyncio
from dataclasses import dataclass

from scripnet.node.errors import Unreachable
from scripnet.node.files.adding_up_fetch_progress import FetchTotals
from scripnet.node.files.fetching import buying_pieces, providers_of_one_file
from scripnet.node.files.fetching.searching import SharedFile, quoted
from scripnet.node.peer_wiring import Peer
from scripnet.protocol import files
from scripnet.protocol.errors import ScripnetError

WITHDRAWN = 10.0  # seconds of waiting for a file whose sharers are all online, and do not deliver


@dataclass
class _Wait:
    away: set[str]  # the file's sharers that were offline
    paid: int  # tokens paid for the file so far; if a try adds to them, the wait starts afresh
    # Only pauses are counted, and not time spent on other files or without the broker.
    seconds: float = 0.0


class Retries:
    def __init__(self, peer: Peer, tally: FetchTotals) -> None:
        self.due: dict[str, _Wait] = {}  # the files to try again, by id
        # By id, the last error of each file that is not saved.
        self.errors: dict[str, ScripnetError] = {}
        self._peer, self._tally = peer, tally
        self._clock = asyncio.get_running_loop().time
        self._pause = providers_of_one_file.REST

    async def connected(self) -> None:
        """Wait for the broker, for as long as it takes."""
        if not self._peer.link.connected:
            self._tally.waiting("this member is not connected to the broker")
            while not self._peer.link.connected:
                await self._peer.post.changed.wait_for(buying_pieces.IDLE)
            self._tally.waiting("")

    def away(self, file: SharedFile) -> set[str]:
        return set(file.providers) - self._online()

    def settle(self, file: SharedFile) -> None:
        self.due.pop(file.id, None)
        self.errors.pop(file.id, None)
        self._tally.problems.pop(file.id, None)

    def fail(self, file: SharedFile, names: list[str], error: ScripnetError) -> None:
        self.due.pop(file.id, None)
        self.errors[file.id] = error
        self._tally.set_aside(file.id, [f"{quoted(name)}: {error}" for name in names])

    def postpone(
        self, file: SharedFile, names: list[str], error: Unreachable, were_away: set[str]
    ) -> None:
        """Set a file aside, and try it again later unless it has been waited for long enough.

        `were_away` are its sharers that were offline when the try began.
        """
        away, paid = were_away | self.away(file), self._tally.paid_for(file.id)
        wait = self.due.get(file.id)
        if not (wait and bool(wait.away) == bool(away) and paid <= wait.paid):
            wait = _Wait(away, paid)
        if away:
            sharers = sorted(self._peer.post.keyring.name(bytes.fromhex(key)) for key in away)
            error = Unreachable(f"its sharers are away: {', '.join(sharers)}")
        self.fail(file, names, error)
        if (
            wait.seconds < (providers_of_one_file.GIVE_UP if away else WITHDRAWN)
            or not self._peer.link.connected
        ):
            wait.away, self.due[file.id] = away, wait

    async def pause(self) -> None:
        """Wait for the next round of tries, which begins at once if a sharer comes back."""
        await self.connected()
        away, began = {key for wait in self.due.values() for key in wait.away}, self._clock()
        self._tally.waiting(
            "the sharers of some files are away" if away else "some files cannot be had just now"
        )
        await asyncio.sleep(buying_pieces.IDLE)
        await self._peer.post.changed.until(lambda: away and away & self._online(), self._pause)
        self._pause = min(2 * self._pause, providers_of_one_file.REFRESH)
        for wait in self.due.values():
            wait.seconds += self._clock() - began

    def _online(self) -> set[str]:
        return {key.hex() for key in self._peer.directory.providers(files.SERVICE, refresh=False)}
