"""The downloads in a home that are not whole yet: listing them, and discarding them.

Each is a folder `downloads/<id>/`. It holds the file so far, each piece that is still encrypted
under its number, and a description.
"""

import re
import shutil
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from scripnet.node.errors import NotFound
from scripnet.node.files.fetch import target
from scripnet.node.storage.wallet import Purchase, Wallet
from scripnet.protocol import files
from scripnet.protocol.encoding import Record, decode, encode, sha256
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.messages import subject
from scripnet.protocol.names import folded

FOLDER = "downloads"
_DESCRIPTION = "description"


class Description(Record, frozen=True):
    """The file that a download is for. It is only a hint: what is there is found by hashing."""

    name: str
    size: int
    pieces: tuple[bytes, ...]


@dataclass(frozen=True)
class Unfinished:
    id: str
    # None, as is the size, if an earlier release began the download and left no description.
    name: str | None
    size: int | None
    kept: int  # bytes on disk


def describe(download: Path, description: Description) -> None:
    (download / _DESCRIPTION).write_bytes(encode(description))


def descriptions(home: Path) -> dict[Path, Description | None]:
    found: dict[Path, Description | None] = {}
    for download in sorted((home / FOLDER).glob("*")):
        if re.fullmatch("[0-9a-f]{64}", download.name):
            found[download] = None
            with suppress(OSError, Invalid):
                found[download] = decode((download / _DESCRIPTION).read_bytes(), Description)
    return found


def listed(home: Path) -> list[Unfinished]:
    return [
        Unfinished(download.name, it.name if it else None, it.size if it else None, kept(download))
        for download, it in descriptions(home).items()
    ]


def kept(download: Path) -> int:
    """The bytes that a download takes on disk.

    Its file may have holes, and a running fetch may remove it meanwhile.
    """
    total = 0
    for file in download.glob("*"):
        with suppress(FileNotFoundError):
            it = file.stat()  # Windows counts no blocks, and fills holes
            taken = min(it.st_size, 512 * getattr(it, "st_blocks", it.st_size))
            total += taken * (file.name != _DESCRIPTION)
    return total


def piece_subject(network: bytes, content: bytes, index: int) -> bytes:
    """What the offer of a piece commits to, and so how its purchase is found in the wallet."""
    return subject(network, files.SERVICE, sha256(files.piece_argument(content, index)))


def networks_paid_in(wallet: Wallet, network: bytes) -> set[bytes]:
    """This network and each earlier one that a purchase is from, since a subject names its own."""
    earlier = (wallet.earlier(purchase) for _, purchase in wallet.purchases.items())
    return {network, *(it[0] for it in earlier if it)}


def purchases(download: Path, wallet: Wallet, network: bytes) -> list[Purchase]:
    """The purchases of this download's pieces that are paid for and still encrypted."""
    numbers = (int(file.name) for file in download.glob("*") if file.name.isdecimal())
    content, networks = bytes.fromhex(download.name), networks_paid_in(wallet, network)
    subjects = {piece_subject(each, content, n) for n in numbers for each in networks}
    return [p for _, p in wallet.purchases.items() if p.offer and p.offer.request in subjects]


def discard(
    home: Path,
    wanted: Sequence[str] | None,
    wallet: Wallet,
    network: bytes,
    running: Container[str] = (),
) -> list[Unfinished]:
    """Delete the downloads with these names or ids, or all if None. A bad name deletes none."""
    chosen = there = listed(home)
    if wanted is not None:
        chosen = list(dict.fromkeys(_named(name, there) for name in wanted))
    if busy := next((it for it in chosen if it.id in running), None):
        raise ScripnetError(
            f"{busy.name or busy.id!r} is being fetched, so nothing was discarded. Stop that first"
        )
    for it in chosen:
        download = home / FOLDER / it.id
        for purchase in purchases(download, wallet, network):
            if purchase.finished:  # a payment that is under way must go on to its end
                wallet.purchases.delete(purchase.id)
                wallet.results.delete(purchase.id)
        target.clear(download / target.NOTE)
        shutil.rmtree(download)
    return chosen


def _named(wanted: str, there: list[Unfinished]) -> Unfinished:
    text = folded(wanted)
    fitting = [it for it in there if len(text) >= 8 and it.id.startswith(text)]
    fitting = fitting or [it for it in there if it.name == wanted]
    fitting = fitting or [
        it for it in there if it.name and f"/{folded(it.name)}".endswith(f"/{text}")
    ]
    if not fitting:
        raise NotFound(f"no unfinished download is called {wanted!r}. `scripnet status` lists them")
    if len(fitting) > 1:
        ids = "".join(f"\n  {it.id}" for it in fitting)
        raise BadInput(f"several unfinished downloads fit {wanted!r}; give an id:{ids}")
    return fitting[0]
