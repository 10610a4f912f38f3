"""Refuses a run that cannot fit this machine, and warns of one that will be slow to start."""

import logging
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from time import monotonic  # this stays the real clock after `time.monotonic` is patched
from typing import NamedTuple

from scripnet.lab.experiment import Experiment
from scripnet.lab.scenario.scenario import Scenario
from scripnet.protocol.errors import BadInput

# The bytes that each of these takes at the least. All are well below what was measured as the
# growth of resident memory on 64-bit Linux, so that no run is refused which would have fitted.
_PEER = 80  # on arrays; measured 100 to 125
_ROUND = 160  # measured 310
_NODE = 250_000  # measured 410,000
_TOKEN = 3_000  # in a node's wallet; measured 8,000 to 10,000
_PROCESS = 20_000_000  # that runs one peer's app; measured 32,000,000
_REQUEST = 12  # three 32-bit numbers
_DRAWN = 16  # a request of unequal demand: its client, its server and its time
_RECORD = 150  # what real nodes add to a kept request

_FILES = 4  # that a running node holds open
_MOST_HOSTS = 8  # the processes among which a lab without an app shares its nodes
_SMALL = 32_000_000  # bytes; less than Python and numpy have taken already
_LONGEST = 2**32  # seconds, after which a clock's float no longer counts microseconds

_SLOW_START = 120  # seconds
_SAMPLE = 2.0  # seconds of starting from which its pace is judged
# The milliseconds that it took on one machine to issue a member or a token, and to issue and start
# it. Only their ratios are used.
_ISSUING_MEMBER, _STARTING_MEMBER = 0.5, 7.0
_ISSUING_TOKEN, _STARTING_TOKEN = 0.04, 0.2

log = logging.getLogger("scripnet.lab")


class Need(NamedTuple):
    what: str
    option: str
    total: int  # bytes
    own: int  # the part of them that is in this process, or in the one on the virtual clock


class Limit(NamedTuple):
    size: float  # bytes
    name: str
    by_process: bool = False


def require_fit(experiment: Experiment) -> None:
    """Raise `BadInput` if the run certainly exceeds a limit of this machine.

    Call it where the run is made. A sweep also plans runs that it never makes, or sends elsewhere.
    """
    if experiment.app and experiment.app.seconds > _LONGEST:
        raise BadInput(f"--seconds is at most {_LONGEST:,}, beyond which a clock loses precision")
    needs = list(_needs(experiment))
    if sum(need.total for need in needs) > _SMALL:
        for limit in sorted(memory_limits()):
            sizes = {need: need.own if limit.by_process else need.total for need in needs}
            if (size := sum(sizes.values())) > limit.size:
                most = max(sizes, key=sizes.__getitem__)
                raise BadInput(
                    f"this run needs at least {_bytes(size)} of memory, mostly for {most.what}, "
                    f"but {limit.name} is {_bytes(limit.size)}. {most.option}"
                )
    nodes = experiment.scenario.peers + experiment.scenario.witnesses
    if (files := _open_files(experiment, nodes)) > (allowed := _rlimit("RLIMIT_NOFILE", 1)):
        raise BadInput(
            f"{nodes:,} nodes need at least {files:,} open files in one process, but the limit "
            f"(ulimit -Hn) is {allowed:,}. Lower --peers, or raise the limit"
        )


def _needs(experiment: Experiment) -> Iterator[Need]:
    scenario, workload, place = experiment.scenario, experiment.workload, experiment.place
    peers, fewer = f"{scenario.peers:,} peers", "Lower --peers"
    if place == "arrays" and workload is None:
        yield Need(peers, fewer, *[scenario.peers * _PEER] * 2)
    elif place in ("virtual", "processes"):  # containers may run on another machine
        each = _PROCESS if place == "processes" and experiment.app else _NODE
        for what, option, size in (
            (peers, fewer, scenario.peers * each),
            (f"{scenario.witnesses:,} witnesses", "Lower --witnesses", scenario.witnesses * each),
            (f"{scenario.issued:,} tokens", "Lower --supply or --peers", scenario.issued * _TOKEN),
        ):
            yield Need(what, option, size, size if place == "virtual" else 0)
    if scenario.draws_demand:
        yield Need("its requests", "Lower --rounds or --peers", *[scenario.requests * _DRAWN] * 2)
    # Only in rounds at which every peer is present is the number of requests known beforehand.
    if workload is None and not scenario.schedule.changes:
        yield Need("its rounds", "Lower --rounds", *[scenario.rounds * _ROUND] * 2)
        if experiment.keeps_requests:
            each = _REQUEST if place == "arrays" else _REQUEST + _RECORD
            size = scenario.requests * each
            yield Need("its requests", "Leave out --requests, or lower --rounds", size, size)


