"""Commits that a thread makes: the loop goes on, and nothing is told before it is on disk."""

import asyncio
import sqlite3
import threading
from random import Random

import pytest

from kit.networks import homes, running
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node.storage import database
from scripnet.node.storage.database import QUICK, CommitThread, Database, Table


class Disk:
    """A file whose commits each wait for a permit."""

    def __init__(self, file):
        self.file, self.permits, self.full = file, threading.Semaphore(0), False
        disk = self

        class Slow(sqlite3.Connection):
            def execute(self, sql, *values):
                if sql == "COMMIT":
                    assert disk.permits.acquire(timeout=30)
                    if disk.full:
                        raise sqlite3.OperationalError("database or disk is full")
                return super().execute(sql, *values)

        db = self.connect()
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("CREATE TABLE notes (key INTEGER PRIMARY KEY, value BLOB, crc INTEGER)")
        self.database = Database(db, "notes.db", CommitThread(lambda: self.connect(factory=Slow)))
        self.notes = Table(self.database, "notes", str)

    def connect(self, **options):
        return sqlite3.connect(self.file, isolation_level=None, check_same_thread=False, **options)

    def saved(self):
        return [key for (key,) in self.database.db.execute("SELECT key FROM notes")]


@pytest.fixture
def slow(monkeypatch):
    monkeypatch.setattr(CommitThread, "is_needed", lambda _: True)


@pytest.fixture
async def disk(tmp_path, slow):
    yield (disk := Disk(tmp_path / "notes.db"))
    disk.permits.release(10)
    disk.database.close()


async def test_the_loop_reads_and_writes_while_a_commit_waits(disk):
    disk.notes.put(1, "one")
    first = disk.database.committed()
    await asyncio.sleep(0)
    reader = disk.database.committed()  # it wrote nothing, but may have read the first
    await asyncio.sleep(0)
    disk.notes.put(2, "two")
    second = disk.database.committed()
    await asyncio.sleep(0)
    assert list(disk.notes.items()) == [(1, "one"), (2, "two")]
    assert (disk.saved(), first.done(), reader.done()) == ([], False, False)
    disk.permits.release()
    assert (await first, await reader, disk.saved(), second.done()) == (None, None, [1], False)
    disk.permits.release()
    assert (await second, disk.saved()) == (None, [1, 2])


async def test_a_failed_commit_undoes_the_writes_behind_it(disk):
    disk.full = True
    disk.notes.put(1, "one")
    first = disk.database.committed()
    await asyncio.sleep(0)
    disk.notes.put(2, "two")
    second = disk.database.committed()
    disk.permits.release()
    assert "disk is full" in str(await first)
    assert (await second, list(disk.notes.items())) == (await first, [])
    disk.full = False
    disk.permits.release()
    disk.notes.put(3, "three")
    assert (await disk.database.committed(), disk.saved()) == (None, [3])


async def test_a_last_commit_waits_for_the_one_under_way(disk):
    disk.notes.put(1, "old")
    await asyncio.sleep(0)
    disk.notes.put(1, "new")
    disk.permits.release()
    disk.database.commit()
    assert (disk.database.unsaved("notes"), disk.notes.get(1)) == ([], "new")


async def test_a_table_reads_as_a_dictionary_whatever_is_saved(disk):
    random, model = Random(1), {}
    for _ in range(200):
        for key in random.sample(range(150), random.choice([1, 5, 60])):
            if random.random() < 0.4:
                disk.notes.delete(key)
                model.pop(key, None)
            else:
                disk.notes.put(key, model.setdefault(key, str(random.random())))
        after, limit = random.choice([None, random.randrange(150)]), random.choice([None, 3, 40])
        rows = [row for row in sorted(model.items()) if after is None or row[0] > after]
        assert list(disk.notes.items(after, limit)) == rows[:limit]
        assert (len(disk.notes), disk.notes.get(7)) == (len(model), model.get(7))
        await asyncio.sleep(0)
        if random.random() < 0.4:
            disk.permits.release()
            disk.database.commit()


def test_a_thread_is_used_while_commits_are_slow_and_no_longer():
    commit_thread = CommitThread(sqlite3.connect)
    commit_thread.note(5.0)
    assert not commit_thread.is_needed()
    for seconds, needed in ((0.01, True), (QUICK / 10, False)):
        for _ in range(20):
            commit_thread.note(seconds)
        assert commit_thread.is_needed() == needed


async def test_nodes_trade_with_every_commit_off_the_loop(tmp_path, broker, slow, monkeypatch):
    store, threads = database.store, set()

    def noted(*arguments):
        threads.add(threading.current_thread().name)
        return store(*arguments)

    monkeypatch.setattr(database, "store", noted)
    async with running(homes(tmp_path, [3, 3, 3, 3], 9), broker) as nodes:
        for step in (1, 2, 3):
            asked = [
                client.request("shout", b"hello", peer=nodes[place - step].id)
                for place, client in enumerate(nodes)
                for _ in range(2)
            ]
            assert await asyncio.gather(*asked) == [b"HELLO"] * 8
        assert threads == {"scripnet-wallet_0"}
    assert audit(tmp_path) == Audit(12, 12, 0, 0, 0)
