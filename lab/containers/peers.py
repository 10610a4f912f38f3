"""A lab's peers in containers: one each, with a volume of its own, on a closed network."""

import secrets
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from scripnet.designer.options import warn
from scripnet.lab.containers.engine import docker
from scripnet.lab.containers.image import USER, archive
from scripnet.lab.hosts import processes
from scripnet.lab.hosts.orders import HOST_VARIABLE
from scripnet.protocol.errors import ScripnetError

LABEL = "scripnet.lab"
HOME, WORK = "/data", "/work"
BROKER = "mqtt://broker:1883"
_AT_ONCE = 4
_CONFINED = ("--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges")
# The broker's container ends when its stdin closes, as each peer's does. So if the lab is killed,
# no container keeps running.
_BROKER = "mosquitto -c /etc/scripnet/mosquitto.conf 2>&1 & cat >/dev/null"


class PeerContainers:
    """The containers, volumes and network of one lab. All are removed when the `with` block ends.

    They are found by a common label. Other threads create and remove them, because Ctrl-C
    interrupts only the main thread, and so no step is left half done.
    """

    def __init__(self, image: str, scratch: bool = False) -> None:
        """With `scratch`, a peer can also write to WORK and /tmp."""
        self._scratch = scratch
        self.network = f"scripnet-{secrets.token_hex(4)}"
        self._image = image
        self._label = f"{LABEL}={self.network}"
        self._makers = ThreadPoolExecutor(_AT_ONCE)
        self._clients = ExitStack()

    def __enter__(self) -> "PeerContainers":
        return self

    def __exit__(self, *_: object) -> None:
        with self._clients, ThreadPoolExecutor(1) as remover:
            try:
                remover.submit(self._remove).result()
            except ScripnetError as error:
                # Raising would throw away a finished measurement, or hide why the lab failed.
                warn(
                    f"the lab could not clean up ({error}). What is left in Docker has the label "
                    f"{self._label}. Remove it by hand; if the engine refuses, restart it first."
                )

    def container(self, home: Path) -> str:
        return f"{self.network}-{home.name}"

    def prepare(self, homes: Sequence[Path]) -> None:
        """Start the broker, and make the peers' containers."""
        self._makers.submit(self._make_network).result()
        log = self._attach(f"{self.network}-broker").stdout
        assert log
        while not (line := log.readline()).endswith(b" running\n"):
            if not line or b"Error" in line:
                raise ScripnetError(f"the broker's container did not start: {line.decode()}")
        list(self._makers.map(self._make_peer, homes))

    def start(self, home: Path, log: IO[bytes] | None = None) -> subprocess.Popen[bytes]:
        """Start a peer's container, for the first time or after it has died."""
        return self._attach(self.container(home), log)

    def _attach(self, name: str, log: IO[bytes] | None = None) -> subprocess.Popen[bytes]:
        return self._clients.enter_context(processes.child(["docker", "start", "-ai", name], log))

    def _make_network(self) -> None:
        docker("network", "create", "--internal", f"--label={self._label}", self.network)
        self._create(f"{self.network}-broker", ["--network-alias=broker"], "sh", "-c", _BROKER)

    def _make_peer(self, home: Path) -> None:
        name = self.container(home)
        folders = (HOME, WORK) if self._scratch else (HOME,)
        mounts = [f"--mount=type=volume,dst={at},volume-label={self._label}" for at in folders]
        if self._scratch:
            mounts.append("--tmpfs=/tmp:mode=1777")
        reached_at = f"--env={HOST_VARIABLE}={name}"  # Docker's DNS knows a container by its name
        self._create(name, [*mounts, reached_at], "python", "-m", processes.HOST)
        files = {file.name: file.read_bytes() for file in home.iterdir()}
        docker("cp", "-", f"{name}:{HOME}", stdin=archive(files, 0o600, USER))

    def _create(self, name: str, own: list[str], *command: str) -> None:
        options = [f"--name={name}", f"--label={self._label}", f"--network={self.network}", *own]
        docker("create", "-i", "--log-driver=none", *_CONFINED, *options, self._image, *command)

    def _remove(self) -> None:
        self._makers.shutdown(cancel_futures=True)
        ours = f"--filter=label={self._label}"
        names = docker("ps", "-a", "--format={{.Names}}", ours).split()
        broker = [name for name in names if name == f"{self.network}-broker"]
        # The broker goes last, or the peers would each report its loss.
        for batch in ([name for name in names if name not in broker], broker):
            if batch:
                docker("rm", "--force", "--volumes", *batch)
        if docker("network", "ls", "-q", ours):
            docker("network", "rm", self.network)
