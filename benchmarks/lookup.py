"""What finding a file costs as sharers grow in number: the figures of docs/performance.md.

    python benchmarks/lookup.py fetch [SHARERS...]   the messages of a fetch, by name and by id
    python benchmarks/lookup.py search [SHARERS]     how many of 100 searches find their file
    python benchmarks/lookup.py swarm APP [PEERS...] an app's CPU for each request

All run real nodes on the virtual clock. Each sharer has a file of its own, and one that all have.
`fetch` exits 1 if the most sharers cost over twice the fewest's messages, and `search` at any miss.
"""

import asyncio
import json
import random
import resource
import sys
import warnings
from pathlib import Path
from statistics import fmean

from scripnet.lab import simulate
from scripnet.protocol import files
from scripnet.protocol.encoding import sha256

BUYERS = 10  # for each kind of fetch
SEARCHERS, SEARCHES = 5, 20
COMMON = b"what everyone has"
COMMON_ID = files.content_id(len(COMMON), [files.piece_digest([sha256(COMMON)])]).hex()
NETWORK = {"supply": 3, "threshold": 9, "start": "even", "witnesses": 4}


async def share(node):
    """Share two files, and give this member's number."""
    number = int(node.name.removeprefix("peer"))
    Path("shared").mkdir()
    Path("shared", f"paper x{number}x.pdf").write_text(str(number) * 100)
    Path("shared", "common.txt").write_bytes(COMMON)
    await node.share("shared")
    return number


async def fetching(node, sharers=0):
    """Buyers take turns. Each counts all that it sends and gets, in its first fetch and a later."""
    if (number := await share(node)) > 2 * BUYERS:
        return
    link, count = node._peer.link, [0]

    def counted(function):
        return lambda *a, **k: (count.__setitem__(0, count[0] + 1), function(*a, **k))[1]

    link.publish, link.on_message = counted(link.publish), counted(link.on_message)
    await asyncio.sleep(10 + 3 * number)
    for turn in ("first", "later"):
        name = f"paper x{random.randint(2 * BUYERS + 1, sharers)}x.pdf"
        kind, wanted = ("name", name) if number <= BUYERS else ("id", COMMON_ID)
        before, began = count[0], asyncio.get_running_loop().time()
        await node.fetch(wanted, turn, timeout=10)
        took = asyncio.get_running_loop().time() - began
        await asyncio.sleep(0.5)  # for the answers that it no longer waited for
        print(json.dumps([kind, turn, count[0] - before, took]))
        await asyncio.sleep(6 * BUYERS)


async def searching(node, sharers=0):
    if (number := await share(node)) > SEARCHERS:
        return
    await asyncio.sleep(5 + number)
    await node.fetch(f"paper x{sharers - number}x.pdf", "got")  # a run needs a request
    for _ in range(SEARCHES):
        wanted = f"x{random.randint(SEARCHERS + 1, sharers)}x"
        found = await node.search(wanted)
        print(json.dumps([[it.name for it in found] == [f"paper {wanted}.pdf"], found.complete]))


def printed(app, sharers, seconds):
    settings = {"sharers": sharers}
    result = simulate(app=app, peers=sharers, seconds=seconds, settings=settings, **NETWORK)
    lines = (line for log in result.app["logs"].values() for line in log.splitlines())
    return [json.loads(line) for line in lines if line.startswith("[")]


def fetch(*sizes):
    means = []
    for sharers in map(int, sizes or (50, 2000)):
        rows = printed(fetching, sharers, 30 + 12 * BUYERS)
        assert len(rows) == 4 * BUYERS, f"only {len(rows)} fetches ended"
        means.append([])
        for case in ([kind, turn] for kind in ("name", "id") for turn in ("first", "later")):
            counts, times = zip(*(row[2:] for row in rows if row[:2] == case), strict=True)
            means[-1].append(fmean(counts))
            figures = f"{fmean(counts):5.0f} messages (at most {max(counts)}), {fmean(times):.2f} s"
            print(f"{sharers:6,} sharers, by {case[0]:4}, {case[1]} fetch: {figures}", flush=True)
    return any(most > 2 * fewest for fewest, most in zip(means[0], means[-1], strict=True))


def search(sharers=2000):
    rows = printed(searching, int(sharers), 90)
    found, complete = (sum(column) for column in zip(*rows, strict=True))
    print(
        f"Of {SEARCHERS * SEARCHES} searches, {found} found their file; {complete} were complete."
    )
    return found < SEARCHERS * SEARCHES


def swarm(app, *sizes):
    """The difference between a short and a longer run leaves out the cost of starting."""

    def cost(peers, seconds):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        report = simulate(app=app, peers=peers, seconds=seconds, **NETWORK).to_json()
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, report["matches"]

    for peers in map(int, sizes or (30, 300)):
        (first, few), (second, more) = cost(peers, 3), cost(peers, 3 + max(2, 600 // peers))
        each = 1000 * (second - first) / (more - few)
        print(f"{peers:4} peers: {each:5.1f} ms of CPU a request, over {more - few:,}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit({"fetch": fetch, "search": search, "swarm": swarm}[sys.argv[1]](*sys.argv[2:]))
