"""A worker process: it reads pickled experiments from its parent, and sends back the results.

It can run many experiments on arrays, but one on the virtual clock must be its last, since that
patches the process for good.
"""

import os
import pickle
import sys
import tempfile
import traceback
from dataclasses import replace
from queue import SimpleQueue
from time import monotonic  # this stays the real clock after `time.monotonic` is patched
from typing import NoReturn

from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.orders import HOST_VARIABLE
from scripnet.lab.runners.network import LOOPBACK
from scripnet.lab.runners.runner import perform_here
from scripnet.lab.virtual.clock import VirtualLoop
from scripnet.lab.virtual.hosts import VirtualHosts
from scripnet.lab.virtual.sandbox import ProcessPatches
from scripnet.node import tasks
from scripnet.protocol.errors import ScripnetError

_PROGRESS_EVERY = 0.05  # real seconds


def _main() -> None:
    # The parent removes this folder, however this process ends.
    tempfile.tempdir = os.environ["TMPDIR"] = sys.argv.pop(1)
    os.environ[HOST_VARIABLE] = LOOPBACK
    tasks.allow_many_files()
    experiments: SimpleQueue[bytes] = SimpleQueue()
    parent = pipes.listen_to_parent(bytes, experiments.put)
    told = monotonic()

    def send(outcome: object) -> None:
        pipes.write(parent, pipes.encode(pickle.dumps(outcome)))

    def progress(done: int, total: int) -> None:
        """Send progress to the parent, but only now and then.

        Hundreds of virtual seconds can pass in a real one, and each message wakes the parent.
        """
        nonlocal told
        if done in (0, total) or monotonic() > told + _PROGRESS_EVERY:
            told = monotonic()
            pipes.write(parent, pipes.encode((int(done), int(total))))  # not numpy's ints

    def give_up(error: Exception) -> NoReturn:
        send(error)
        processes.exit_now(1)

    while True:
        experiment: Experiment = pickle.loads(experiments.get())
        hosts = patches = None
        if experiment.place == "virtual":
            loop, seed = VirtualLoop(), experiment.scenario.seed
            hosts = VirtualHosts(loop, patches := ProcessPatches(loop, seed, give_up))
        try:
            run = perform_here(experiment, progress, lambda news: None, hosts)
            send(replace(run, warnings=tuple(patches.warnings.values())) if patches else run)
        except (ScripnetError, OSError) as error:
            if hosts:
                hosts.dismiss()
            send(error)
        except Exception:  # send the traceback, since stderr may be a peer's log by now
            give_up(ScripnetError(f"the simulation failed:\n{traceback.format_exc().rstrip()}"))


if __name__ == "__main__":
    _main()
