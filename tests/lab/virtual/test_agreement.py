"""Ordinary apps give the same result in a lab and on the virtual clock, or are told why not.

Each app is paced so that ignoring its clock, pool or lock would change its counts severalfold.
What an app prints after `@` must be the same in both places.
"""

import re
import textwrap
import warnings

import pytest

from scripnet.lab import run, simulate
from scripnet.node import BadInput

pytestmark = pytest.mark.slow
SETTING = {"peers": 2, "seconds": 4, "supply": 200, "threshold": 999, "start": "even"}
PRELUDE = """
import asyncio, atexit, contextlib, datetime, os, queue, random, sys, tempfile, threading, time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from scripnet.node import ScripnetError

async def main(node):
    loop, tasks = asyncio.get_running_loop(), set()

    @node.service("work")
    async def work(argument):
        return b"done"

    async def ask(**options):
        with contextlib.suppress(ScripnetError):
            await node.request("work", **options)

    async def steadily():
        while True:
            await asyncio.sleep(0.4)
            await ask()

    async def flood():
        while True:
            await asyncio.sleep(0.125)
            tasks.add(asyncio.create_task(ask(timeout=10)))

"""


def paced_by(clock, step="0.4"):
    return f"""
        due = {clock}
        while True:
            await asyncio.sleep(0.02)
            if {clock} >= due:
                due += {step}
                await ask()
    """


AGREE = {
    "asyncio.sleep": "await steadily()",
    "time.time": paced_by("time.time()"),
    "time.monotonic_ns": paced_by("time.monotonic_ns()", "400_000_000"),
    "clock_gettime": paced_by("time.clock_gettime(time.CLOCK_MONOTONIC)"),
    "datetime.now": paced_by("datetime.datetime.now()", "datetime.timedelta(seconds=0.4)"),
    "aware datetime": paced_by("datetime.datetime.now(datetime.UTC).timestamp()"),
    "timer that sets itself again": """
        deadline = loop.time() + 1
        def expire():
            if loop.time() <= deadline:
                loop.call_at(deadline, expire)
            else:
                print("@expired")
        loop.call_at(deadline, expire)
        await steadily()
    """,
    "strftime": """
        seen = set()
        while True:
            await asyncio.sleep(0.05)
            if (second := time.strftime("%H:%M:%S")) not in seen:
                seen.add(second)
                await asyncio.gather(ask(), ask(), ask())
    """,
    "clock as a class attribute": """
        class Meter:
            clock = time.perf_counter
        began = Meter().clock()
        await asyncio.sleep(0.2)
        print("@", 0.19 < Meter().clock() - began < 3)
        await steadily()
    """,
    "token bucket": """
        level, last, rate = 0.0, time.time(), 2.4
        while True:
            now = time.time()
            level, last = min(5, level + (now - last) * rate), now
            if level < 1:
                await asyncio.sleep((1 - level) / rate)
            else:
                level -= 1
                await ask()
    """,
    "short blocking sleeps": """
        while True:
            time.sleep(0.2)
            await asyncio.sleep(0.2)
            tasks.add(asyncio.create_task(ask()))
    """,
    "aiolimiter": """
        from aiolimiter import AsyncLimiter
        limiter = AsyncLimiter(1, 0.4)
        while True:
            async with limiter:
                await ask()
    """,
    "tenacity": """
        import tenacity
        @tenacity.retry(wait=tenacity.wait_fixed(0.3), stop=tenacity.stop_after_delay(2.5))
        async def insist():
            await ask()
            raise KeyError
        with contextlib.suppress(tenacity.RetryError):
            await insist()
        print("@ gave up")
    """,
    "APScheduler": """
        from apscheduler.schedulers.asyncio import AsyncIOScheduler
        scheduler = AsyncIOScheduler(timezone=datetime.UTC)
        scheduler.add_job(ask, "interval", seconds=0.4, misfire_grace_time=5)
        scheduler.start()
        await asyncio.Event().wait()
    """,
    "schedule": """
        import schedule
        scheduler = schedule.Scheduler()
        scheduler.every(0.4).seconds.do(lambda: tasks.add(asyncio.create_task(ask())))
        while True:
            scheduler.run_pending()
            await asyncio.sleep(0.01)
    """,
    "sched in a thread": """
        import sched
        scheduler = sched.scheduler(time.time)
        for step in range(1, 9):
            scheduler.enter(0.4 * step, 0, lambda: asyncio.run_coroutine_threadsafe(ask(), loop))
        await asyncio.to_thread(scheduler.run)
        print("@ done")
    """,
    "plain handler that sleeps": """
        node.service("work")(lambda argument: time.sleep(0.3) or b"done")
        while True:
            await ask()
    """,
    "pool of one": """
        pool = ThreadPoolExecutor(1)
        @node.service("work")
        async def work(argument):
            await loop.run_in_executor(pool, time.sleep, 0.4)
            return b"done"
        await flood()
    """,
    "default executor of two": """
        loop.set_default_executor(ThreadPoolExecutor(2))
        while True:
            await asyncio.gather(*(asyncio.to_thread(time.sleep, 0.1) for _ in range(8)))
            await ask()
    """,
    "lock in a plain handler": """
        lock = threading.Lock()
        @node.service("work")
        def work(argument):
            with lock:
                time.sleep(0.4)
            return b"done"
        await flood()
    """,
    "semaphore in threads": """
        gate = threading.Semaphore(1)
        def job():
            with gate:
                time.sleep(0.1)
        while True:
            await asyncio.gather(*(asyncio.to_thread(job) for _ in range(4)))
            await ask()
    """,
    "thread that sleeps, then asks": """
        def produce():
            for _ in range(8):
                time.sleep(0.4)
                asyncio.run_coroutine_threadsafe(ask(), loop).result()
        await asyncio.to_thread(produce)
    """,
    "queue between threads": """
        jobs = queue.Queue()
        def produce():
            for number in range(8):
                time.sleep(0.4)
                jobs.put(number)
        tasks.add(asyncio.create_task(asyncio.to_thread(produce)))
        for _ in range(8):
            await asyncio.to_thread(jobs.get)
            await ask()
    """,
    "daemon thread": """
        def tick():
            while True:
                time.sleep(0.4)
                loop.call_soon_threadsafe(lambda: tasks.add(asyncio.create_task(ask())))
        threading.Thread(target=tick, daemon=True).start()
        await asyncio.Event().wait()
    """,
    "asyncio queue and semaphore": """
        jobs, gate = asyncio.Queue(2), asyncio.Semaphore(1)
        async def worker():
            while await jobs.get():
                async with gate:
                    await asyncio.sleep(0.4)
                await ask()
        tasks.update(asyncio.create_task(worker()) for _ in range(3))
        while True:
            await jobs.put(True)
    """,
    "random": """
        print("@", random.random(), random.sample(range(100), 3))
        await steadily()
    """,
    "uuid4 and urandom": """
        import uuid
        print("@", len({uuid.uuid4() for _ in range(50)}), len({os.urandom(8) for _ in range(50)}))
        await steadily()
    """,
    "environment": """
        os.environ["WHO"] = node.name
        await asyncio.sleep(0.5)
        print("@", os.environ["SCRIPNET_HOST"], os.environ["WHO"] == node.name)
        await steadily()
    """,
    "argparse": """
        import argparse
        parser = argparse.ArgumentParser()
        parser.add_argument("--rate", default=3)
        print("@", parser.parse_args().rate, sys.argv[1:])
        await steadily()
    """,
    "folders": """
        print("@", os.listdir(), Path(tempfile.mkdtemp()).is_relative_to(os.environ["TMPDIR"]))
        Path("mine").write_text(node.name)
        await asyncio.sleep(0.3)
        print("@", Path("mine").read_text() == node.name)
        await steadily()
    """,
    "atexit": """
        atexit.register(print, "@ goodbye from", node.name)
        await steadily()
    """,
    "logging": """
        import logging
        logging.basicConfig(level=logging.INFO, format="@ %(message)s", force=True)
        logging.getLogger("scripnet").setLevel(logging.ERROR)
        logging.getLogger("app").info("I am %s", node.name)
        await steadily()
    """,
    "sqlite": """
        import sqlite3
        db = sqlite3.connect("app.db")
        db.execute("CREATE TABLE asked (at)")
        print("@", db.execute("SELECT count(*) FROM asked").fetchone())
        await steadily()
    """,
    "shared files": """
        Path("shared").mkdir()
        for number in range(8):
            Path("shared", f"{node.name}-{number}").write_text(f"{node.name} {number}")
        await node.share("shared")
        for number in range(8):
            await asyncio.sleep(0.3)
            with contextlib.suppress(ScripnetError):
                await node.fetch(f"peer{3 - int(node.name[-1])}-{number}", "got")
    """,
}

