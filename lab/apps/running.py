"""A lab in which every peer runs the user's app."""

import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from scripnet.designer.issuing import issue, peer_names, witness_names
from scripnet.lab.apps import messages, places, program, tally
from scripnet.lab.apps.crew import Crew
from scripnet.lab.apps.messages import Go, Leave, Start, Stop
from scripnet.lab.live import process
from scripnet.lab.measuring import audit
from scripnet.lab.measuring.measure import Measurement
from scripnet.lab.measuring.result import AppRun
from scripnet.lab.scenario.matching import Scenario, start_holdings
from scripnet.node.membership.status import Status
from scripnet.node.transport.address import Broker
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput, ScripnetError

SECONDS = 20
_AT_ONCE = 16  # hosts that start together: more would only slow each other past their patience
_ENDING = program.GRACE + messages.BLOCKED + 15  # seconds, by which a host answers or ends itself
_SETTLING = 3.0  # seconds for the last payments to reach their wallets
_LOG = 1 << 20  # bytes kept of the end of a log
_LAST_LINES = 30


class Ran(NamedTuple):
    measurement: Measurement
    audit: audit.Audit
    app: AppRun


def run_app(
    scenario: Scenario,
    file: str | os.PathLike[str],
    seconds: float,
    broker: str | None,
    docker: bool,
    progress: Callable[[int, int], None] | None,
    tell: Callable[[str], None],
) -> Ran:
    """Issue a throwaway network, and measure it while the app runs for `seconds`."""
    app, names = program.check(file), scenario.names or peer_names(scenario.peers)
    _check(scenario, seconds, broker, docker)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scripnet-")))
        start, threshold = start_holdings(scenario).tolist(), scenario.threshold
        net = scratch / "net"
        # A roster only labels the peers, so its names need not be fit for folders.
        members, only = peer_names(scenario.peers), witness_names(scenario.witnesses)
        issue(
            net,
            members,
            start,
            threshold,
            environment=scenario.environment,
            rho=scenario.rho,
            only=only,
        )
        homes = [net / documents.HOMES / member for member in (*members, *only)]
        place = stack.enter_context(
            places.in_containers(app, homes, tell) if docker else places.here(app, scratch, broker)
        )
        lab = _Lab(scenario, place, homes, scratch)
        lab.start()
        lab.play(seconds, progress or (lambda done, total: None))
        wallets = lab.end()
        logs = {name: lab.log(peer) for peer, name in enumerate(names)}
    everyone = [*names, *only]
    faults = {everyone[peer]: what for peer, what in sorted(lab.crew.faults.items())}
    if not any(sum(counts.endings) for counts in lab.crew.latest.values()):
        name = next(iter(faults), names[0])
        said = f"{name} {faults[name]}" if faults else f"{name} logged:\n{_last(logs[name])}"
        raise ScripnetError(
            f"no request ended in {seconds:g} s, so there is nothing to measure. {said}"
        )
    return Ran(
        tally.measure(scenario, lab.crew.history, len(faults)),
        audit.audit_running(lambda: wallets, scenario.tokens),
        AppRun(app.name, seconds, logs, faults),
    )


def _check(scenario: Scenario, seconds: float, broker: str | None, docker: bool) -> None:
    if not (isinstance(seconds, int | float) and 0 < seconds < math.inf):
        raise BadInput(f"an app runs for a number of seconds above 0, not {seconds!r}")
    if scenario.mix:
        raise BadInput("an app sets `node.strategy` itself: leave out --mix")
    if broker is not None:
        if docker:
            raise BadInput("--docker runs its own broker on a closed network: leave out --broker")
        Broker.parse(broker)


