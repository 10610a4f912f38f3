"""Finds the files that a folder's name stands for."""

import asyncio
import sys
from dataclasses import dataclass, replace

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetch.search import Searcher, SharedFile, Waiting, checked, quoted
from scripnet.node.tasks import all_of, end
from scripnet.protocol.errors import BadInput
from scripnet.protocol.messages import Body, Browse, Contents, Listing, Matches, Search
from scripnet.protocol.names import folded
from scripnet.protocol.topics import name_bucket

MOST = 100_000  # the most files in one folder
NAMES = 64 << 20  # bytes of memory for the names that one sharer lists
# Seconds after a sharer has answered Search. If it has not answered Browse by then, it is taken to
# run release 1, which does not know that question.
GRACE = 1.5
# A sharer must list at least this many files a second, or it could hold a fetch up for ever.
SLOWEST = 20

Rows = list[tuple[Listing, int | None]]


@dataclass(frozen=True)
class FolderEntry:
    """A file, and the levels under the target folder at which to save it."""

    file: SharedFile
    levels: tuple[str, ...] = ()
    modified: int | None = None  # nanoseconds since 1970

    @property
    def path(self) -> tuple[str, ...]:
        """The levels and the file's own name, as they were sent."""
        return *self.levels, self.file.name.rpartition("/")[2]


@dataclass(frozen=True)
class _ListedFolder:
    """One sharer's folder, with its files by their paths inside it."""

    path: str
    provider: bytes
    files: dict[str, tuple[Listing, int | None]]

    def is_like(self, other: "_ListedFolder") -> bool:
        both = self.files.keys() & other.files.keys()
        return any(self.files[path][0].id == other.files[path][0].id for path in both)


async def resolve(
    searcher: Searcher, wanted: str, waiting: Waiting, patient: bool
) -> list[FolderEntry]:
    """The files of `Album/`, at any depth of a share, or of `/Album/`, at the top of one."""
    if not (name := checked(wanted).strip("/")):
        raise BadInput("give the folder's name before the slash, as in Album/")
    bucket = name_bucket(searcher.network, folded(name).rpartition("/")[2])
    providers = await searcher.sharers.holding([bucket], patient)
    answers = await all_of((_list(searcher, key, name, waiting) for key in providers), 256)
    found: list[_ListedFolder] = []
    for provider, rows in zip(providers, answers, strict=True):
        if rows is None and searcher.sharers.is_sharing(provider):
            raise Unreachable(
                f"{searcher.name(provider)} did not list all its files in {quoted(wanted)}, "
                "and they may differ; try again"
            )
        its = _folders(provider, name, rows or [])
        if wanted.startswith("/"):
            its = [folder for folder in its if folder.path.count("/") == name.count("/")]
        # As with files, an exact path wins over the same sharer's other folders, but not over
        # another sharer's.
        found += [folder for folder in its if folder.path == name] or its
    if not found:
        raise NotFound(f"no member online shares a folder {quoted(wanted)}")
    return _merge(searcher, wanted, sorted(found, key=lambda it: (-len(it.files), it.path)))


async def modified(searcher: Searcher, file: SharedFile, provider: bytes) -> int | None:
    page = await searcher.ask(provider, Browse(file.name, 0), Contents)
    dated = page.files if page else ()
    return next((it.modified for it in dated if it.listing.id.hex() == file.id), None)


