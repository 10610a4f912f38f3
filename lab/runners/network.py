"""The throwaway network of a lab: where its hosts run, and its life from issue to audit."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.containers import image, peers
from scripnet.lab.containers.image import build_image
from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts import app, processes
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.lab.hosts.orders import (
    BLOCKED,
    HOST_VARIABLE,
    SETTLING,
    STARTING,
    Attend,
    Count,
    Done,
    Inspect,
    Order,
    PeerState,
    Setup,
    Start,
    Stop,
    setups,
)
from scripnet.lab.hosts.pool import HostPool, Hosts, ProcessHosts
from scripnet.lab.hosts.processes import scratch_folder
from scripnet.lab.limits import StartNotice
from scripnet.lab.measures.audit import Audit, audit_running
from scripnet.lab.measures.timing import Pace
from scripnet.lab.scenario.scenario import Ints, issue_network, start_holdings
from scripnet.lab.scenario.strategies import APP
from scripnet.node.membership.status import Status
from scripnet.node.transport.address import DEFAULT_BROKER
from scripnet.protocol.errors import ScripnetError

LOOPBACK = "127.0.0.1"  # the address of a peer that has no container

_PEERS_PER_HOST = 4
_HOSTS_PER_CORE = 2  # one computes while the other waits for the disk
_MOST_HOSTS = 8

_AT_ONCE = 16  # hosts that start at once; more would slow each other until they timed out
_SILENCE = 40 + app.GRACE + BLOCKED  # seconds before a host counts as hung
_LOG = 1 << 20  # bytes kept of the end of a log
_LAST_LINES = 30


class Site(NamedTuple):
    """What a lab needs to start its hosts. The broker and the paths are as the hosts see them.

    On the virtual clock `broker` is a placeholder: a node must be given a URL, but never uses it.
    """

    size: int  # how many hosts
    hosts: Hosts
    broker: str
    app: str | None
    home: Callable[[Path], str]
    folder: Callable[[Path], str]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def prepared(
    experiment: Experiment,
    homes: Sequence[Path],
    scratch: Path,
    tell: Callable[[str], None],
    virtual: Hosts | None,
) -> Iterator[Site]:
    app = experiment.app
    file = app.source if app and isinstance(app.source, Path) else None
    with ExitStack() as stack:
        if experiment.place == "containers":
            packed = image.pack(file, tell) if file else None
            containers = stack.enter_context(
                peers.PeerContainers(build_image(tell, packed), scratch=bool(app))
            )
            tell(f"Starting {len(homes)} containers and a broker.")
            containers.prepare(homes)
            yield Site(
                len(homes),
                ProcessHosts(lambda host, log: containers.start(homes[host], log)),
                peers.BROKER,
                packed.path if packed else None,
                lambda home: peers.HOME,
                lambda home: peers.WORK,
            )
            return

        def start(host: int, log: IO[bytes] | None) -> subprocess.Popen[bytes]:
            environment = {**os.environ, HOST_VARIABLE: LOOPBACK}
            command = processes.module(processes.HOST)
            if app or experiment.scenario.functions:  # the user's code may leave things behind
                (temporary := scratch / "tmp").mkdir(exist_ok=True)
                command, environment["TMPDIR"] = processes.guarded(command), str(temporary)
            return stack.enter_context(processes.child(command, log, environment))

        # An app has a host to itself, so that its module state is its own.
        shared = min(_HOSTS_PER_CORE * cores(), _MOST_HOSTS, len(homes) // _PEERS_PER_HOST)
        yield Site(
            len(homes) if app else 1 if virtual else max(1, shared),
            virtual or ProcessHosts(start),
            DEFAULT_BROKER
            if virtual
            else experiment.broker or stack.enter_context(embedded_broker()),
            str(file) if file else None,
            str,
            lambda home: str(scratch / "work" / home.name),
        )


@contextmanager
def running(
    experiment: Experiment, tell: Callable[[str], None], virtual: Hosts | None
) -> Iterator["LabNetwork"]:
    """Issue and start a lab's network. It is yielded with every node up and no request made."""
    with ExitStack() as stack:
        # A worker on the virtual clock cannot start the process that `scratch_folder` uses to clean
        # up. It needs none, since its parent removes all of its temporary files.
        scratch = Path(tempfile.mkdtemp()) if virtual else stack.enter_context(scratch_folder())
        notice = StartNotice(scenario := experiment.scenario)
        homes = issue_network(
            scratch / "net", scenario, seeded=bool(virtual), progress=notice.issued
        )
        site = stack.enter_context(prepared(experiment, homes, scratch, tell, virtual))
        network = LabNetwork(experiment, site, homes, scratch)
        network.start(notice.started)
        yield network


