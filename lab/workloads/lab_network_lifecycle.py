"""The throwaway network of a lab, from its issue to its audit, whatever the workload and place."""

import os
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.experiment_record import Experiment
from scripnet.lab.live import app_runner, host_messages
from scripnet.lab.live.host_messages import Attend, Count, Done, Inspect, Order, Setup, Start, Stop
from scripnet.lab.live.sending_orders_to_hosts import HostPool, Hosts
from scripnet.lab.live.temporary_folder import scratch_folder
from scripnet.lab.measuring.audit_from_wallets import Audit, audit_running
from scripnet.lab.measuring.latency_and_cpu_load import Pace
from scripnet.lab.scenario.holdings_and_matching import Ints, start_holdings
from scripnet.lab.scenario.issuing_lab_network import issue_network
from scripnet.lab.scenario.strategies import APP
from scripnet.lab.workloads import choosing_where_hosts_run
from scripnet.node.membership.home_status import Status
from scripnet.protocol.errors import ScripnetError

_AT_ONCE = 16  # hosts that start at once; more would slow each other until they timed out
_SILENCE = 40 + app_runner.GRACE + host_messages.BLOCKED  # seconds before a host counts as hung
_LOG = 1 << 20  # bytes kept of the end of a log
_LAST_LINES = 30


@contextmanager
def running(
    experiment: Experiment, tell: Callable[[str], None], virtual: Hosts | None
) -> Iterator["LabNetwork"]:
    """Issue and start a lab's network. It is yielded with every node up and no request made."""
    with ExitStack() as stack:
        # A worker on the virtual clock cannot start the process that `scratch_folder` uses to clean
        # up. It needs none, since its parent removes all of its temporary files.
        scratch = Path(tempfile.mkdtemp()) if virtual else stack.enter_context(scratch_folder())
        homes = issue_network(scratch / "net", experiment.scenario, seeded=bool(virtual))
        site = stack.enter_context(
            choosing_where_hosts_run.prepared(experiment, homes, scratch, tell, virtual)
        )
        network = LabNetwork(experiment, site, homes, scratch)
        network.start()
        yield network


class LabNetwork:
    """The running members of a lab, numbered with the peers before the dedicated witnesses.

    Members go to the hosts in turn, so that the witnesses are spread over all the hosts.
    """

    def __init__(
        self,
        experiment: Experiment,
        site: choosing_where_hosts_run.Site,
        homes: Sequence[Path],
        scratch: Path,
    ) -> None:
        self.pool = HostPool(site.hosts)
        self.pool.on_death = self._give_up
        self.ids: dict[int, str] = {}
        self._experiment, self._site, self._homes = experiment, site, homes
        self._scenario, self._scratch = experiment.scenario, scratch
        slowest = self._scenario.lines.trip
        self.patience = _SILENCE + len(homes) / site.size + 20 * slowest
        self._settling = host_messages.SETTLING + 10 * slowest

    def start(self) -> None:
        scenario, site, app = self._scenario, self._site, self._experiment.app
        functions = dict(scenario.functions)
        if app and isinstance(app.source, bytes):
            functions[f"<{APP}>"] = app.source
        source = (site.app or f"<{APP}>") if app else None
        names = list(scenario.names) if scenario.functions else []
        setups, trip = list(self._setups()), scenario.lines.trip
        for first in range(0, site.size, _AT_ONCE):
            orders: dict[int, Order] = {}
            for host in range(site.size)[first : first + _AT_ONCE]:
                self._launch(host)
                members = setups[host :: site.size]
                orders[host] = Start(
                    members, site.broker, scenario.seed, source, functions, names, trip
                )
            for done in self.pool.ask(orders, 2 * host_messages.STARTING + self.patience).values():
                self.ids |= done.ids
        self.pool.standings = {
            peer: host_messages.PeerState(peer, holding)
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
        lines = self._scenario.lines
        if not (loads and (lines.slow or self._experiment.app)):
            return None
        busy = [load.busy for load in loads]
        return Pace.judge(
            min(1, max(*busy, sum(busy) / choosing_where_hosts_run.cores())),
            statistics.mean(load.lag for load in loads),
            statistics.mean(lines.ranges.get("latency", (0, 0))),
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
        return f"[The first {skipped:,} bytes are left out.]\n" * bool(skipped) + text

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
        scenario, site = self._scenario, self._site
        thresholds, strategies = scenario.thresholds.tolist(), scenario.strategies
        stakes = scenario.best_responders()
        for peer, home in enumerate(self._homes):
            if peer >= scenario.peers:
                yield Setup(peer, site.home(home))
                continue
            line = scenario.lines.draw(scenario.seed, peer)
            folder = site.folder(home) if self._experiment.app else ""
            conduct = thresholds[peer], strategies[peer]
            modes = scenario.lines.direct, scenario.unbound
            yield Setup(
                peer, site.home(home), *conduct, line, folder, *modes, stakes=stakes.get(peer)
            )

    def _homes_of(self, host: int) -> list[str]:
        return [self._site.home(home) for home in self._homes[host :: self._site.size]]

    def _log_file(self, host: int) -> Path:
        return self._scratch / f"{host}.log"

    def _launch(self, host: int) -> None:
        self.pool.start(host, self._log_file(host) if self._experiment.app else None)


def last_lines(log: str) -> str:
    return "\n".join(log.splitlines()[-_LAST_LINES:]) or "(nothing)"