# Each app, and what the virtual clock must say of its line that ends in `# here`.
REFUSED = {
    "subprocess": (
        """
        import subprocess
        subprocess.run([sys.executable, "-c", ""])  # here
        await steadily()
        """,
        "starts a process",
    ),
    "process pool": (
        """
        import multiprocessing
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # here
            await loop.run_in_executor(pool, os.getpid)  # here
        await steadily()
        """,
        "starts a process",
    ),
    "server": (
        """
        await asyncio.start_server(print, os.environ["SCRIPNET_HOST"], 0)  # here
        await steadily()
        """,
        "opens a socket",
    ),
}


def play(place, folder, body):
    """The result, and the warnings other than that of a busy machine."""
    body = textwrap.indent(textwrap.dedent(body), "    ")
    (app := folder / "app.py").write_text(PRELUDE + body)
    with warnings.catch_warnings(record=True, action="always") as said:
        result = place(app=app, **SETTING)
    return result, [text for it in said if "machine's CPU" not in (text := str(it.message))]


def facts(result):
    return {name: re.findall("^@.*", log, re.M) for name, log in result.app["logs"].items()}


@pytest.mark.parametrize("name", [*AGREE, *REFUSED])
def test_an_app_agrees_with_the_lab_or_is_refused_with_its_line(name, tmp_path):
    body, cause = REFUSED.get(name) or (AGREE[name], None)
    real, warned = play(run, tmp_path, body)
    assert real.trades >= 6 and not warned
    if cause:
        with pytest.raises(BadInput, match=rf"(?s){cause}.*app\.py\", line \d+.*# here"):
            play(simulate, tmp_path, body)
        return
    virtual, warned = play(simulate, tmp_path, body)
    assert not warned and facts(virtual) == facts(real)
    assert all(facts(real).values()) == ('"@' in body)
    for key in ("matches", "trades", "cut_short"):
        assert getattr(virtual, key) == pytest.approx(getattr(real, key), rel=0.3, abs=4), key
