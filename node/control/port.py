"""The loopback port on which a running node takes jobs from its user's other commands.

Any local user can connect to the port, or listen on it once its owner is dead. So both ends prove
that they know a secret which is kept in the home.
"""

import asyncio
import hmac
import os
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

from scripnet.node.tasks import Tasks

Line = tuple[asyncio.StreamReader, asyncio.StreamWriter]

ADDRESS_FILE = "control.key"  # holds the port's number in two bytes, then the secret
HOST = "127.0.0.1"
SIZE = 32  # bytes in the secret, in a challenge and in a proof
PROVING = 5.0  # seconds for the other end to prove that it knows the secret
STRANGERS = 32  # callers that have yet to prove the secret; one more displaces the oldest


@asynccontextmanager
async def listening(home: Path, serve: Callable[[Line], Awaitable[None]]) -> AsyncIterator[None]:
    """Pass each caller that proves the secret to `serve`. The home's lock must be held."""
    secret, tasks, address = secrets.token_bytes(SIZE), Tasks(), home / ADDRESS_FILE
    strangers: list[asyncio.StreamWriter] = []

    async def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(EOFError, OSError):
            try:
                async with asyncio.timeout(PROVING):
                    both = await reader.readexactly(SIZE) + secrets.token_bytes(SIZE)
                    if writer.is_closing():
                        return
                    writer.write(both[SIZE:] + _proof(secret, b"host", both))
                    proof = await reader.readexactly(SIZE)
            finally:
                if writer in strangers:
                    strangers.remove(writer)
            if hmac.compare_digest(proof, _proof(secret, b"guest", both)):
                await serve((reader, writer))

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(strangers) == STRANGERS:
            strangers.pop(0).close()
        strangers.append(writer)
        tasks.spawn(admit(reader, writer))

    server = await asyncio.start_server(accept, HOST, 0)
    try:
        # The file `control` is where release 1 named its Unix socket.
        for stale in (address, home / "control"):
            stale.unlink(missing_ok=True)
        with open(address, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(server.sockets[0].getsockname()[1].to_bytes(2) + secret)
        yield
    finally:
        server.close()
        await tasks.close()
        with suppress(OSError):  # Windows deletes no file that a caller is reading
            address.unlink()


async def call(home: Path) -> Line | None:
    """Connect to the node that has this home open. None if it does not prove the secret."""
    line = writer = None
    try:
        with suppress(EOFError, OSError):
            address = (home / ADDRESS_FILE).read_bytes()
            if len(secret := address[2:]) != SIZE:
                return None
            async with asyncio.timeout(PROVING):
                reader, writer = await asyncio.open_connection(HOST, int.from_bytes(address[:2]))
                writer.write(challenge := secrets.token_bytes(SIZE))
                both = challenge + await reader.readexactly(SIZE)
                proof = await reader.readexactly(SIZE)
            if hmac.compare_digest(proof, _proof(secret, b"host", both)):
                writer.write(_proof(secret, b"guest", both))
                line = reader, writer
        return line
    finally:
        if writer and not line:
            writer.close()


def _proof(secret: bytes, role: bytes, challenges: bytes) -> bytes:
    return hmac.digest(secret, role + challenges, "sha256")