class _Lab:
    def __init__(
        self, scenario: Scenario, place: places.Place, homes: Sequence[Path], scratch: Path
    ) -> None:
        self.crew = Crew()
        self._scenario, self._place, self._homes = scenario, place, homes
        self._logs = [scratch / f"{home.name}.log" for home in homes]

    def start(self) -> None:
        place = self._place
        for first in range(0, len(self._homes), _AT_ONCE):
            orders: dict[int, messages.Order] = {}
            for peer, home in enumerate(self._homes[first : first + _AT_ONCE], first):
                self._launch(self.crew, peer)
                seed = f"{self._scenario.seed}/{peer}"
                trades = peer < self._scenario.peers
                app = place.app if trades else None
                own = int(self._scenario.thresholds[peer]) if trades else None
                where = place.home(home), place.broker, app, place.folder(home)
                orders[peer] = Start(*where, seed, own)
            answers = self.crew.ask(orders, 2 * messages.STARTING)
            for peer in orders:
                if (done := answers.get(peer)) is None:
                    raise ScripnetError(f"before its `main`, a peer {self._death(peer)}")
                if done.error is not None:
                    raise (BadInput if done.bad_input else ScripnetError)(done.error)

    def play(self, seconds: float, progress: Callable[[int, int], None]) -> None:
        crew, whole = self.crew, math.ceil(seconds)
        crew.tell((peer, Go()) for peer in crew.hosts)
        began, peers = time.monotonic(), set(range(self._scenario.peers))
        for second in range(whole):
            progress(second, whole)
            left = began + min(second + 1, seconds) - time.monotonic()
            crew.wait(lambda: crew.alive & peers <= crew.faults.keys(), left)
        progress(whole, whole)

    def end(self) -> list[Status]:
        """Stop every app, then every node, and read the wallets."""
        crew, tokens = self.crew, self._scenario.tokens
        crew.ask(dict.fromkeys(crew.alive, Stop()), _ENDING)
        crew.wait(lambda: sum(each.holding for each in crew.latest.values()) == tokens, _SETTLING)
        wallets = self._wallets(crew)
        # The wallet of a peer that died is in its container, where only a new host can read it.
        readers = Crew()
        for peer in crew.hosts.keys() - wallets.keys():
            crew.faults.setdefault(peer, self._death(peer))
            self._launch(readers, peer)
        return [*wallets.values(), *self._wallets(readers).values()]

    def log(self, peer: int) -> str:
        with self._logs[peer].open("rb") as file:
            skipped = file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG))
            text = file.read(_LOG).decode(errors="replace")
        return f"[The first {skipped:,} bytes are left out.]\n" * bool(skipped) + text

    def _launch(self, crew: Crew, peer: int) -> None:
        with self._logs[peer].open("ab") as log:
            crew.add(peer, self._place.start(self._homes[peer], log))

    def _wallets(self, crew: Crew) -> dict[int, Status]:
        orders: dict[int, messages.Order] = {
            peer: Leave(self._place.home(self._homes[peer])) for peer in crew.alive
        }
        answers = crew.ask(orders, _ENDING)
        wallets = {peer: done.wallet for peer, done in answers.items() if done.wallet}
        for peer in wallets:  # in a container, the end of a log may still be on its way
            process.dismiss(crew.hosts[peer])
        crew.wait(lambda: not crew.alive & wallets.keys(), process.GRACE)
        return wallets

    def _death(self, peer: int) -> str:
        host = self.crew.hosts[peer]
        with suppress(subprocess.TimeoutExpired):  # an app can close the pipe and live on
            host.wait(process.GRACE)
        host.kill()
        code, log = host.wait(), self.log(peer)
        _, blocked, stacks = log.rpartition("Timeout (0:0")  # as faulthandler words it
        if not blocked:
            return f"died with exit code {code}. Its log ends:\n{_last(log)}"
        # The main thread is the oldest, and so is listed last.
        stack = stacks.rpartition("(most recent call first):\n")[2].splitlines()[:_LAST_LINES]
        return "blocked its loop, and was ended at (most recent call first):\n" + "\n".join(stack)


def _last(log: str) -> str:
    return "\n".join(log.splitlines()[-_LAST_LINES:]) or "(nothing)"
