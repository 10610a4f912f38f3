"""Puts a fetched file in the user's folder: its name, its permissions and its room on disk."""

import itertools
import os
import re
import secrets
import shutil
import stat
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

from scripnet.node.durability import sync_file
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.names import folded, is_harmful, is_reserved

Places = Callable[[], Iterator[Path]]  # the names that a file may take in one folder, best first

NOTE = "copying"  # a file in a download's folder that holds the path of an unfinished copy
_DRAFT = re.compile(r"\.scripnet-[0-9a-f]{16}\.part")
_renaming = threading.Lock()

NAME_BYTES = 255
_WINDOWS_FORBIDS = '<>:"|?*\\'
# A command would take such a name for an option, if a shell's * expanded to it.
_OPTION = re.compile(r"--?([A-Za-z]|$)")


# Gives fetched files and folders the group and mode that the user's shell would give them.
#
# That takes work, because a download is created in the home, and the node that does the work may
# belong to another command, with another umask.


def own_umask() -> int:
    with suppress(OSError):
        if told := re.search(rb"Umask:\s*([0-7]+)", Path("/proc/self/status").read_bytes()):
            return int(told[1], 8)
    # Elsewhere than on Linux, the umask can be read only by setting it. It is set to 077, so that a
    # file which another thread makes in between is at worst private.
    os.umask(umask := os.umask(0o077))
    return umask


def make_folder(folder: Path, umask: int) -> None:
    """As `mkdir -p`."""
    if folder.is_dir():
        return
    if folder.parent != folder:
        make_folder(folder.parent, umask)
    inherits = has_default_acl(folder.parent)
    try:
        folder.mkdir(0o777 if inherits else 0o777 & ~umask)
    except FileExistsError:
        if not folder.is_dir():
            raise
    else:
        if not inherits:
            set_mode(folder, 0o777 & ~umask)


def set_mode(path: Path, mode: int) -> None:
    """Set the permission bits, and keep a setgid bit. A drive that has no modes may refuse."""
    with suppress(OSError):
        if (now := stat.S_IMODE(path.stat().st_mode)) & 0o777 != mode:
            path.chmod(now & ~0o777 | mode)


def make_fit(file: Path, folder: Path, umask: int) -> bool:
    """Give `file` the group and mode of a new file in `folder`. False if it must be copied."""
    if sys.platform == "win32":
        return True
    if has_default_acl(folder) or has_default_acl(file.parent):
        return False
    there = folder.stat()
    inherits = there.st_mode & stat.S_ISGID or sys.platform != "linux"  # on macOS it always does
    if file.stat().st_gid != (group := there.st_gid if inherits else os.getegid()):
        try:
            os.chown(file, -1, group)
        except OSError:  # the user is not in that group
            return False
    set_mode(file, 0o666 & ~umask)
    return True


def has_default_acl(folder: Path) -> bool:
    """Whether an access control list, and not the umask, sets the modes of new files there."""
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            return bool(os.getxattr(folder, "system.posix_acl_default"))
    return False


def link(source: Path, places: Places, modified: int | None, umask: int) -> Path | None:
    """Hard-link `source` to the first free name. None if it has to be copied instead.

    A name that a dangling symbolic link has is not free.
    """
    if not make_fit(source, next(places()).parent, umask):
        return None
    _date(source, modified)
    return _link(source, places)


def copy(source: Path, places: Places, modified: int | None, umask: int, note: Path) -> Path:
    """Copy `source` to the first free name.

    The copy is hidden until it is whole, and `note` lets `clear` find it after a kill.
    """
    draft = next(places()).with_name(f".scripnet-{secrets.token_hex(8)}.part")
    inherits = has_default_acl(draft.parent)
    mode = 0o666 if inherits else 0o666 & ~umask
    try:
        note.write_bytes(os.fsencode(draft.absolute()))
    except OSError as error:
        error.filename = str(note)  # it is on the home's disk, and not on the target's
        raise
    try:
        with source.open("rb") as old, open(draft, "xb", opener=partial(os.open, mode=mode)) as new:
            shutil.copyfileobj(old, new)
            new.flush()
            sync_file(new.fileno())
        if not inherits:
            set_mode(draft, mode)
        _date(draft, modified)
        if place := _link(draft, places):
            return place
        with _renaming:  # a rename would replace a file that took the name after we looked
            return draft.rename(next(place for place in places() if not os.path.lexists(place)))
    finally:
        clear(note)


def clear(note: Path) -> None:
    """Remove the unfinished copy that `note` names. If its drive is away, a later call will."""
    with suppress(OSError):
        draft = Path(os.fsdecode(note.read_bytes()))
        if _DRAFT.fullmatch(draft.name):
            draft.parent.stat()
            draft.unlink(missing_ok=True)
        note.unlink()


def _link(source: Path, places: Places) -> Path | None:
    for place in places():
        try:
            os.link(source, place)
        except FileExistsError:
            continue
        except OSError:  # another file system, or one without hard links
            break
        return place
    return None


def _date(file: Path, modified: int | None) -> None:
    if modified is not None:
        with suppress(OSError, OverflowError):  # not every file system keeps every time
            os.utime(file, ns=(file.stat().st_atime_ns, modified))


