"""One-token transfers in Cashu Nutshell. Run with the Python of Nutshell's own environment.

The mint has the fake Lightning back end, SQLite, no fee and no rate limit. Each transfer under way
has a pair of wallets to itself, which pass one sat back and forth: the sender never has to make
change, which is Nutshell's best case.

Each line of stdin is `TRANSFERS UNDER_WAY`, and is answered by one JSON object.
"""

import asyncio
import contextlib
import copy
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


async def transfer(sender, receiver):
    began = time.perf_counter()
    proofs, _ = await sender.select_to_send(sender.proofs, 1, set_reserved=True, offline=True)
    await receiver.redeem([copy.copy(proof) for proof in proofs])
    return time.perf_counter() - began


async def pair(url, folder):
    from cashu.wallet.wallet import Wallet

    wallets = [await Wallet.with_db(url, tempfile.mkdtemp(dir=folder)) for _ in range(2)]
    for wallet in wallets:
        await wallet.load_mint()
    quote = await wallets[0].request_mint(1)
    while (await wallets[0].get_mint_quote(quote.quote)).unpaid:
        await asyncio.sleep(0.05)
    await wallets[0].mint(1, quote.quote)
    return wallets


async def measure(pairs, under_way, transfers):
    """A pair that fails may have lost its sat, so it is dropped."""
    times, turns, before = [], iter(range(transfers)), len(pairs)

    async def keep_passing(wallets):
        try:
            for _ in turns:
                times.append(await transfer(*wallets))
                wallets.reverse()
        except Exception:
            pairs.remove(wallets)

    began = time.perf_counter()
    await asyncio.gather(*map(keep_passing, pairs[:under_way]))
    rate = len(times) / (time.perf_counter() - began)
    return {"rate": rate, "median": statistics.median(times), "failed": before - len(pairs)}


async def obey(url, folder):
    pairs = []
    for line in sys.stdin:
        transfers, under_way = map(int, line.split())
        with contextlib.redirect_stdout(None):  # each new wallet says so
            while len(pairs) < under_way:
                pairs.append(await pair(url, folder))
            figures = await measure(pairs, under_way, transfers)
        print(json.dumps(figures), flush=True)


def main(folder):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    os.chdir(folder)  # it would read a .env file from here
    os.environ.update(
        CASHU_DIR=folder,
        LOG_LEVEL="ERROR",
        MINT_DATABASE=f"{folder}/mint",
        MINT_LISTEN_HOST="127.0.0.1",
        MINT_LISTEN_PORT=str(port),
        MINT_PRIVATE_KEY=os.urandom(32).hex(),
        MINT_BACKEND_BOLT11_SAT="FakeWallet",
        MINT_INPUT_FEE_PPK="0",
        MINT_RATE_LIMIT="false",
        FAKEWALLET_DELAY_INCOMING_PAYMENT="0",
    )
    from loguru import logger

    logger.remove()
    log = Path(folder, "mint.log")
    command = [sys.executable, "-m", "cashu.mint"]
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as mint,
    ):
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                if mint.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.1)
            asyncio.run(obey(f"http://127.0.0.1:{port}", folder))
        finally:
            mint.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
