"""Write a new set of samples: `python tests/frozen/freeze.py tests/frozen/v2`."""

import asyncio
import hashlib
import json
import sqlite3
import sys
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path

from samples import DERIVED, RECORDS

from scripnet.designer.issuing import issue
from scripnet.lab.live.broker import embedded_broker
from scripnet.node import Node
from scripnet.node.errors import Pending
from scripnet.node.membership.joining import join, keygen
from scripnet.protocol.encoding import encode

NAMES = ["ada", "bob", "cy", "dee", "eve"]


async def shout(argument):
    return argument.upper()


async def trade(folder, broker):
    net, own = folder / "net", folder / "eve"
    issue(net, NAMES, [2] * 5, 4, cards={"eve": keygen(own)[0]}, witnesses=NAMES[:4])
    await join(own, net / "passes" / "eve.pass", None)
    nodes = [Node(home, broker) for home in (*(net / "peers" / n for n in NAMES[:4]), own)]
    ada, bob, cy, dee, eve = nodes
    async with AsyncExitStack() as staying, AsyncExitStack() as leaving:

        @bob.service("last")
        async def last(argument):
            await leaving.aclose()  # two witnesses of four are left, so the transfer cannot finish
            return argument.upper()

        for node in nodes:
            node.service("shout")(shout)
            await (leaving if node in (cy, dee) else staying).enter_async_context(node)
        for client, server in [(ada, eve), (eve, cy), (cy, dee), (bob, ada), (eve, ada)]:
            await client.request("shout", b"hi", peer=server.id)
        with suppress(Pending):
            await ada.request("last", b"left pending", peer=bob.id, timeout=3)


def freeze(folder):
    folder.mkdir()
    with embedded_broker() as broker:
        asyncio.run(trade(folder, broker))
    for wallet in folder.rglob("wallet.db"):
        with closing(sqlite3.connect(wallet)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    for lock in list(folder.rglob("*lock")):
        lock.unlink()
    for name, values in [
        ("records.json", {name: encode(record) for name, record in RECORDS.items()}),
        ("derived.json", DERIVED),
    ]:
        text = json.dumps({name: value.hex() for name, value in values.items()}, indent=1)
        (folder / name).write_text(text + "\n")
    sums = [
        f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.relative_to(folder).as_posix()}\n"
        for file in sorted(folder.rglob("*"))
        if file.is_file()
    ]
    (folder / "SHA256SUMS").write_text("".join(sums))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
