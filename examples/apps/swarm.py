"""File sharing in which a few songs are hits, and a few peers take without sharing.

scripnet lab --app examples/apps/swarm.py --peers 12 -r 5 --beta 0.95 --docker --out report
"""

import asyncio
import itertools
import random
import shutil
from pathlib import Path

from scripnet.node import Node, ScripnetError

SONGS = [f"song-{rank:02}.txt" for rank in range(1, 31)]
POPULARITY = [1 / rank for rank in range(1, 31)]  # Zipf's law
KEPT = 10  # a peer keeps its latest downloads, and sells them again


async def main(node: Node) -> None:
    shares = not node.name.endswith(("4", "8"))
    if not shares:
        print("I ride free")
    else:
        Path("shared").mkdir(exist_ok=True)
        for song in SONGS[:3] + random.sample(SONGS[3:], 12):
            Path("shared", song).write_text(f"The words of {song}\n")
        await node.share("shared")
    for turn in itertools.count():
        await asyncio.sleep(random.expovariate(2))
        shutil.rmtree(folder := f"got/{turn % KEPT}", ignore_errors=True)
        (song,) = random.choices(SONGS, POPULARITY)
        listening = asyncio.create_task(listen(node, song, folder, shares))
        try:
            await asyncio.shield(listening)
        finally:  # when the run ends, finish the song that may be paid for
            await listening


async def listen(node: Node, song: str, folder: str, reshare: bool) -> None:
    try:
        await node.fetch(song, folder, timeout=2, reshare=reshare)
        print("got", song)
    except ScripnetError as error:
        print("missed", song, "because", error)