def _open_files(experiment: Experiment, nodes: int) -> int:
    """The least that the busiest process holds open."""
    if experiment.place == "virtual":
        return nodes * _FILES
    if experiment.place == "processes":  # with an app, the lab has two pipes to each node
        return 2 * nodes if experiment.app else nodes * _FILES // _MOST_HOSTS
    return 0


def memory_limits(root: Path = Path("/")) -> Iterator[Limit]:
    """The limits that can be found out. Swap counts as memory."""
    yield Limit(_rlimit("RLIMIT_AS"), "the limit on address space (ulimit -v)", by_process=True)
    if sys.platform == "linux":  # elsewhere this limit leaves out mapped memory
        yield Limit(_rlimit("RLIMIT_DATA"), "the limit on data (ulimit -d)", by_process=True)
    try:
        rows = [row.split() for row in (root / "proc/meminfo").read_text().splitlines()]
        memory = {row[0]: 1024 * int(row[1]) for row in rows}
        physical, swap = memory["MemTotal:"], memory["SwapTotal:"]
    except (OSError, LookupError, ValueError):
        with suppress(AttributeError, OSError, ValueError):  # Windows raises a MemoryError instead
            # macOS compresses memory and adds swap as it is needed, so allow generously for both.
            physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
            yield Limit(8 * physical, "eight times this machine's memory")
        return
    yield Limit(physical + swap, "this machine's memory" + (" with swap" if swap else ""))
    yield Limit(_cgroup_limit(root, swap), "the memory limit of its container or cgroup")


def _cgroup_limit(root: Path, swap: int) -> float:
    """The tightest limit of this process's cgroup and those above it, in version 1 or 2."""
    folders: list[Path] = []
    with suppress(OSError, ValueError):
        for row in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = row.split(":", 2)
            if controllers in ("", "memory"):
                own = Path(path.lstrip("/"))
                folders += (root / "sys/fs/cgroup" / controllers / it for it in (own, *own.parents))

    def least(*names: str) -> float:
        sizes = [math.inf]
        for file in (folder / name for folder in folders for name in names):
            with suppress(OSError, ValueError):  # it is missing, or says "max"
                sizes.append(int(file.read_text()))
        return min(sizes)

    memory = least("memory.max", "memory.limit_in_bytes") + min(swap, least("memory.swap.max"))
    return min(memory, least("memory.memsw.limit_in_bytes"))


def _rlimit(name: str, which: int = 0) -> float:
    """A resource's soft limit, or if `which` is 1 its hard limit."""
    with suppress(ImportError):  # Windows has no such limits
        import resource

        if (limit := resource.getrlimit(getattr(resource, name))[which]) != resource.RLIM_INFINITY:
            return limit
    return math.inf


def _bytes(size: float) -> str:
    megabytes = Decimal(size) / 10**6  # the size may be too large for a float
    if megabytes < 1000:
        return f"{megabytes:.0f} MB"
    return f"{megabytes / 1000:,.1f} GB" if megabytes < 10**9 else f"{megabytes / 1000:.1e} GB"


class StartNotice:
    """Logs a warning if starting a lab's nodes will take minutes, judged by its pace so far.

    A run reports no progress until its nodes are up.
    """

    def __init__(self, scenario: Scenario) -> None:
        nodes, tokens = scenario.peers + scenario.witnesses, scenario.issued
        issuing = nodes * _ISSUING_MEMBER + tokens * _ISSUING_TOKEN
        self._times_issuing = (nodes * _STARTING_MEMBER + tokens * _STARTING_TOKEN) / issuing
        self._began, self._told = monotonic(), False

    def issued(self, members: int, total: int) -> None:
        self._judge(self._times_issuing * total / members)

    def started(self, hosts: int, total: int) -> None:
        if not hosts:
            self._began = monotonic()
        elif hosts < total:
            self._judge(total / hosts)

    def _judge(self, times_spent: float) -> None:
        spent = monotonic() - self._began
        if not self._told and spent >= _SAMPLE and spent * times_spent > _SLOW_START:
            self._told = True
            log.warning(
                "This is a long job: starting its nodes takes roughly %s minutes at its pace so "
                "far. Ctrl-C stops it.",
                f"{spent * times_spent / 60:,.0f}",
            )
