"""One-token transfers in Cashu Nutshell. Run with the Python of Nutshell's own environment.

The mint has the fake Lightning back end, SQLite, no fee and no rate limit. A sender picks a single
sat and the receiver redeems it at the mint. The arguments are how many
transfers to keep under way. Prints one JSON object, with the figures for each.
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

TRANSFERS = 48  # at least, for each figure


async def transfer(sender, receiver):
    began = time.perf_counter()
    proofs, _ = await sender.select_to_send(sender.proofs, 1, set_reserved=True, offline=True)
    await receiver.redeem([copy.copy(proof) for proof in proofs])
    return time.perf_counter() - began


async def pair(url, folder, sats):
    """The sender holds single sats, so it never has to make change: Nutshell's best case."""
    from cashu.wallet.wallet import Wallet

    wallets = [await Wallet.with_db(url, tempfile.mkdtemp(dir=folder)) for _ in range(2)]
    for wallet in wallets:
        await wallet.load_mint()
    quote = await wallets[0].request_mint(sats)
    while (await wallets[0].get_mint_quote(quote.quote)).unpaid:
        await asyncio.sleep(0.05)
    await wallets[0].mint(sats, quote.quote, split=[1] * sats)
    return wallets


async def measure(url, folder, load):
    """A pair of wallets for each transfer under way. One that the mint fails is not counted."""
    each, times = max(2, TRANSFERS // load), []

    async def series(wallets):
        for _ in range(each):
            with contextlib.suppress(Exception):
                times.append(await transfer(*wallets))

    with contextlib.redirect_stdout(sys.stderr):
        pairs = [await pair(url, folder, each) for _ in range(load)]
    began = time.perf_counter()
    await asyncio.gather(*map(series, pairs))
    rate = len(times) / (time.perf_counter() - began)
    return {"rate": rate, "median": statistics.median(times), "failed": load * each - len(times)}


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
    with subprocess.Popen([sys.executable, "-m", "cashu.mint"], stdout=sys.stderr) as mint:
        try:
            while mint.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            url = f"http://127.0.0.1:{port}"
            figures = {load: asyncio.run(measure(url, folder, int(load))) for load in sys.argv[1:]}
            print(json.dumps(figures), flush=True)
        finally:
            mint.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
