"""Runs as jobs: through executors, with workers that get lost, and under their fingerprints."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import count
from multiprocessing import get_context
from types import SimpleNamespace

import pytest

from scripnet.lab.experiment import App, Experiment
from scripnet.lab.runners import jobs
from scripnet.lab.runners.cluster import dask_executor
from scripnet.lab.runners.workers import fingerprint, perform_all
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput, ScripnetError

APP = """
import asyncio, os, pathlib
{top}
async def main(node):
    node.service("echo")(lambda argument: argument)
    await asyncio.sleep(0.5)
    await node.request("echo", b"")
    {body}
"""


def rounds(seed=1):
    return Experiment(Scenario(6, 12, 3, rounds=20, seed=seed))


def of_app(folder, body, top="", seed=1):
    folder.mkdir(exist_ok=True)
    (file := folder / "app.py").write_text(APP.format(top=top, body=body))
    return Experiment(
        Scenario(2, 4, 9, seed=seed, start="even"), App(str(file), file, 2), "virtual"
    )


def results(experiments, executor=None, tell=None):
    ended = dict(perform_all(experiments, tell, executor))
    return [ended[index].to_json() for index in range(len(ended))]


class Plain:
    """The least that an executor can be. It loses the jobs whose numbers it is given."""

    def __init__(self, loses=()):
        self.jobs, self._loses = 0, loses

    def submit(self, function, *arguments):
        number, self.jobs = self.jobs, self.jobs + 1

        def result():
            if number in self._loses:
                raise ConnectionResetError("the worker went away")
            return function(*arguments)

        return SimpleNamespace(result=result)


def processes():
    return ProcessPoolExecutor(1, get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, processes])
def test_a_pool_gives_the_local_results(pool):
    grid = [rounds(seed) for seed in range(5)]
    with pool() as executor:
        assert results(grid, executor) == results(grid)


def test_a_lost_workers_run_is_made_again():
    grid, told = [rounds(1), rounds(2)], []
    assert results(grid, Plain(loses={0}), told.append) == results(grid)
    assert told == ["The worker of run 1 was lost. The run is made again."]


def test_a_run_that_always_loses_its_worker_fails_with_the_cause():
    executor = Plain(loses=range(100))
    [(_, error)] = perform_all([rounds()], None, executor)
    assert isinstance(error, ScripnetError) and "went away" in str(error) and executor.jobs == 3


@pytest.mark.slow
def test_what_a_broken_pool_leaves_is_run_on_this_machine():
    grid, told = [rounds(seed) for seed in range(70)], []
    with processes() as pool:

        def experiments():
            yield from grid[:3]
            assert pool.submit(os._exit, 1).exception()
            yield from grid[3:]

        assert results(experiments(), pool, told.append) == results(grid)
    assert "The rest run on this machine" in told[-1]


def test_few_jobs_are_in_flight_and_closing_cancels_them():
    futures = []

    def submit(function, *arguments):
        futures.append(Future())
        if len(futures) == 64:
            futures[-1].set_result(function(*arguments))
        return futures[-1]

    with closing(perform_all(map(rounds, count()), None, SimpleNamespace(submit=submit))) as runs:
        assert next(runs)[0] == 63
    assert [future.cancelled() for future in futures] == [True] * 63 + [False]


def test_an_endless_grid_is_taken_lazily_on_this_machine():
    seeds = count()
    with closing(perform_all(map(rounds, seeds))) as runs:
        assert [next(runs)[0] for _ in range(3)] == [0, 1, 2]
    assert next(seeds) < 100


def test_a_worker_with_other_code_is_refused_by_name(monkeypatch):
    theirs = jobs.release()
    monkeypatch.setattr(jobs, "release", lambda: "9.9")
    with processes() as pool, pytest.raises(BadInput, match=r"this is scripnet 9\.9") as refusal:
        results([rounds()], pool)
    assert f"has scripnet {theirs}" in str(refusal.value)


def test_what_cannot_take_jobs_is_refused():
    with pytest.raises(BadInput, match="submit"):
        results([rounds()], "tcp://scheduler:8786")
    with ThreadPoolExecutor() as closed:
        pass
    with pytest.raises(ScripnetError, match="takes no more jobs"):
        results([rounds()], closed)


def test_dask_needs_an_address_and_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(BadInput, match="address"), dask_executor(" "):
        pass
    with pytest.raises(BadInput, match=r"scripnet\[cluster\]"), dask_executor("127.0.0.1:1"):
        pass


def test_a_job_carries_the_apps_folder_without_its_secrets(tmp_path):
    body = "raise ValueError(sorted(p.name for p in pathlib.Path(__file__).parent.glob('*.*')))"
    experiment, told = of_app(tmp_path / "app", body, "import helper"), []
    for name in ("helper.py", "data.bin", "server.pem", ".env"):
        (tmp_path / "app" / name).touch()
    (tmp_path / "app/requirements.txt").write_text("-e .")  # which only an image would refuse

    class Elsewhere(Plain):
        def submit(self, *job):
            shutil.rmtree(tmp_path / "app")
            return super().submit(*job)

    [(_, run)] = perform_all([experiment], told.append, Elsewhere())
    log = run.app.logs["peer1"]
    assert "['app.py', 'data.bin', 'helper.py', 'requirements.txt']" in log
    assert str(tmp_path / "app/app.py") in log
    assert told == ["Left out of each job: server.pem"]


@pytest.mark.slow
def test_a_job_has_the_app_as_it_was_when_the_job_was_made(tmp_path):
    edited = (of_app(tmp_path, f"print('edition {number}')") for number in (1, 2))
    runs = dict(perform_all(edited, None, Plain()))
    assert [runs[index].app.logs["peer1"].strip() for index in (0, 1)] == ["edition 1", "edition 2"]


@pytest.mark.slow
def test_runs_of_one_worker_share_no_state(tmp_path, monkeypatch):
    monkeypatch.setattr("scripnet.lab.runners.workers.cores", lambda: 1)
    body = "json.seen = getattr(json, 'seen', 0) + 1; print(json.seen, tempfile.mkstemp()[1])"
    grid = [of_app(tmp_path, body, "import json, tempfile")] * 3
    for _, run in perform_all(grid):
        seen, files = zip(*(log.split() for log in run.app.logs.values()), strict=True)
        assert sorted(seen) == ["1", "2"] and not any(map(os.path.exists, files))


@pytest.mark.slow
def test_a_run_that_is_killed_on_this_machine_is_made_again(tmp_path):
    mark, told = f"pathlib.Path({str(tmp_path / 'killed')!r})", []
    body = f"{mark}.exists() or ({mark}.touch(), os.kill(os.getpid(), 9))"
    [(_, run)] = perform_all([of_app(tmp_path, body)], told.append)
    assert not run.failures and len(told) == 1


def test_a_fingerprint_follows_the_setting_and_not_its_wording(tmp_path):
    assert fingerprint(rounds()) == fingerprint(replace(rounds(), command="other words"))
    traces = []
    for name, last in (("a", "x"), ("b", "x"), ("c", "z")):
        (file := tmp_path / f"{name}.csv").write_text(f"client,server\nx,y\ny,z\ny,{last}\n")
        traces.append(fingerprint(replace(rounds(), workload=read_trace(file))))
    assert traces[0] == traces[1]
    others = map(fingerprint, [rounds(), rounds(2), replace(rounds(), baseline=True)])
    assert len({*traces, *others}) == 5


@pytest.mark.parametrize(
    ("body", "changed", "counts"),
    [
        ("pass", "helper.py", True),
        ("pass", "deep/inner.py", True),
        ("pass", "analysis.py", False),
        ("pass", "data.bin", False),
        ("print(__file__)", "data.bin", True),
        ("print(__file__)", "results.csv", False),
        ("print(__file__, '*.csv')", "input.csv", True),
        ("print(__file__, '*.json')", "grid/runs/written.json", False),
    ],
)
def test_a_fingerprint_follows_the_files_that_an_app_can_reach(tmp_path, body, changed, counts):
    both = [of_app(tmp_path / place, body, "import helper") for place in ("here", "there")]
    for place in ("here", "there"):
        (tmp_path / place / "helper.py").write_text("from deep import inner")
        (tmp_path / place / "deep").mkdir()
        (tmp_path / place / "grid/runs").mkdir(parents=True)
    assert fingerprint(both[0]) == fingerprint(both[1])
    (tmp_path / "there" / changed).write_text("changed = True")
    assert (fingerprint(both[0]) != fingerprint(both[1])) == counts


SCRIPT = """
import dataclasses, sys
from scripnet.lab.experiment import Experiment
from scripnet.lab.runners.workers import fingerprint
from scripnet.lab.scenario.pickling import pack
from scripnet.lab.scenario.scenario import Scenario

@dataclasses.dataclass
class Limit:
    most: int

def wary(demand):
    return demand.client_name in FRIENDS and demand.holding < limit.most

def bold(demand):
    return demand.client_name in FRIENDS and demand.holding > limit.most

FRIENDS = {"ada", "bob", "cy", "di", "ed"}
for function, limit in ((wary, Limit(1)), (wary, Limit(2)), (bold, Limit(1))):
    function.__name__ = function.__qualname__ = "own"
    print(fingerprint(Experiment(Scenario(6, 12, 3, functions={"own": pack("it", function)}))))
"""


@pytest.mark.slow
def test_a_functions_fingerprint_is_the_same_in_every_process():
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", "\n" * seed + SCRIPT],
            env=os.environ | {"PYTHONHASHSEED": str(seed)},
        ).split()
        for seed in (1, 2)
    )
    assert first == second and len(set(first)) == 3
