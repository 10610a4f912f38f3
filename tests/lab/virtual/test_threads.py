"""An app's threads, pools and locks on the virtual clock. Each time is the one a lab would take."""

import asyncio
import os
import textwrap
from queue import SimpleQueue
from threading import Lock
from time import monotonic, sleep

import pytest

from scripnet.lab import simulate
from scripnet.node import BadInput

APP = """
import asyncio, logging, os, queue, random, threading, time
from concurrent.futures import ThreadPoolExecutor, as_completed

async def main(node):
    node.service("echo")(lambda argument: argument)
    await asyncio.sleep(1)
    if node.name == "peer1":
        await node.request("echo", peer="peer2")
    loop, began = asyncio.get_running_loop(), time.monotonic()
    def now():
        return round(time.monotonic() - began, 1)
    def nap(seconds=1):
        time.sleep(seconds)
        return now()
    def each(work, times, pool=None):
        return asyncio.gather(*(loop.run_in_executor(pool, work) for _ in range(times)))
"""
DEFAULT_POOL = min(32, getattr(os, "process_cpu_count", os.cpu_count)() + 4)

# What each app does, and what every peer then prints.
CASES = {
    "a pool's size": ("print(await each(nap, 3, ThreadPoolExecutor(2)))", "[1.0, 1.0, 2.0]"),
    "the default pool's size": ("print((await each(nap, 40)).count(1))", str(DEFAULT_POOL)),
    "a default pool of one's own": (
        "loop.set_default_executor(ThreadPoolExecutor(1)); print(await each(nap, 2))",
        "[1.0, 2.0]",
    ),
    "locks": (
        """
        for lock in threading.Lock(), threading.RLock(), threading.Semaphore(2):
            def work():
                with lock:
                    return nap()
            print(await each(work, 2), end="")
        """,
        "[1.0, 2.0][3.0, 4.0][5.0, 5.0]",
    ),
    "timeouts": (
        """
        (lock := threading.Lock()).acquire()
        print(await asyncio.to_thread(lock.acquire, timeout=1), threading.Event().wait(1), end=" ")
        for kind in queue.Queue, queue.SimpleQueue:
            try:
                await asyncio.to_thread(kind().get, timeout=0.3)
            except queue.Empty:
                print(now(), end=" ")
        lock.release()
        print(lock.locked())
        """,
        "False False 2.3 2.6 False",
    ),
    "a queue that the loop fills": (
        """
        loop.call_later(2, (jobs := queue.Queue()).put, "job")
        print(await asyncio.to_thread(jobs.get, timeout=9), now())
        """,
        "job 2.0",
    ),
    "a loop that waits for its threads": (
        """
        loop.call_later(0.5, lambda: print("late", now()))
        with ThreadPoolExecutor(2) as pool:
            print(list(pool.map(nap, [2, 1, 2])), end=" ")
            naps = [pool.submit(nap, seconds) for seconds in (2, 1)]
            print([done.result() for done in as_completed(naps)], end=" ")
        """,
        "[2.0, 1.0, 3.0] [4.0, 5.0] late 5.0",
    ),
    "a timer while the loop sleeps": (
        "threading.Timer(1, lambda: print(now(), end=' ')).start(); print(nap(2))",
        "1.0 2.0",
    ),
    "joining": (
        """
        (thread := threading.Thread(target=nap, args=[3])).start()
        for timeout in 1, None:
            thread.join(timeout)
            print(thread.is_alive(), now(), end=" ")
        """,
        "True 1.0 False 3.0",
    ),
    "calling the node": (
        """
        def work():
            nap()
            node.service("late")(lambda argument: argument)
            asyncio.run(asyncio.sleep(2))
            asyncio.run_coroutine_threadsafe(asyncio.sleep(1), loop).result()
            other = "peer3" if node.name == "peer1" else "peer1"
            print(now(), asyncio.run(node.request("echo", b"hello", peer=other)))
        threading.Thread(target=work).start()
        """,
        "4.0 b'hello'",
    ),
    "threads that never end": (
        """
        def poll():
            while True:
                nap(20)
                print(now(), end=" ")
        threading.Thread(target=poll).start()
        await asyncio.to_thread(queue.Queue().get)
        """,
        "20.0 40.0",
    ),
}


