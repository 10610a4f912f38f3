"""One grid's time on one core, on two, in a pool of processes and through Dask.

`grid.py [here] [dask]`; with no argument, both. `here` needs Linux. `dask` needs Docker and the
extra `cluster`, and runs a scheduler, two workers and the caller in containers.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))

# The runs are short, so that what each one costs beyond its own work shows.
SCRIPT = """
import hashlib, time
from scripnet.lab import sweep
{prepare}
began = time.perf_counter()
rows = sweep(
    "supply", [1, 2, 3, 4], seeds=4, app="swarm.py", peers=6, seconds=5, threshold=5, {executor}
).rows
took, served = time.perf_counter() - began, [(row["requests"], row["simulated"]) for row in rows]
digest = hashlib.sha256(repr(served).encode()).hexdigest()[:8]
print(f"{{len(rows)}} runs in {{took:.1f}} s, rows {{digest}}", flush=True)
"""
APPS = ROOT / "examples/apps"
POOL = "from concurrent.futures import ProcessPoolExecutor; executor = ProcessPoolExecutor(2)"


def script(prepare=""):
    return SCRIPT.format(prepare=prepare, executor="executor=executor" if prepare else "")


def here():
    cores = sorted(os.sched_getaffinity(0))
    for name, count, prepare in (("one core", 1, ""), ("two cores", 2, ""), ("a pool", 2, POOL)):
        pin = f"import os; os.sched_setaffinity(0, {cores[:count]})"
        said = subprocess.check_output([sys.executable, "-c", pin + script(prepare)], cwd=APPS)
        print(f"{name:10}", said.decode().strip(), flush=True)


def dask():
    from kit.cluster import ADDRESS, cluster, dask_image

    connect = f"import distributed; executor = distributed.Client({ADDRESS!r})"
    with cluster(dask_image()) as made:
        made.worker("one")
        made.worker("two")
        files = {"swarm.py": (APPS / "swarm.py").read_bytes()}
        caller = made.caller(script(f"{connect}; executor.wait_for_workers(2)"), files)
        print(f"{'Dask':10}", caller.stdout.read().strip())


if __name__ == "__main__":
    for part in sys.argv[1:] or ["here", "dask"]:
        globals()[part]()