class LabNetwork:
    """The running members of a lab, numbered with the peers before the dedicated witnesses.

    Members go to the hosts in turn, so that the witnesses are spread over all the hosts.
    """

    def __init__(
        self,
        experiment: Experiment,
        site: Site,
        homes: Sequence[Path],
        scratch: Path,
    ) -> None:
        self.pool = HostPool(site.hosts)
        self.pool.on_death = self._give_up
        self.ids: dict[int, str] = {}
        self._experiment, self._site, self._homes = experiment, site, homes
        self._scenario, self._scratch = experiment.scenario, scratch
        slowest = self._scenario.trip
        self.patience = _SILENCE + len(homes) / site.size + 20 * slowest
        self._settling = SETTLING + 10 * slowest

    def start(self, progress: Callable[[int, int], None]) -> None:
        scenario, site, app = self._scenario, self._site, self._experiment.app
        functions = dict(scenario.functions)
        if app and isinstance(app.source, bytes):
            functions[f"<{APP}>"] = app.source
        source = (site.app or f"<{APP}>") if app else None
        names = list(scenario.names) if scenario.functions else []
        members, trip = list(self._setups()), scenario.trip
        for first in range(0, site.size, _AT_ONCE):
            progress(first, site.size)
            orders: dict[int, Order] = {}
            for host in range(site.size)[first : first + _AT_ONCE]:
                self._launch(host)
                own = members[host :: site.size]
                orders[host] = Start(own, site.broker, source, functions, names, trip)
            for done in self.pool.ask(orders, 2 * STARTING + self.patience).values():
                self.ids |= done.ids
        self.pool.standings = {
            peer: PeerState(peer, holding)
            for peer, holding in enumerate(start_holdings(scenario).tolist())
        }

    def tell(self, peer: int, order: Order) -> None:
        self.pool.tell(peer % self._site.size, order)

    def tell_all(self, order: Order) -> None:
        for host in self.pool.alive:
            self.pool.tell(host, order)

    def ask_all(self, order: Order) -> list[Done]:
        return [*self.pool.ask(dict.fromkeys(self.pool.alive, order), self.patience).values()]

    def attendance(self, online: NDArray[np.bool_]) -> Attend:
        """The order that leaves just these peers running, beside those that only witness."""
        return Attend({self.ids[peer] for peer in np.flatnonzero(~online).tolist()})

    def holdings(self) -> Ints:
        """Each peer's holding, as its host last reported it."""
        standings = self.pool.standings
        return np.array([standings[peer].holding for peer in range(self._scenario.peers)])

    def ran_short(self) -> tuple[int, ...]:
        """The peers of a baseline that at some time had no token to spend, as last heard."""
        return tuple(peer for peer, standing in self.pool.standings.items() if standing.ran_short)

    def settle(self, seconds: float | None = None) -> Ints:
        """The holdings once no token is under way, or as they stand when that takes too long."""
        deadline = self.pool.now() + (seconds or self._settling)
        self.ask_all(Count())
        pause = 0.002
        while self.holdings().sum() != self._scenario.issued and self.pool.now() < deadline:
            self.pool.wait(lambda: False, pause := min(2 * pause, 0.25))
            self.ask_all(Count())
        return self.holdings()

    def stop(self) -> Pace | None:
        """End the run, and judge whether the CPU set its pace.

        With no lines and no app the CPU is meant to set it, so the result is None.
        """
        loads = [done.load for done in self.ask_all(Stop()) if done.load]
        scenario = self._scenario
        if not (loads and (scenario.shaped or self._experiment.app)):
            return None
        busy = [load.busy for load in loads]
        return Pace.judge(
            min(1, max(*busy, sum(busy) / cores())),
            statistics.mean(load.lag for load in loads),
            statistics.mean(
                statistics.mean(scenario.lines_of(group).ranges.get("latency", (0, 0)))
                for group in scenario.memberships
            ),
        )

    def audit(self) -> Audit:
        """Audit every wallet, and end the hosts.

        A host that died is started again first, since its wallets may be inside its container.
        """
        hosts = range(self._site.size)
        for host in set(hosts) - self.pool.alive:
            self._launch(host)

        def read() -> list[Status]:
            orders = {host: Inspect(self._homes_of(host)) for host in hosts}
            answers = sorted(self.pool.ask(orders, self.patience).items())
            return [wallet for _, done in answers for wallet in done.wallets]

        found = audit_running(read, self._scenario.issued)
        self.pool.dismiss()
        return found

    def log(self, host: int) -> str:
        with self._log_file(host).open("rb") as file:
            skipped = file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG))
            text = file.read(_LOG).decode(errors="replace")
        return f"[The first {skipped:,} bytes are left out.]\n{text}" if skipped else text

    def death(self, host: int) -> str:
        """How a host ended, as the rest of a sentence."""
        if silence := self.pool.silenced.get(host):
            return f"was silent for {silence:.0f} s, and was killed"
        died = f"died with exit code {self.pool.hosts.end(host)}"
        if not self._experiment.app:
            return died
        # If the app blocked, the host's watchdog has logged a report from faulthandler, which
        # begins with this text.
        _, blocked, stacks = (log := self.log(host)).rpartition("Timeout (0:0")
        if not blocked:
            return f"{died}. Its log ends:\n{last_lines(log)}"
        # The main thread is the oldest, and so is listed last.
        stack = stacks.rpartition("(most recent call first):\n")[2].splitlines()[:_LAST_LINES]
        return "blocked its loop, and was ended at (most recent call first):\n" + "\n".join(stack)

    def _give_up(self, host: int) -> None:
        who = "before its `main`, a peer" if self._experiment.app else "a host of the lab's nodes"
        raise ScripnetError(f"{who} {self.death(host)}")

    def _setups(self) -> Iterator[Setup]:
        peers = setups(self._scenario)
        for peer, home in enumerate(self._homes):
            setup = peers[peer] if peer < len(peers) else Setup(peer, seed=self._scenario.seed)
            setup.home = self._site.home(home)
            if self._experiment.app and peer < len(peers):
                setup.folder = self._site.folder(home)
            yield setup

    def _homes_of(self, host: int) -> list[str]:
        return [self._site.home(home) for home in self._homes[host :: self._site.size]]

    def _log_file(self, host: int) -> Path:
        return self._scratch / f"{host}.log"

    def _launch(self, host: int) -> None:
        self.pool.start(host, self._log_file(host) if self._experiment.app else None)


def last_lines(log: str) -> str:
    return "\n".join(log.splitlines()[-_LAST_LINES:]) or "(nothing)"