def play(folder, more, **given):
    (folder / "app.py").write_text(APP + textwrap.indent(textwrap.dedent(more), "    "))
    setting = {"peers": 3, "supply": 4, "threshold": 20, "start": "even", "seconds": 50}
    return simulate(app=folder / "app.py", **setting | given).app


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_threads_take_the_time_that_they_would_in_a_lab(tmp_path, case):
    more, printed = CASES[case]
    app = play(tmp_path, more)
    assert [log.strip() for log in app["logs"].values()] == [printed] * 3 and not app["faults"]


@pytest.mark.parametrize(("guard", "ends"), [("open(os.devnull)", [1, 1, 1]), ("lock", [1, 2, 3])])
def test_plain_handlers_overlap_unless_they_share_a_lock(tmp_path, guard, ends):
    more = f"""
    lock = threading.Lock()
    @node.service("slow")
    def slow(argument):
        with {guard}:
            return b"%d" % round(nap() - 5)
    if node.name == "peer3":
        await asyncio.sleep(5)
        asked = [node.request("slow", peer="peer2") for _ in range(3)]
        print(sorted(map(int, await asyncio.gather(*asked))))
    """
    assert play(tmp_path, more)["logs"]["peer3"] == f"{ends}\n"


@pytest.mark.slow
def test_threads_that_race_do_so_alike_in_every_run(tmp_path):
    more = """
    lock, order = threading.Lock(), []
    def work():
        for _ in range(20):
            time.sleep(random.choice([0, 0, 0.01]))
            with lock:
                order.append((threading.current_thread().name[-1], random.randrange(100)))
                time.sleep(0)
    await each(work, 4)
    with ThreadPoolExecutor() as pool:
        done = [pool.submit(int, number) for number in range(20)]
    print(order, [future.result() for future in as_completed(done)])
    """
    first, again = (play(tmp_path, more, seed=1)["logs"] for _ in range(2))
    assert first == again and len(set(first.values())) == 3


def test_an_app_given_as_a_function_may_import_locks_by_name():
    async def main(node):
        node.service("echo")(lambda argument: argument)
        lock, ends, began = Lock(), SimpleQueue(), monotonic()

        def work():
            with lock:
                sleep(1)
            ends.put(round(monotonic() - began))

        await asyncio.gather(*(asyncio.to_thread(it) for it in (ends.get, work, work)))
        print(ends.get())
        await node.request("echo")

    logs = simulate(app=main, peers=3, supply=2, threshold=9, start="even", seconds=9).app["logs"]
    assert set(logs.values()) == {"2\n"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:peer2 raised in a thread")
def test_a_thread_that_raises_is_the_fault_of_its_own_peer(tmp_path):
    app = play(tmp_path, "if node.name == 'peer2': threading.Timer(1, lambda: 1 / 0).start()")
    assert list(app["faults"]) == ["peer2"] and "ZeroDivisionError" in app["faults"]["peer2"]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (
            "ThreadPoolExecutor().submit(threading.Event().wait).result()",
            "blocks its loop for 15 s",
        ),
        ("await each(lambda: [time.sleep(0) for _ in iter(int, 1)], 1)", "without ever waiting"),
        ("await each(nap, 1, vars(os).setdefault('pool', ThreadPoolExecutor()))", "another peer"),
        (
            "lock = vars(os).setdefault('lock', threading.Lock())\n"
            "await each(lambda: (lock.acquire(), nap(), lock.release()), 1)",
            "another peer",
        ),
    ],
)
@pytest.mark.slow
def test_what_threads_cannot_do_is_named_with_its_line(tmp_path, more, cause):
    with pytest.raises(BadInput, match=rf"(?s)the app at peer\d .*{cause}.*app.py\", line"):
        play(tmp_path, more)