def prepare(folder: Path, umask: int) -> None:
    try:
        make_folder(folder, umask)
    except FileExistsError as error:
        raise BadInput(f"cannot save into {folder}: {error.filename} is not a folder") from None
    except OSError as error:
        raise BadInput(f"cannot save into {folder}: {error.strerror}") from None
    require_writable(folder)


def require_writable(folder: Path) -> None:
    """A folder that is yet to be made needs a parent that can be written to."""
    there = next(each for each in (folder, *folder.parents) if each.exists())
    if not os.access(there, os.W_OK):
        raise BadInput(f"cannot save into {there}: it is read-only")


def require(home: Path, target: Path, *, saved: int, held: int, spooled: int, had: int) -> None:
    """Raise unless the target's disk and the home's have room for a fetch.

    All numbers are bytes. `saved` end up in the target. At any one time the home holds up to `held`
    of unfinished files and `spooled` of encrypted pieces. Earlier tries have left `had` there
    already.
    """
    if home.stat().st_dev == target.stat().st_dev:  # a file is linked into place, not copied
        needs = [(target, saved + spooled - had)]
    else:
        needs = [(target, saved), (home, held + spooled - had)]
    for folder, need in needs:
        disk = shutil.disk_usage(folder)
        if disk.total and need > disk.free:  # some network drives report nothing but zeros
            raise ScripnetError(
                f"no room in {folder}: the fetch needs {need:,} bytes there, "
                f"and {disk.free:,} are free"
            )


def safe_name(claimed: str, windows: bool = False) -> str:
    """The last part of a sharer's path, as a name that is neither hidden nor harmful.

    With `windows` it is also legal on Windows, and on FAT drives.
    """
    name = "".join("_" if is_harmful(c) else c for c in claimed.rpartition("/")[2]).lstrip(".")
    if windows:
        name = "".join("_" if c in _WINDOWS_FORBIDS else c for c in name).rstrip(". ")
    if _OPTION.match(name) or (windows and is_reserved(name)):
        name = "_" + name
    return _numbered(name or "file", 1)


class TargetNames:
    """Chooses the paths for one fetch's files.

    A file that must be renamed never takes a name that another file of the fetch came with.
    """

    def __init__(self, into: Path) -> None:
        self.into = into
        # The reserved local names. Each maps to the name that it is reserved for, as the sharer
        # sent it. A key is the names of the folders above, as sent, followed by the local name. All
        # its parts are folded, since the disk may ignore case and Unicode normal form.
        self._owners: dict[tuple[str, ...], str] = {}

    def reserve(self, paths: Iterable[Sequence[str]]) -> None:
        """Reserve a local name for each path. Names that need no change get first choice."""
        changed = set()
        for path in paths:
            for depth, sent in enumerate(path):
                if self._safe(sent) == sent:
                    self._owners[_key(path[:depth], sent)] = sent
                else:
                    changed.add((tuple(path[:depth]), sent))
        for above, sent in sorted(changed):
            self._owners[_key(above, next(self._names(above, sent)))] = sent

    def folder(self, levels: Sequence[str]) -> Path:
        """Where these levels are, or would be made. A link or a file in the way is passed over."""
        folder = self.into
        for depth, level in enumerate(levels):
            folder = next(
                place
                for place in self._places(folder, levels[:depth], level)
                if not os.path.lexists(place) or (place.is_dir() and not place.is_symlink())
            )
        return folder

    def places(self, path: Sequence[str]) -> Iterator[Path]:
        """`a.txt`, `a (2).txt`, `a (3).txt`... of which a file takes the first that is free."""
        return self._places(self.folder(path[:-1]), path[:-1], path[-1])

    def _places(self, folder: Path, above: Sequence[str], sent: str) -> Iterator[Path]:
        """The paths that a name may take. Names are UTF-8 in any locale, as sharers read them."""
        return (folder / os.fsdecode(name.encode()) for name in self._names(above, sent))

    def _names(self, above: Sequence[str], sent: str) -> Iterator[str]:
        safe = self._safe(sent)
        for number in itertools.count(1):
            name = _numbered(safe, number)
            if name == sent or self._owners.get(_key(above, name), sent) == sent:
                yield name

    def _safe(self, sent: str) -> str:
        free, strict = safe_name(sent), safe_name(sent, windows=True)
        return strict if free != strict and self._has_windows_rules else free

    @cached_property
    def _has_windows_rules(self) -> bool:
        """Whether the target refuses the names that Windows does.

        A FAT drive does so on any system, and the only way to know is to try such a name.
        """
        if os.name == "nt":
            return True
        with suppress(OSError):
            there = next(each for each in (self.into, *self.into.parents) if each.is_dir())
            (trial := there / f".scripnet-{secrets.token_hex(8)}{_WINDOWS_FORBIDS}").touch()
            trial.unlink()
            return False
        return True


def _key(above: Sequence[str], name: str) -> tuple[str, ...]:
    return tuple(map(folded, (*above, name)))


def _numbered(name: str, number: int) -> str:
    """The name with ` (number)` before its suffix, from 2 on. The stem is cut to make it fit."""
    suffix = name[dot:] if (dot := name.rfind(".")) > 0 and len(name[dot:].encode()) <= 16 else ""
    tail = (f" ({number})" if number > 1 else "") + suffix
    stem = name.removesuffix(suffix).encode()[: NAME_BYTES - len(tail.encode())]
    return stem.decode(errors="ignore") + tail
