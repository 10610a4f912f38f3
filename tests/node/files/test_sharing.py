import asyncio
import math
import os
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from kit.brokers import need
from kit.networks import until
from scripnet.node import BadInput
from scripnet.node.files.query import Query
from scripnet.node.files.share import index, listing, scan, watcher
from scripnet.node.files.share.scan import Exclusions
from scripnet.node.files.share.sharer import Sharing
from scripnet.node.tasks import Tasks
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.messages import Browse, Listing, Search

LARGE = bytes(index.SMALL + 1)


class Sharer(Sharing):
    """The sharer's side alone, with no network around it."""

    def __init__(self, home):
        self.handlers, self.tasks, self.uplink = {}, Tasks(), SimpleNamespace(limit=math.inf)
        post = SimpleNamespace(
            handle=self.handlers.__setitem__,
            uplink=self.uplink,
            network=SimpleNamespace(id=bytes(32), charter=SimpleNamespace(bytes_per_token=1 << 20)),
        )
        announcer = SimpleNamespace(announced=lambda: asyncio.sleep(0))
        peer = SimpleNamespace(
            post=post, tasks=self.tasks, announcer=announcer, offer_service=lambda *_: None
        )
        peer.buckets = SimpleNamespace(add=list, remove=list)
        super().__init__(peer, home)
        self._asked = 0

    def ask(self, question):
        self._asked += 1  # each from another member, so no allowance runs out
        return self.handlers[type(question)](self._asked.to_bytes(32), bytes(12), question)

    def found(self, query=""):
        return {it.name: it.id for it in self.ask(Search(query, 0, 99)).listings}

    def under(self, folder):
        return [it.listing.name for it in self.ask(Browse(folder, 0)).files]

    async def add(self, path, limit=None):
        return await self.share(path, lambda _: None, limit)

    async def lists(self, *names):
        await until(lambda: self.found().keys() == set(names))

    async def stop(self):
        self.close()
        await self.tasks.close()


@pytest.fixture
async def sharer(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "QUIET", 0.05)
    monkeypatch.setattr(watcher.Watcher, "sweep", 0.05)
    yield (sharer := Sharer(tmp_path))
    await sharer.stop()
    assert "scripnet-watch" not in [thread.name for thread in threading.enumerate()]


@pytest.fixture
def hashed(monkeypatch):
    paths, real = [], index.Index._hash
    monkeypatch.setattr(index.Index, "_hash", lambda s, p, a: paths.append(p) or real(s, p, a))
    return paths


def fill(folder, contents):
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize("how", ["watched", "no library"])
async def test_new_changed_and_deleted_files_are_followed(sharer, tmp_path, monkeypatch, how):
    if how == "watched":
        monkeypatch.setattr(watcher.Watcher, "sweep", 3600)
    else:
        monkeypatch.setitem(sys.modules, "watchfiles", None)
        monkeypatch.setattr(listing, "RESCAN", 0.05)
    await sharer.add(folder := fill(tmp_path / "s", {"a": b"1", "b": b"2"}))
    fill(folder, {"first": b""})
    await sharer.lists("a", "b", "first")
    if how == "watched":
        monkeypatch.setattr(scan.FolderScan, "rescan", None)
    before = sharer.found()["a"]
    fill(folder, {"a": b"changed"})
    await until(lambda: sharer.found().get("a", before) != before)
    fill(folder, {"new/deep/c": b"3", ".hidden": b"", "home/key": b"k", "home/pass": b"p"})
    (folder / "b").unlink()
    await sharer.lists("a", "first", "new/deep/c")


async def test_renamed_files_and_folders_are_not_hashed_again(sharer, tmp_path, hashed):
    await sharer.add(folder := fill(tmp_path / "s", {"film": LARGE, "old/a": b"1"}))
    (folder / "film").rename(folder / "movie")
    (folder / "old").rename(folder / "new")
    await sharer.lists("movie", "new/a")
    assert hashed == [b"film", b"old/a"]


@pytest.mark.parametrize("mount_point", [False, True])
async def test_a_drive_that_was_away_is_not_hashed_again(sharer, tmp_path, hashed, mount_point):
    await sharer.add(drive := fill(tmp_path / "drive", {"a": b"1", "sub/b": b"2"}))
    drive.rename(tmp_path / "away")
    await sharer.lists()
    if mount_point:
        await sharer.stop()
        drive.mkdir()
        assert await sharer.add(drive) == 0
    (tmp_path / "away").replace(drive)
    await sharer.lists("a", "sub/b")
    assert hashed == [b"a", b"sub/b"]


async def test_release_1s_index_is_used(sharer, tmp_path):
    folder = fill(tmp_path / "s", {"a": b"1"})
    at = (folder / "a").stat()
    data = encode([(b"a", 1, (at.st_mtime_ns, at.st_ctime_ns, at.st_ino), bytes(32), [bytes(32)])])
    fill(tmp_path / "index", {sha256(bytes(folder)).hex()[:32]: sha256(data) + data})
    await sharer.add(folder)
    assert sharer.found() == {"a": bytes(32)}


