"""From a name or an id to a file in the user's folder.

A download lives in `downloads/<id>/` in the home until it is whole. What it has is found again by
hashing, and what it has paid for is in the wallet, so there is no third record to go wrong.
"""

import asyncio
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from scripnet.node.files import saving
from scripnet.node.files.download import Download, Progress
from scripnet.node.files.index import frame_digests
from scripnet.node.files.searching import Manifest, Searcher, SharedFile
from scripnet.node.peer import Peer
from scripnet.node.tasks import in_thread
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput, ScripnetError


class Fetcher:
    def __init__(self, peer: Peer, searcher: Searcher, home: Path) -> None:
        self._peer = peer
        self._searcher = searcher
        self._downloads = home / "downloads"
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._locks: WeakValueDictionary[bytes, asyncio.Lock] = WeakValueDictionary()

    async def fetch(
        self, wanted: str | SharedFile, into: Path, progress: Callable[[Progress], None]
    ) -> Path:
        listed = (
            [wanted] if isinstance(wanted, SharedFile) else await self._searcher.resolve(wanted)
        )
        try:
            into.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot save into {into}: {error.strerror}") from None
        if not os.access(into, os.W_OK):
            raise BadInput(f"cannot save into {into}: it is read-only")
        content, name = bytes.fromhex(listed[0].id), listed[0].name
        known = (bytes.fromhex(who) for file in listed for who in file.providers)
        providers = await self._searcher.holders(content, known)
        manifest = await self._searcher.describe(content, providers)
        if isinstance(wanted, SharedFile) and len(manifest.pieces) > wanted.price:
            raise BadInput(
                f"{name!r} costs {len(manifest.pieces):,} tokens, not the {wanted.price:,} listed; "
                f"nothing was paid. To buy it anyway, fetch the id {wanted.id}"
            )
        lock = self._locks.setdefault(content, asyncio.Lock())
        folder = self._downloads / content.hex()
        try:
            async with lock:
                place = await in_thread(partial(self._already_saved, manifest, into, name))
                if place is None:
                    await self._download(manifest, folder, providers, progress)
                    place = await in_thread(partial(saving.save, folder / "file", into, name))
                    shutil.rmtree(folder)
                return place
        except OSError as error:
            raise ScripnetError(
                f"cannot save {name!r}: {error}; what was paid for is kept"
            ) from None

    async def _download(
        self,
        manifest: Manifest,
        folder: Path,
        providers: list[bytes],
        progress: Callable[[Progress], None],
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "file"
        if path.exists() and path.stat().st_nlink > 1:  # saved once already: that one is the user's
            await in_thread(partial(shutil.copyfile, path, folder / "copy"))
            (folder / "copy").replace(path)
        target = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            missing = await in_thread(partial(self._missing, manifest, target))
            download = Download(self._peer, self._searcher, manifest, folder, target)
            await download.run(missing, providers, progress)
            os.ftruncate(target, manifest.size)
        finally:
            os.close(target)

    def _missing(self, manifest: Manifest, descriptor: int) -> list[int]:
        present, missing = os.fstat(descriptor).st_size, []
        for index, wanted in enumerate(manifest.pieces):
            start = index * self._piece_size
            size = min(self._piece_size, manifest.size - start)
            if (
                start + size > present
                or files.piece_digest(frame_digests(descriptor, start, size)) != wanted
            ):
                missing.append(index)
        return missing

    def _already_saved(self, manifest: Manifest, folder: Path, name: str) -> Path | None:
        for place in saving.places(folder, name):
            if not os.path.lexists(place):
                break
            if (
                place.is_file()
                and place.stat().st_size == manifest.size
                and os.access(place, os.R_OK)
            ):
                with place.open("rb") as file:
                    if not self._missing(manifest, file.fileno()):
                        return place
        return None
