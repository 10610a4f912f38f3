"""How soon a new file is listed among many, and what an idle sharer costs.

python benchmarks/listing.py [FILES]
"""

import asyncio
import resource
import sys
import tempfile
import time
from pathlib import Path

from scripnet.lab import local_network

IDLE = 5  # seconds


def megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


async def main(folder: Path, count: int) -> None:
    for number in range(count):
        if number % 100 == 0:
            (album := folder / str(number // 100)).mkdir()
        (album / f"track {number}.ogg").write_bytes(b"%d" % number)
    async with local_network(2) as (buyer, sharer):
        began, cpu, before = time.monotonic(), time.process_time(), megabytes()
        await sharer.share(folder)
        cost = f"{time.process_time() - cpu:.1f} s of CPU and {megabytes() - before:.0f} MB"
        print(f"{count:,} files first shared in {time.monotonic() - began:.1f} s, for {cost}")
        for name in ("first", "second", "third"):
            (album / name).write_text(name)
            began = time.monotonic()
            while not await buyer.search(name):
                await asyncio.sleep(0.5)  # within the sharer's allowance for one member
            print(f"the {name} new file was found after {time.monotonic() - began:.1f} s")
        began = time.process_time()
        await asyncio.sleep(IDLE)
        print(f"idle, with buyer and broker: {(time.process_time() - began) / IDLE:.1%} of a core")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 100_000))