async def test_a_growing_file_is_not_hashed_and_delays_none(sharer, tmp_path, hashed, monkeypatch):
    await sharer.add(folder := fill(tmp_path / "s", {"a": b"1"}))
    look = scan.FolderScan._visit

    def grow_and_look(self, due):
        with (folder / "film").open("ab") as film:
            film.write(b"x")
        return look(self, due)

    with monkeypatch.context() as patch:
        patch.setattr(scan.FolderScan, "_visit", grow_and_look)
        fill(folder, {"film": LARGE, "note": b"n"})
        await sharer.lists("a", "note")
        assert b"film" not in hashed
    await sharer.lists("a", "note", "film")


async def test_a_small_file_overtakes_a_large_one_being_hashed(sharer, tmp_path, monkeypatch):
    await sharer.add(folder := fill(tmp_path / "s", {"a": b"1"}))
    begun, go_on, real = threading.Event(), threading.Event(), index.Index._hash

    def slow(self, path, advance):
        if path == b"film":
            begun.set()
            go_on.wait(60)
        return real(self, path, advance)

    monkeypatch.setattr(index.Index, "_hash", slow)
    fill(folder, {"film": LARGE})
    await until(begun.is_set)
    fill(folder, {"note": b"n"})
    await sharer.lists("a", "note")
    go_on.set()
    await sharer.lists("a", "note", "film")


async def test_what_cannot_be_read_is_named_once(sharer, tmp_path, monkeypatch, caplog):
    def denying(real):  # permissions would not stop root
        def call(path, *rest):
            if os.fsdecode(path).endswith(("locked", "closed")):
                raise PermissionError(path)
            return real(path, *rest)

        return call

    monkeypatch.setattr(watcher.Watcher, "start", lambda _: None)
    monkeypatch.setattr(listing, "RESCAN", 0.05)
    folder = fill(tmp_path / "s", {"ok": b"1", "locked": b"2", "closed/a": b"3"})
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denying(os.open))
        patch.setattr(os, "listdir", denying(os.listdir))
        assert await sharer.add(folder) == 1
        fill(folder, {"later": b""})
        await sharer.lists("ok", "later")
        assert sharer.unreadable(folder) == [str(folder / "closed"), str(folder / "locked")]
    (warning,) = caplog.messages
    assert warning.startswith("cannot read 2 paths") and "locked" in warning
    await sharer.lists("ok", "later", "locked", "closed/a")
    assert sharer.unreadable(folder) == []


async def test_single_files_and_the_lowest_upload_limit(sharer, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "pread")  # as on Windows
    folder = fill(tmp_path / "s", {"a": b"1", "b": b"2", "c": b"3", "designer.key": b"k"})
    assert [await sharer.add(folder / "a", 500), await sharer.add(folder / "b", 900)] == [1, 1]
    assert (list(sharer.found()), sharer.uplink.limit) == (["a", "b"], 500)
    sharer.unshare(folder / "a")
    assert (list(sharer.found()), sharer.uplink.limit) == (["b"], 900)
    (folder / "b").unlink()
    await sharer.lists()
    sharer.unshare(folder / "b")
    assert sharer.uplink.limit == math.inf
    for name, limit in [("designer.key", None), ("none", None), ("c", 0), ("c", math.nan)]:
        with pytest.raises(BadInput):
            await sharer.add(folder / name, limit)


async def test_browsing_gives_a_folders_files_and_their_times(sharer, tmp_path):
    names = ["Album/1", "Album/CD/2", "Albums/3", "x/album/4"]
    folder = fill(tmp_path / "Music", dict.fromkeys(names, b""))
    os.utime(folder / "Albums/3", ns=(0, 7_000_000_000))
    await sharer.add(folder)
    assert sharer.under("") == names
    assert sharer.under("ALBUM") == ["Album/1", "Album/CD/2", "x/album/4"]
    assert sharer.under("album/cd") == ["Album/CD/2"]
    assert sharer.under("music") == ["Music/" + name for name in names]
    assert sharer.under("lbum") == sharer.under("3") == []
    assert [it.modified for it in sharer.ask(Browse("Albums/3", 0)).files] == [7_000_000_000]
    assert len(sharer.ask(Browse("", 3)).files) == 1


async def test_short_ids_come_first_then_exact_names(sharer, tmp_path):
    await sharer.add(fill(tmp_path / "s", {"résumé": b"1", "a resume": b"2", "z/resume": b"3"}))
    assert list(sharer.found("resume")) == ["z/resume", "a resume", "résumé"]
    short = sharer.found()["résumé"].hex()[:9]
    await sharer.add(fill(tmp_path / "t", {short: b"4"}))
    assert list(sharer.found(short)) == ["résumé", short]
    assert list(sharer.found(short[:7])) == [short]


