"""The downloads in a home that are not whole yet: listing them, and discarding them.

Each is a folder `downloads/<id>/`. It holds the file so far, each piece that is still encrypted
under its number, and a description. The files that `get` has yet to begin are listed too.
"""

import os
import re
import shutil
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from scripnet.node.durability import sync_folder
from scripnet.node.errors import NotFound
from scripnet.node.files.fetch import target, wants
from scripnet.node.storage.wallet import Purchase, Wallet
from scripnet.protocol import files
from scripnet.protocol.encoding import Record, decode, encode, sha256
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.messages import subject
from scripnet.protocol.names import folded

FOLDER = "downloads"
_DESCRIPTION = "description"
_STOPPED = "resume", "`scripnet get HOME --resume` goes on with it"
_QUEUED = "node", "it is queued for this home's node, as `scripnet run` or `share` runs it"


class Description(Record, frozen=True):
    """The file that a download is for. It is only a hint: what is there is found by hashing."""

    name: str
    size: int
    pieces: tuple[bytes, ...]


@dataclass(frozen=True)
class Unfinished:
    id: str  # empty, and the size 0, for a name that has never been found
    # None, as is the size, if an earlier release began the download and left no description.
    name: str | None
    size: int | None
    kept: int  # bytes on disk


@dataclass(frozen=True)
class Wanted(Unfinished):
    """A file that the home remembers, begun or not."""

    key: str  # of its record
    # What it waits for: as in `Progress.waiting`, or else "resume", "node" or "discard".
    waiting: str | None
    why: str
    asked: str | None = None  # None, as is `into`, if the record is damaged
    into: str | None = None
    queued: bool = False
    reshare: bool = False
    direct: bool = False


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
    begun = {
        at.name: Unfinished(at.name, it.name if it else None, it.size if it else None, kept(at))
        for at, it in descriptions(home).items()
    }
    rows: list[Unfinished] = []
    waits = wants.waits(home)
    for key, want in wants.read(home).items():
        if want is None:
            rows.append(Wanted(key, None, None, 0, key, "discard", "its record is damaged"))
            continue
        waiting, why = waits.get(key) or (_QUEUED if want.queued else _STOPPED)
        terms = want.terms
        how = want.name, os.fsdecode(terms.into), want.queued, terms.reshare, terms.direct
        unfound = [(wants.label("", want.name), 0)]
        for label, size in want.lacking.items() if want.lacking else unfound:
            content, name = wants.unlabel(label)
            has = begun[content].kept if content in begun else 0
            rows.append(Wanted(content, name, size, has, key, waiting, why, *how))
    named = {row.id for row in rows}
    return rows + [it for it in begun.values() if it.id not in named]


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
    chosen = choose(home, wanted)
    if busy := next((it for it in chosen if it.id in running), None):
        raise being_fetched(busy)
    _forget(home, [it for it in chosen if isinstance(it, Wanted)])
    still_wanted = {it.id for it in listed(home) if isinstance(it, Wanted)}
    for content in {it.id for it in chosen} - still_wanted - {""}:
        if not (download := home / FOLDER / content).exists():
            continue
        for purchase in purchases(download, wallet, network):
            if purchase.finished:  # a payment that is under way must go on to its end
                wallet.purchases.delete(purchase.id)
                wallet.results.delete(purchase.id)
        target.clear(download / target.NOTE)
        shutil.rmtree(download)
    return [Unfinished(it.id, it.name, it.size, it.kept) for it in chosen]


def choose(home: Path, wanted: Sequence[str] | None) -> list[Unfinished]:
    there = listed(home)
    if wanted is None:
        return there
    return list(dict.fromkeys(it for name in wanted for it in _named(name, there)))


def being_fetched(it: Unfinished) -> ScripnetError:
    return ScripnetError(
        f"{it.name or it.id!r} is being fetched, so nothing was discarded. Stop that first"
    )


def _forget(home: Path, chosen: list[Wanted]) -> None:
    records = wants.read(home)
    for it in chosen:
        if (want := records.get(it.key)) and want.lacking:
            want.lacking.pop(wants.label(it.id, it.name or ""), None)
    for key in {it.key for it in chosen}:
        if (want := records.get(key)) and want.lacking:
            wants.write(home, want)
        else:
            wants.delete(home, key)
    if chosen:  # or a power cut could bring back a name for the queue to buy
        sync_folder(home / wants.FOLDER)


def _named(wanted: str, there: list[Unfinished]) -> list[Unfinished]:
    text = folded(wanted)
    if text.endswith("/") and (
        folder := [
            it
            for it in there
            if folded(it.name or "").startswith(text)
            or (isinstance(it, Wanted) and folded(it.asked or "") == text)
        ]
    ):
        return [*folder]
    fitting = [it for it in there if len(text) >= 8 and it.id.startswith(text)]
    fitting = fitting or [
        it for it in there if wanted in (it.name, isinstance(it, Wanted) and it.asked)
    ]
    fitting = fitting or [
        it for it in there if it.name and f"/{folded(it.name)}".endswith(f"/{text}")
    ]
    if not fitting:
        raise NotFound(f"no unfinished download is called {wanted!r}. `scripnet status` lists them")
    if len(ids := sorted({it.id for it in fitting if it.id})) > 1:
        lines = "".join(f"\n  {each}" for each in ids)
        raise BadInput(f"several unfinished downloads fit {wanted!r}; give an id:{lines}")
    return fitting
