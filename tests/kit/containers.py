"""Driving a Compose project, and finding what Docker was left with."""

import json
import os
import secrets
import subprocess
import warnings

import msgspec

from scripnet.lab.containers.engine import docker
from scripnet.node.membership.status import Status

_IN_USE = "has active endpoints"
_READ = """
import glob, msgspec
from scripnet.node.membership.status import read_status
print(msgspec.json.encode([read_status(h) for h in sorted(glob.glob('/homes/*'))]).decode())
"""


def labelled(label):
    """The containers, volumes and networks that carry a label."""
    kinds = (["ps", "-a"], ["volume", "ls"], ["network", "ls"])
    return {found for kind in kinds for found in _listed(kind, label)}


def leftovers(label, before=frozenset()):
    """What carries a label and should have been removed. Ask only once the clean-up is over."""
    found = labelled(label) - before
    networks = found & _listed(["network", "ls"], label)
    return found - {network for network in networks if _miscounted(network)}


def _listed(kind, label):
    return set(docker(*kind, "-q", f"--filter=label={label}").split())


def _miscounted(network):
    """Whether the engine holds a network to be in use although it lists no container on it.

    Nobody can remove such a network until the engine restarts, as docs/docker.md says. Only an
    attempt shows the fault, so an empty network that does not have it is removed here.
    """
    if json.loads(docker("network", "inspect", network))[0]["Containers"]:
        return False
    done = subprocess.run(["docker", "network", "rm", network], capture_output=True, text=True)
    if refused := _IN_USE in done.stderr:
        warnings.warn(f"Docker keeps the empty network {network} until it restarts", stacklevel=1)
    return refused


class Project:
    """A Compose project with a name of its own. `settings` are its environment variables."""

    def __init__(self, program, folder, image, **settings):
        self.name = f"scripnettest{secrets.token_hex(4)}"
        self.label = f"com.docker.compose.project={self.name}"
        # Compose 1 otherwise gives up on an engine that is busy starting many containers.
        self.settings = {"COMPOSE_HTTP_TIMEOUT": 300, **settings}
        self._program, self._folder, self._image = program, folder, image

    def compose(self, *arguments, **settings):
        done = self._run(arguments, settings)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def down(self, volumes=False):
        """Run `down`, which may fail only over a network that the engine has miscounted."""
        done = self._run(["down", *["-v"] * volumes], {})
        if not done.returncode:
            return
        assert _IN_USE in done.stderr and not _listed(["ps", "-a"], self.label), done.stderr
        networks = _listed(["network", "ls"], self.label)
        assert [network for network in networks if _miscounted(network)], done.stderr
        # Compose gives up at that network, before it has removed the volumes.
        if volumes and (kept := _listed(["volume", "ls"], self.label)):
            docker("volume", "rm", *kept)

    def wallets(self, peers):
        mounts = [f"--volume={self.name}_peer{n}:/homes/{n}" for n in range(1, peers + 1)]
        found = docker("run", "--rm", "--network=none", *mounts, self._image, "python", "-c", _READ)
        return msgspec.json.decode(found, type=list[Status])

    def _run(self, arguments, settings):
        given = {name: str(value) for name, value in (self.settings | settings).items()}
        return subprocess.run(
            [*self._program, "-p", self.name, *arguments],
            cwd=self._folder,
            env=os.environ | given,
            capture_output=True,
            text=True,
        )