@pytest.mark.parametrize(
    ("query", "name", "matches"),
    [
        ("BEYONCE", "Beyonce\u0301", True),
        ("café", "cafe", True),
        ("lodz", "Łódź", True),
        ("abc ガ", "ＡＢＣ ｶﾞ", True),
        ("کتابها", "کتاب\u200cها", True),
        ("か", "が", False),
        ("कुल", "कल", False),
        ("ป่า", "ปา", False),
        ("мои", "мой", False),
        ("\u0301", "a", False),
        ("ｶ", "ｶﾞ", True),  # as in release 1
    ],
)
def test_search_ignores_accents_but_not_letters(query, name, matches):
    assert Query(query).matches(Listing(bytes(32), name, 0)) == matches


@pytest.mark.parametrize(
    ("patterns", "shared"),
    [
        (["*.tmp", "!keep.tmp"], "a keep.tmp café/b x/café/c x/a"),
        (["cafe\u0301/", "!b", "*.tmp"], "a x/a"),
        (["/a", "/café", "*.tmp"], "x/café/c x/a"),
        (["*", "!*/", "!c"], "x/café/c"),
        (["café", "!x/", "*.tmp"], "a x/a"),
        (["x/**", "!x/a", "/*.tmp"], "a café/b x/a"),
    ],
)
async def test_what_is_excluded_is_never_read(sharer, tmp_path, hashed, patterns, shared):
    names = ["a", "a.tmp", "keep.tmp", "café/b", "x/café/c", "x/a"]
    folder = fill(tmp_path / "s", dict.fromkeys(names, b""))
    await sharer.share(folder, lambda _: None, None, Exclusions(patterns))
    assert set(sharer.found()) == set(map(os.fsdecode, hashed)) == set(shared.split())


async def test_an_exclusion_covers_later_files_links_and_single_files(sharer, tmp_path):
    folder, exclusions = fill(tmp_path / "s", {"drafts/a": b"1"}), Exclusions(["drafts/", "*.tmp"])
    (folder / "link").symlink_to("drafts/a")
    assert await sharer.share(folder, lambda _: None, None, exclusions) == 0
    fill(folder, {"b.tmp": b"", "drafts/b": b"", "c": b""})
    await sharer.lists("c")
    assert await sharer.share(folder / "b.tmp", lambda _: None, None, exclusions) == 0


@pytest.mark.parametrize("patterns", ["./drafts", ["!"], [b"a"], 5])
def test_a_bad_pattern_is_refused(patterns):
    with pytest.raises(BadInput, match="pattern"):
        Exclusions(patterns)


async def test_links_that_are_left_out_are_named_once(sharer, tmp_path, caplog):
    folder, other = fill(tmp_path / "s", {"a": b"1"}), fill(tmp_path / "other", {"b": b"2"})
    for name, target in [("inside", "a"), ("folder", other), ("outside", other / "b")]:
        (folder / name).symlink_to(target)
    assert await sharer.add(folder) == 2
    (folder / "broken").symlink_to("nothing")
    await until(lambda: len(caplog.messages) > 1)
    first, second = caplog.messages
    assert first.startswith("2 links") and "s/folder'" in first and "s/outside'" in first
    assert second.startswith("1 link") and "s/broken'" in second
    (folder / "outside").unlink()
    await until(lambda: len(sharer.unfollowed(folder)) == 2)


AT_THE_LIMIT = """
import asyncio, logging, sys
from pathlib import Path
from scripnet.node.files.share import listing
from scripnet.node.files.share.scan import Exclusions

async def main(folder):
    logging.basicConfig()
    listing.QUIET = listing.RESCAN = 0.05
    shared = listing.SharedPath(folder, folder.parent, 1 << 20, Exclusions())
    await shared.read(lambda *_: None)
    following = asyncio.create_task(shared.follow())
    for text in ("edited", "edited again"):
        for path in shared.entries.copy():
            (folder / path.decode()).write_text(text)
        while [entry.size for entry in shared.entries.values()] != [len(text)] * 3:
            await asyncio.sleep(0.01)
    following.cancel()

Path("/proc/sys/user/max_inotify_watches").write_text("2")  # of this user namespace only
asyncio.run(main(Path(sys.argv[1])))
"""


@pytest.mark.slow
def test_at_the_limit_on_watches_a_sharer_says_so_and_polls(tmp_path):
    apart = ["unshare", "--user", "--map-root-user"]
    trial = [*apart, "sh", "-c", "echo 2 > /proc/sys/user/max_inotify_watches"]
    need(shutil.which("unshare") and not subprocess.call(trial), "A user namespace")
    folder = fill(tmp_path / "s", {f"{n}/file": b"" for n in range(3)})
    command = [*apart, sys.executable, "-c", AT_THE_LIMIT, folder]
    said = subprocess.run(command, check=True, capture_output=True, text=True, timeout=60).stderr
    assert "is polled" in said and "max_user_watches" in said
