"""Write a new set of samples: `python tests/frozen/freeze.py tests/frozen/v5`."""

import asyncio
import hashlib
import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from frozen.samples import DERIVED, DESIGN, DOCUMENTS, RECORDS, SONG

from kit.certificates import certify
from kit.losses import losing
from kit.networks import homes, running, until
from kit.renewals import archived, command, followed, renew
from scripnet.designer.admission import admit
from scripnet.designer.assumptions import remember
from scripnet.designer.issuance import witness_names
from scripnet.designer.members import NewMember
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.node import Node, Pending, ScripnetError
from scripnet.node.files.fetch import wants
from scripnet.node.files.share import resale
from scripnet.node.membership.restore import restore
from scripnet.node.membership.status import read_status
from scripnet.node.transport.address import remember_broker
from scripnet.protocol import documents
from scripnet.protocol.encoding import encode
from scripnet.protocol.messages import Secret


async def live(net, scratch, broker):
    """A history that leaves something in every kind of file, and unfinished where it can be."""
    only = witness_names(4)
    piece = len(SONG) // 3
    ada, bob, cy, dee, eve = homes(net, [3, 1, 2, 2, 0], 5, only=only, bytes_per_token=piece)
    remember(net, DESIGN)
    first, *others = (net / "peers" / name for name in only)
    (scratch / "song").write_bytes(SONG)
    async with running([*others, cy, dee], broker) as (*witnesses, sharer, buyer):
        async with running([first], broker) as (witness,):
            async with running([ada, bob], broker) as (client, server):
                with losing(server, Secret), suppress(Pending):
                    await client.request("shout", b"left pending", peer=server.id, timeout=1)
            report = await renew(net, broker, "--remove", "eve")
            await followed(report, witness, *witnesses, sharer, buyer)
            await archived(witness, *witnesses)
            with suppress(ScripnetError):
                async with Node(eve, broker):
                    await until(lambda: read_status(eve).dropped)
            certify(scratch, "ca")
            remember_broker(cy, f"mqtts://127.0.0.1:1884?ca={scratch / 'ca.crt'}")
            await sharer.share(scratch / "song")
            with suppress(ScripnetError):  # two tokens, and three pieces
                await buyer.fetch("song", scratch / "got", timeout=5)
            (song,) = await buyer.search("song")
        # A real home has absolute paths here. These are relative, so that they fit any machine.
        lacking = {wants.label(song.id, "song"): song.size}
        wants.write(dee, wants.Want("song", wants.Terms(b"got", reshare=True), True, lacking, True))
        resold = resale.Resold(b"song", "song", bytes.fromhex(song.id))
        (cy / resale.FILE).write_bytes(resale._lines([resold]))
        admit(net, [NewMember("fay")], grant=4)
        await restore(first, broker)
        async with running([first, ada], broker):
            lower = "--yes", "--withdraw", "--supply", "1.2", "--threshold", "5"
            await command(
                net, broker, *lower, first="DesignerFolder.commit = lambda *_: os._exit(1)"
            )


def freeze(folder):
    folder.mkdir(exist_ok=True)
    with embedded_broker() as broker, tempfile.TemporaryDirectory() as scratch:
        asyncio.run(live(folder / "net", Path(scratch), broker))
    for wallet in folder.rglob("wallet.db"):
        with closing(sqlite3.connect(wallet)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    for lock in list(folder.rglob("*lock")):
        lock.unlink()
    for cache in list(folder.rglob("index")):
        shutil.rmtree(cache)
    for name, values in [
        ("records.json", {name: encode(it).hex() for name, it in RECORDS.items()}),
        ("derived.json", {name: it.hex() for name, it in DERIVED.items()}),
        ("documents.json", {name: documents.dump(it).decode() for name, it in DOCUMENTS.items()}),
    ]:
        earlier = (file for file in folder.parent.glob(f"v*/{name}") if file.parent != folder)
        known = {key for file in earlier for key in json.loads(file.read_text())}
        if new := {key: value for key, value in values.items() if key not in known}:
            (folder / name).write_text(json.dumps(new, indent=1) + "\n")
    sums = [
        f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.relative_to(folder).as_posix()}\n"
        for file in sorted(folder.rglob("*"))
        if file.is_file() and file.name != "SHA256SUMS"
    ]
    (folder / "SHA256SUMS").write_text("".join(sums))


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
