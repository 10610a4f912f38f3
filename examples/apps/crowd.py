"""File sharing among seeders with a library, and others who share the last files that they got.

docs/experiments.md gives it a flash crowd and leavers, and compares tokens with tit-for-tat.
"""

import asyncio
import random
import time
from contextlib import suppress
from pathlib import Path

from scripnet.lab import record
from scripnet.node import Node, ScripnetError

FILES = [f"file-{rank:02}.txt" for rank in range(1, 41)]


async def main(node: Node, library: int = 0, cache: int = 5, pause: float = 5.0) -> None:
    """A seeder has the first `library` files. Any other peer wants one every `pause` seconds."""
    (shared := Path("shared")).mkdir(exist_ok=True)
    for name in FILES[:library]:
        (shared / name).write_text(f"The content of {name}\n")
    await node.share(shared)
    kept = sorted(file.name for file in shared.iterdir())  # the oldest first
    while not library:
        await asyncio.sleep(random.expovariate(1 / pause))
        lacking = {name: 1 / rank for rank, name in enumerate(FILES, 1) if name not in kept}
        if not lacking:
            return
        (name,) = random.choices(list(lacking), list(lacking.values()))  # Zipf's law
        began = time.monotonic()
        with suppress(ScripnetError):
            await node.fetch(name, shared, timeout=pause)
            record("download", time.monotonic() - began)
            kept.append(name)
        while len(kept) > cache:
            (shared / kept.pop(0)).unlink()
