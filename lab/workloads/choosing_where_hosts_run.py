"""Where a lab's hosts run: on the virtual clock, in processes, or in a container each."""

import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from scripnet.lab.containers import app_bundle, peer_containers
from scripnet.lab.containers.building_image import build_image
from scripnet.lab.experiment_record import Experiment
from scripnet.lab.live import child_processes
from scripnet.lab.live.embedded_broker import embedded_broker
from scripnet.lab.live.host_messages import HOST_VARIABLE
from scripnet.lab.live.reaching_hosts_through_pipes import ProcessHosts
from scripnet.lab.live.sending_orders_to_hosts import Hosts
from scripnet.node.transport.broker_address import DEFAULT_BROKER

_PEERS_PER_HOST = 4
_HOSTS_PER_CORE = 2  # one computes while the other waits for the disk
_MOST_HOSTS = 8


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
            packed = app_bundle.pack(file, tell) if file else None
            containers = stack.enter_context(
                peer_containers.PeerContainers(build_image(tell, packed), scratch=bool(app))
            )
            tell(f"Starting {len(homes)} containers and a broker.")
            containers.prepare(homes)
            yield Site(
                len(homes),
                ProcessHosts(lambda host, log: containers.start(homes[host], log)),
                peer_containers.BROKER,
                packed.path if packed else None,
                lambda home: peer_containers.HOME,
                lambda home: peer_containers.WORK,
            )
            return

        def start(host: int, log: IO[bytes] | None) -> subprocess.Popen[bytes]:
            environment = {**os.environ, HOST_VARIABLE: "127.0.0.1"}
            command = child_processes.module(child_processes.HOST)
            if app or experiment.scenario.functions:  # the user's code may leave things behind
                (temporary := scratch / "tmp").mkdir(exist_ok=True)
                command, environment["TMPDIR"] = child_processes.reaped(command), str(temporary)
            return stack.enter_context(child_processes.child(command, log, environment))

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
