"""File sharing that pays its way: a free rider runs dry while those who share go on."""

import asyncio
import tempfile
from pathlib import Path

from scripnet.lab import local_network
from scripnet.node import Node, Unreachable

SHARERS = ["ada", "bob", "cy"]
ROUNDS = 5


def make_library(folder: Path, owner: str) -> Path:
    folder.mkdir(parents=True)
    for number in range(ROUNDS):
        (folder / f"{owner}-{number}.txt").write_text(f"Song {number}, by {owner}\n")
    return folder


async def try_to_fetch(node: Node, name: str, into: Path) -> bool:
    """`fetch` would wait for a token to be earned; here a member with none gives up."""
    if node.holding == 0:
        return False
    try:
        await node.fetch(name, into, timeout=30)
    except Unreachable:
        return False
    return True


async def main(root: Path) -> None:
    async with local_network([*SHARERS, "rider"], tokens=2, threshold=5) as nodes:
        *sharers, _rider = nodes
        for node in sharers:
            await node.share(make_library(root / node.name / "shared", node.name))

        fetched = dict.fromkeys(nodes, 0)
        for number in range(ROUNDS):
            for seat, node in enumerate(nodes):
                owner = SHARERS[(seat + 1) % len(SHARERS)]
                name = f"{owner}-{number}.txt"
                fetched[node] += await try_to_fetch(node, name, root / node.name / "fetched")
            print(f"round {number + 1}:", ", ".join(f"{n.name} holds {n.holding}" for n in nodes))

        for node, files in fetched.items():
            print(f"{node.name} got {files} of {ROUNDS} files")


with tempfile.TemporaryDirectory() as scratch:
    asyncio.run(main(Path(scratch)))
