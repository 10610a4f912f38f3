"""How scripnet grows: many peers, many trades, many members; and what doing nothing costs.

    python benchmarks/scale.py [lab] [crowd] [flat] [idle] [issue] [help]      # all by default

Memory is resident size, summed over processes, so pages that they share count more than once.
"""

import argparse
import os
import pty
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing import get_context
from pathlib import Path
from threading import Event, Thread

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from kit.brokers import mosquitto

SCRIPNET = str(Path(sys.executable).with_name("scripnet"))
PROTOCOL = ("--supply", "3", "--threshold", "5")
MB = 1e6


def resident(processes):
    total = 0
    for each in processes:
        with suppress(psutil.NoSuchProcess):
            total += each.memory_info().rss
    return total


@contextmanager
def memory_samples():
    """Of this process and all that it has started, twice a second."""
    samples, over, me = [], Event(), psutil.Process()

    def sample():
        while not over.wait(0.5):
            samples.append(resident([me, *me.children(recursive=True)]))

    sampler = Thread(target=sample)
    sampler.start()
    try:
        yield samples
    finally:
        over.set()
        sampler.join()


def one_lab(peers, rounds):
    from scripnet.lab.experiment import Experiment
    from scripnet.lab.runners.arrays import simulate
    from scripnet.lab.runners.workers import perform
    from scripnet.lab.scenario.scenario import Scenario

    scenario = Scenario(peers=peers, tokens=3 * peers, threshold=5, rounds=rounds, seed=1)
    marks = []  # when the nodes were up, then when each round ended
    with memory_samples() as memory:
        began = time.perf_counter()
        experiment = Experiment(scenario, place="processes")
        finished = perform(experiment, lambda *_: marks.append(time.perf_counter()))
        live, audit = finished.measurement, finished.audit
        ended = time.perf_counter()
    model = simulate(scenario)
    assert live.by_round == model.by_round and list(live.holdings) == list(model.holdings)
    assert audit.clean and audit.held == audit.issued
    playing = marks[-1] - marks[0]
    return marks[0] - began, playing, ended - marks[-1], live.totals.trades, max(memory)


def lab(sizes=((16, 200), (100, 100), (1000, 10))):
    """Each lab has a fresh process, and must end with the holdings that `simulate` gives."""
    print(" peers rounds  start s  rounds s  stop s  trades  a second  peak MB")
    for peers, rounds in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            start, playing, stop, trades, memory = fresh.submit(one_lab, peers, rounds).result()
        print(
            f"{peers:6}{rounds:7}{start:9.1f}{playing:10.1f}{stop:8.1f}"
            f"{trades:8}{trades / playing:10.0f}{memory / MB:9.0f}"
        )


def crowd():
    lab([(10_000, 3)])


def flat():
    """Eight nodes with 128 requests in flight.

    They share a process: of several, the last to finish may have no token left, and no customer.
    """
    from rig import rig

    print("trades  ms a trade  CPU ms a trade  process MB  wallets MB  their logs MB  load")
    with rig(8, workers=1) as running:
        for done in range(10_000, 50_001, 10_000):
            figures = running.run(10_000, 128)
            wallets, logs = (
                sum((home / name).stat().st_size for home in running.homes) / MB
                for name in ("wallet.db", "wallet.db-wal")
            )
            print(
                f"{done:6}{1000 / figures['rate']:12.2f}{1000 * figures['cpu']:16.2f}"
                f"{resident(running.workers) / MB:12.1f}{wallets:12.2f}{logs:15.2f}"
                f"{os.getloadavg()[0]:6.1f}"
            )


def idle(seconds=60):
    """One `scripnet run`, a witness in a pool of 64, on Mosquitto."""
    with tempfile.TemporaryDirectory() as folder, mosquitto() as broker:
        net = Path(folder, "net")
        command = [SCRIPNET, "issue", net, "--peers", "64", *PROTOCOL]
        subprocess.run(command, check=True, capture_output=True)
        command = [SCRIPNET, "run", net / "peers" / "peer01", "--broker", broker.url]
        with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as node:
            try:
                print(node.stdout.readline().decode().strip())
                time.sleep(3)
                before = sum(node.cpu_times()[:2])
                time.sleep(seconds)
                share = (sum(node.cpu_times()[:2]) - before) / seconds
                print(f"{share:.2%} of a core over {seconds} s, {resident([node]) / MB:.1f} MB")
            finally:
                node.terminate()


def issue():
    """`scripnet issue` on a terminal, with three tokens and a whole home for each member."""
    print(
        "members  seconds  ms a member  CPU ms a member  peak MB  counts shown  longest silence s"
    )
    for members in (1_000, 10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = pty.openpty()
            command = [SCRIPNET, "issue", Path(folder, "net"), "--peers", str(members), *PROTOCOL]
            began = last = time.perf_counter()
            job = subprocess.Popen(
                command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}
            )
            os.close(theirs)
            counts, silence = set(), 0
            with suppress(OSError):  # how Linux ends a terminal
                while shown := os.read(ours, 65536):
                    counts.update(re.findall(rb"(\d+)/%d" % members, shown))
                    now = time.perf_counter()
                    silence, last = max(silence, now - last), now
            os.close(ours)
            _, status, usage = os.wait4(job.pid, 0)
            seconds = time.perf_counter() - began
            assert status == 0 and len([*Path(folder, "net", "peers").iterdir()]) == members
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            print(
                f"{members:7}{seconds:9.1f}{1000 * seconds / members:13.2f}"
                f"{1000 * (usage.ru_utime + usage.ru_stime) / members:17.2f}"
                f"{peak / MB:9.0f}{len(counts):14}{silence:15.1f}"
            )


def help_time(runs=21):
    times = []
    for _ in range(runs):
        began = time.perf_counter()
        subprocess.run([SCRIPNET, "--help"], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    print(f"median {statistics.median(times):.3f} s, slowest of {runs} {max(times):.3f} s")


PARTS = {"help": help_time, "idle": idle, "issue": issue, "lab": lab, "crowd": crowd, "flat": flat}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}: choose from {', '.join(PARTS)}")
    sys.stdout.reconfigure(line_buffering=True)
    for part in parts:
        print(f"\n{part} (load {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores)")
        PARTS[part]()
