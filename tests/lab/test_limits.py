"""Runs too large for the machine are refused, and long ones are told how long they will take."""

import os
import re
import subprocess
import sys

import pytest

from scripnet.cli.terminal import LongJobNotice
from scripnet.lab import limits, simulate, sweep
from scripnet.lab.options import plan
from scripnet.node import BadInput

TERMS = {"supply": 2, "threshold": 3}
GB = 10**9
linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


async def idle(node):
    pass


def limited(options, resource_name, limit):
    """Run `simulate` under a resource limit."""
    import resource

    return subprocess.run(
        [sys.executable, "-m", "scripnet.cli", "simulate", "--threshold", "3", *options.split()],
        capture_output=True,
        text=True,
        timeout=60,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(getattr(resource, resource_name), (limit, limit)),
    )


@pytest.mark.parametrize(
    ("function", "given", "named"),
    [
        ("simulate", {"peers": 10**8}, "100,000,000 peers"),
        ("simulate", {"rounds": 10**400}, "--rounds"),
        ("simulate", {"peers": 10**6, "rounds": 1000, "requests": True}, "--requests"),
        ("simulate", {"peers": 10**5, "app": idle}, "100,000 peers"),
        ("simulate", {"supply": 90_000, "threshold": 99_999, "latency": "1ms"}, "--supply"),
        ("run", {"peers": 10**5}, "100,000 peers"),
        ("run", {"peers": 4, "witnesses": 500, "app": idle}, "500 witnesses"),
    ],
)
def test_a_refusal_names_the_cause_and_the_limit(monkeypatch, function, given, named):
    monkeypatch.setattr(limits, "memory_limits", lambda: [limits.Limit(2 * GB, "the limit")])
    with pytest.raises(BadInput, match=r"the limit is 2\.0 GB") as refusal:
        limits.require_fit(plan(function, TERMS | given))
    assert named in str(refusal.value)


def test_a_limit_on_each_process_does_not_add_up_a_labs_processes(monkeypatch):
    experiment = plan("run", TERMS | {"peers": 200, "app": idle})
    monkeypatch.setattr(limits, "memory_limits", lambda: [limits.Limit(GB, "each", True)])
    limits.require_fit(experiment)
    monkeypatch.setattr(limits, "memory_limits", lambda: [limits.Limit(GB, "all")])
    with pytest.raises(BadInput):
        limits.require_fit(experiment)


def test_only_a_run_that_is_made_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_limits", lambda: [limits.Limit(10**7, "the limit")])
    with pytest.raises(BadInput, match="the limit is 10 MB"):
        simulate(peers=10**6, rounds=1, **TERMS)
    assert sweep("supply", [2], threshold=3, peers=10**6).rows[0]["efficiency"] > 0.5


def test_more_seconds_than_a_clock_counts_are_refused():
    with pytest.raises(BadInput, match="--seconds is at most"):
        limits.require_fit(plan("simulate", TERMS | {"app": idle, "seconds": 1e308}))


@pytest.mark.parametrize(
    ("cgroup", "files", "allowed"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": GB, "a/memory.swap.max": 0}, GB),
        ("0::/", {"memory.max": GB, "memory.swap.max": "max"}, GB + 2048),
        ("4:memory:/not/mounted\n0::/", {"memory/memory.limit_in_bytes": GB}, GB + 2048),
        ("4:memory:/", {"memory/memory.memsw.limit_in_bytes": GB}, GB),
        ("0::/a", {"b/memory.max": GB}, float("inf")),
    ],
)
def test_the_machine_and_its_cgroups_give_limits_with_their_swap(tmp_path, cgroup, files, allowed):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    files |= {"proc/self/cgroup": cgroup, "proc/meminfo": "MemTotal: 8 kB\nSwapTotal: 2 kB"}
    for name, value in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    sizes = [limit.size for limit in limits.memory_limits(tmp_path) if not limit.by_process]
    assert sizes == [10 * 1024, allowed]


@linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "resource", "limit", "code", "said"),
    [
        ("--peers 1e8", "RLIMIT_AS", GB, 2, "ulimit -v"),
        ("--peers 100 --latency 1ms", "RLIMIT_NOFILE", 256, 2, "ulimit -Hn"),
        ("--peers 7e6 --rounds 1", "RLIMIT_AS", 6 * 10**8, 1, "out of memory"),
    ],
)
def test_a_real_limit_gives_one_line(options, resource, limit, code, said):
    ran = limited(f"--supply 2 {options}", resource, limit)
    (line,) = ran.stderr.splitlines()
    assert ran.returncode == code and said in line


@linux
@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"peers": 10**6, "rounds": 1, "rho": 0.001, "start": "even"},
        {"peers": 200, "rounds": 1, "rho": 0.01, "latency": "1ms"},
        {"peers": 4, "rounds": 1, "supply": 1000, "threshold": 2000, "latency": "1ms"},
    ],
)
def test_even_the_leanest_runs_take_more_than_they_are_said_to_need(tmp_path, given):
    def peak(given):
        # Unlike ru_maxrss, VmHWM does not start from the size of the process that forked this one.
        script = f"""
from scripnet.lab.options import plan
from scripnet.lab.runners.runner import perform_here
from scripnet.lab.virtual import clock, hosts, sandbox
experiment, virtual = plan("simulate", {given}), None
if experiment.place == "virtual":
    loop = clock.VirtualLoop()
    virtual = hosts.VirtualHosts(loop, sandbox.ProcessPatches(loop, 1, print))
perform_here(experiment, lambda *_: None, print, virtual)
import os
os.write(1, open("/proc/self/status", "rb").read())
os._exit(0)
"""
        environment = os.environ | {"TMPDIR": str(tmp_path)}
        status = subprocess.check_output([sys.executable, "-c", script], env=environment)
        return 1024 * int(re.search(rb"VmHWM:\s*(\d+)", status)[1])

    given = TERMS | given
    growth = peak(given) - peak(given | TERMS | {"peers": 4})
    assert growth > sum(need.total for need in limits._needs(plan("simulate", given)))


def notices(seconds_of_steps):
    said, now = [], 0
    notice = LongJobNotice(said.append, clock=lambda: now)
    for done, seconds in enumerate([0, *seconds_of_steps]):
        now += seconds
        notice.advance(done, len(seconds_of_steps))
    return [int(re.search(r"(\d+) minute", line)[1]) for line in said]


def test_slow_first_steps_do_not_set_the_estimate():
    assert notices([20, 5, 2, *[0.35] * 200]) == []
    assert notices([20, 5, 2, *[0.35] * 4000]) == [24]


def test_an_estimate_that_proves_far_off_is_corrected():
    first, *_, last = notices([1] * 60 + [5] * 1140)
    assert first == 20 and 96 / 1.7 < last <= 96


def test_a_slow_start_is_announced_once_by_its_pace(monkeypatch, caplog):
    now = 0
    monkeypatch.setattr(limits, "monotonic", lambda: now)
    for seconds_a_host in (0.01, 0.6):
        notice = limits.StartNotice(plan("simulate", TERMS).scenario)
        for hosts in range(0, 1000, 16):
            notice.started(hosts, 1000)
            now += 16 * seconds_a_host
    (message,) = caplog.messages
    assert "long job" in message and "10 minutes" in message
