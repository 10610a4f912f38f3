"""A Dask scheduler and its workers, in containers that share nothing but a closed network.

Dask listens widely and looks for a route to a public address, so no part of it runs on the host.
"""

import secrets
import subprocess
from contextlib import ExitStack, contextmanager
from importlib import metadata

from scripnet.lab.containers.engine import docker
from scripnet.lab.containers.image import USER, Bundle, archive, build_image

ADDRESS = "tcp://scheduler:8786"


def dask_image():
    return build_image(app=Bundle("", {}, [f"distributed=={metadata.version('distributed')}"]))


class Cluster:
    def __init__(self, image, stack):
        self._image, self._stack = image, stack
        self._network = f"scripnettest{secrets.token_hex(4)}"
        docker("network", "create", "--internal", self._network)
        stack.callback(docker, "network", "rm", self._network)

    def start(self, name, *command, files=None):
        """Start a container with these files in its working folder, and give its id."""
        docker("start", container := self._create(name, command, files))
        return container

    def worker(self, name, files=None, before="true"):
        command = f"dask worker {ADDRESS} --host {name} --nthreads 1 --no-dashboard"
        return self.start(name, "sh", "-c", f"{before} && exec {command}", files=files)

    def caller(self, script, files):
        """Run a script beside these files. The process gives its output, and takes its input."""
        container = self._create("caller", ["python", "-c", script], files)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = self._stack.enter_context(
            subprocess.Popen(["docker", "start", "-ai", container], **pipes)
        )
        self._stack.callback(process.kill)
        return process

    def _create(self, name, command, files):
        names = f"--network={self._network}", f"--network-alias={name}", f"--hostname={name}"
        options = "-i", "--init", "--workdir=/work", "--dns=127.0.0.1"
        container = docker("create", *options, *names, self._image, *command)
        self._stack.callback(docker, "rm", "-fv", container)
        if files:
            docker("cp", "-", f"{container}:/work", stdin=archive(files, 0o644, USER))
        return container


@contextmanager
def cluster(image):
    """A network with a scheduler, to which workers and a caller can be added."""
    with ExitStack() as stack:
        made = Cluster(image, stack)
        made.start("scheduler", "dask", "scheduler", "--host=scheduler", "--no-dashboard")
        yield made
