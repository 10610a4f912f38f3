"""Where the hosts run: a process each on this machine, or a container each."""

import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from scripnet.lab.containers import bundle, peers
from scripnet.lab.containers.image import build_image
from scripnet.lab.live import process
from scripnet.lab.live.broker import embedded_broker

_HOST = "scripnet.lab.apps.host"


class Place(NamedTuple):
    """`start` runs a home's host with a log. The rest is as that host sees it."""

    start: Callable[[Path, IO[bytes]], subprocess.Popen[bytes]]
    broker: str
    app: str
    home: Callable[[Path], str]
    folder: Callable[[Path], str]


@contextmanager
def here(app: Path, scratch: Path, broker: str | None) -> Iterator[Place]:
    with ExitStack() as stack:
        url = broker or stack.enter_context(embedded_broker())

        def start(home: Path, log: IO[bytes]) -> subprocess.Popen[bytes]:
            return stack.enter_context(process.child(process.module(_HOST), log))

        yield Place(start, url, str(app), str, lambda home: str(scratch / "work" / home.name))


@contextmanager
def in_containers(app: Path, homes: Sequence[Path], tell: Callable[[str], None]) -> Iterator[Place]:
    packed = bundle.pack(app, tell)
    with peers.Fleet(build_image(tell, packed), _HOST, scratch=True) as fleet:
        tell(f"Starting {len(homes)} containers and a broker.")
        fleet.prepare(homes)
        yield Place(
            lambda home, log: fleet.start(home, log).process,
            peers.BROKER,
            packed.path,
            lambda home: peers.HOME,
            lambda home: peers.WORK,
        )