def _merge(searcher: Searcher, wanted: str, found: list[_ListedFolder]) -> list[FolderEntry]:
    """Merge the sharers' folders into one list of files, or raise if they are different folders.

    Folders count as copies of one another, perhaps partial, if they have a file in common and no
    path has different contents.
    """
    if not all(map(found[0].is_like, found)):
        raise BadInput(
            f"different folders are called {quoted(wanted)}; give more of the path, "
            "or the files' ids:" + _choices(searcher, found)
        )
    entries: dict[str, FolderEntry] = {}
    top = found[0].path.rpartition("/")[2]
    for folder in found:
        for path, (listing, time) in folder.files.items():
            file = searcher.offered(listing, [folder.provider])
            first = entries.get(path) or FolderEntry(
                file, (top, *filter(None, path.split("/")[:-1]))
            )
            if first.file.id != file.id:
                raise BadInput(
                    f"different files are called {quoted(path)} in {quoted(wanted)}; give more of "
                    "the path, or the files' ids:" + _choices(searcher, found)
                )
            known = (*map(bytes.fromhex, first.file.providers), folder.provider)
            file = searcher.offered(listing, dict.fromkeys(known))
            time = time if first.modified is None else first.modified
            entries[path] = FolderEntry(
                replace(first.file, providers=file.providers, sharers=file.sharers),
                first.levels,
                time,
            )
    return [entries[path] for path in sorted(entries)]


def _choices(searcher: Searcher, found: list[_ListedFolder]) -> str:
    return "".join(
        f"\n  {quoted(f'/{it.path}/')} from {searcher.name(it.provider)}, files: {len(it.files):,}"
        for it in found[:20]
    )


def _folders(provider: bytes, name: str, rows: Rows) -> list[_ListedFolder]:
    wanted = folded(name).split("/")
    found: dict[str, _ListedFolder] = {}
    for row in rows:
        parts = row[0].name.split("/")
        levels, ends = folded(row[0].name).split("/"), range(len(wanted), len(parts))
        if cut := next((n for n in ends if levels[n - len(wanted) : n] == wanted), None):
            path = "/".join(parts[:cut])
            files = found.setdefault(path, _ListedFolder(path, provider, {})).files
            # Names that are not UTF-8 can be listed alike, and so can the files of two shares.
            if files.setdefault(inside := "/".join(parts[cut:]), row)[0].id != row[0].id:
                files[f"{inside}\0{row[0].id.hex()}"] = row
    return list(found.values())


async def _list(searcher: Searcher, provider: bytes, name: str, waiting: Waiting) -> Rows | None:
    """One sharer's files in the folder, or None if it did not list them all.

    Release 1 does not answer Browse, and is asked with Search instead. A long listing may also just
    be slow, so a Browse and a Search that have short answers are sent beside it. If only the Search
    is answered, the sharer runs release 1.
    """
    browsing = asyncio.create_task(_pages(searcher, provider, name, waiting, dated=True))
    knows = asyncio.create_task(searcher.ask(provider, Browse(name, MOST), Contents, waiting))
    there = asyncio.create_task(searcher.ask(provider, Search(name, 0, 1), Matches, waiting))
    try:
        await asyncio.wait([browsing, knows, there], return_when="FIRST_COMPLETED")
        done, _ = await asyncio.wait(
            [browsing, knows], timeout=GRACE, return_when="FIRST_COMPLETED"
        )
        if done:
            return await browsing
        rows = await _pages(searcher, provider, name, waiting, dated=False)
        return await browsing if knows.done() and knows.result() else rows
    finally:
        await end([browsing, knows, there])


async def _pages(
    searcher: Searcher, provider: bytes, name: str, waiting: Waiting, dated: bool
) -> Rows | None:
    """Read a sharer's listing page by page. None unless all of it came."""
    clock = asyncio.get_running_loop().time
    rows: Rows = []
    size = 0
    deadline = clock() + searcher.patience
    while len(rows) <= MOST and clock() < deadline + len(rows) / SLOWEST:
        skip = len(rows)
        question: Body = Browse(name, skip) if dated else Search(name + "/", skip, MOST + 1 - skip)
        page: Contents | Matches | None
        if dated and (page := await searcher.ask(provider, question, Contents, waiting)):
            rows += [(it.listing, it.modified) for it in page.files]
        elif not dated and (page := await searcher.ask(provider, question, Matches, waiting)):
            rows += [(it, None) for it in page.listings]
        else:
            break
        if (size := size + sum(sys.getsizeof(it.name) for it, _ in rows[skip:])) > NAMES:
            break
        if not page.more and len(rows) <= MOST:
            return rows
        if len(rows) == skip:
            break
    return None
