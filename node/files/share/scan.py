"""Scans a shared path for its files and their changes, leaving out what the user excludes."""

import os
import stat
import threading
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from scripnet.node.files.share.patterns import Rule
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput

Stamp = tuple[int, int, int]  # modification time, change time and inode number
State = tuple[int, Stamp]  # a file's size and its stamp
Changes = dict[bytes, State | None]  # None for a file that is gone

# A folder that holds all the files of one of these sets is a home, and is never shared.
_SECRET_FOLDERS = (
    {documents.KEY_FILE, documents.PASS_FILE},
    {documents.KEY_FILE, documents.UNUSED_FILE},
)
_HOME_FILES = {os.fsencode(name) for names in _SECRET_FOLDERS for name in names}
_READ = os.O_RDONLY | sum(getattr(os, f, 0) for f in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


class Exclusions:
    """Paths are relative to the shared folder, and case counts.

    Git compares bytes, so its `?` does not match `é`, and it takes `#*#` for a comment. A person
    means letters, in any Unicode normal form. A path is left out if either reading excludes it.
    """

    def __init__(self, patterns: str | Iterable[str] = ()) -> None:
        one = isinstance(patterns, str) or not isinstance(patterns, Iterable)
        self.patterns = tuple(map(_checked, [patterns] if one else patterns))
        self._by_bytes: list[Rule] = []
        self._by_letters: list[Rule] = []
        for pattern in reversed(self.patterns):  # the last that matches decides
            if not pattern.strip(" \r\n"):
                continue
            is_comment = pattern.startswith("#")
            try:
                line = (
                    pattern.removeprefix("\ufeff").rstrip("\r\n").encode(errors="surrogateescape")
                )
                self._by_letters.append(Rule(_as_letters(line)))
                if not is_comment:
                    self._by_bytes.append(Rule(_as_bytes(line)))
            except ValueError as error:
                if not is_comment:
                    raise BadInput(f"cannot read the pattern {pattern!r}: {error}") from None

    def match(self, path: bytes, is_folder: bool) -> bool:
        """Whether this path itself is excluded.

        The folders above it are not checked: as in git, a scan never enters an excluded folder.
        """
        if not (self._by_letters and path):
            return False
        readings = (self._by_bytes, _as_bytes(path)), (self._by_letters, _as_letters(path))
        return any(
            next((rule.excludes for rule in rules if rule.fits(text, is_folder)), False)
            for rules, text in readings
        )

    def cover(self, file: bytes) -> bool:
        """Whether a file is excluded, by its own path or by a folder above it."""
        levels = file.split(b"/")
        ends = range(1, len(levels) + 1)
        return any(self.match(b"/".join(levels[:end]), end < len(levels)) for end in ends)


def _as_bytes(text: bytes) -> str:
    return text.decode("latin-1")


def _as_letters(text: bytes) -> str:
    return unicodedata.normalize("NFC", text.decode(errors="surrogateescape"))


def _checked(pattern: object) -> str:
    if not isinstance(pattern, str):
        raise BadInput(f"a pattern to exclude is text, not {type(pattern).__name__}")
    # Such a pattern matches nothing, so what it meant to hide would be shared.
    if pattern.startswith(("./", "../", "~/")):
        raise BadInput(
            f"the pattern {pattern!r} can match nothing. Give a path inside the shared folder: "
            "/drafts at its top, or drafts at any depth"
        )
    return pattern


def state_of(status: os.stat_result) -> State:
    return status.st_size, (status.st_mtime_ns, status.st_ctime_ns, status.st_ino % 2**64)


@dataclass
class _ScannedFolder:
    state: State | None = None
    inside: set[bytes] = field(default_factory=set)  # paths of files and folders


class FolderScan:
    """What is known of the files under one shared path.

    Paths are relative to `folder`, with slashes. Scans block, and only one may run at a time.
    """

    def __init__(self, root: Path, stop: threading.Event, exclusions: Exclusions) -> None:
        self.single = not root.is_dir()
        self.folder = root.parent if self.single else root
        self.top = os.fsencode(root.name) if self.single else b""
        self.closed: set[bytes] = set()  # paths that could not be read
        self.unfollowed: set[bytes] = set()  # links that lead to no file that may be shared
        self.leads_out = False  # whether a symbolic link to a folder has been seen
        # The folder's device and inode; None while it is missing.
        self.identity: tuple[int, int] | None = None
        self._base = os.fsencode(self.folder).rstrip(b"/") + b"/"
        self._stop, self._exclusions = stop, exclusions
        self._files: dict[bytes, State] = {}
        self._folders: dict[bytes, _ScannedFolder] = {}
        self._links: set[bytes] = set()
        self._changes: Changes = {}

    def may_share(self, real: Path) -> bool:
        if not real.is_relative_to(self.folder):
            return False
        if any(map(_is_private, real.relative_to(self.folder).parts)):
            return False
        return not any(all((real.parent / n).exists() for n in names) for names in _SECRET_FOLDERS)

    def open(self, path: bytes) -> int:
        """A descriptor of a regular file that lies inside the folder once links are followed."""
        if not self.may_share(real := self._real(path)):
            raise PermissionError(f"{real} is not shared")
        descriptor = os.open(real, _READ)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise PermissionError(f"{real} is not a regular file")
        return descriptor

    def rescan(self) -> Changes:
        """Look at every file."""
        for folder in self._folders.values():
            folder.state = None
        return self._visit([self.top])

    def sweep(self) -> Changes:
        """Scan only the folders that changed. This misses files that were rewritten in place."""
        return self._visit([*sorted(self._links), *self._folders, self.top])

    def look(self, paths: Iterable[bytes], watched: bool) -> Changes:
        """Scan these paths.

        `watched` says that a watcher reports every change, so the next sweep may skip their
        folders.
        """
        due = []
        for path in sorted(paths):
            parent, _, name = path.rpartition(b"/")
            if name in _HOME_FILES and parent in self._folders:  # it may have become a home
                self._folders[parent].state = None
                path = parent
            due.append(path)
        if watched:
            for parent in {path.rpartition(b"/")[0] for path in due}:
                self._restamp(parent)
        return self._visit(due)

    def _restamp(self, path: bytes) -> None:
        if (folder := self._folders.get(path)) and folder.state and path not in self.closed:
            try:
                state = state_of(os.lstat(self._base + path))
            except OSError:
                return
            if state[1][2] == folder.state[1][2]:
                folder.state = state

    def _visit(self, due: list[bytes]) -> Changes:
        while due and not self._stop.is_set():
            path = due.pop()
            if path != self.top:
                parent, _, name = path.rpartition(b"/")
                if parent not in self._folders or _is_private(os.fsdecode(name)):
                    continue
                if self._folders[parent].state is None and path not in self._folders[parent].inside:
                    continue  # the folder is a home, or is about to be listed anyway
                self._folders[parent].inside.add(path)
            try:
                due += self._examine(path)
            except OSError as error:
                self._drop(path)
                if not isinstance(error, FileNotFoundError | NotADirectoryError):
                    self.closed.add(path)
                    self._folders[path] = _ScannedFolder()  # so that each sweep tries it again
                elif path != self.top:
                    self._folders[parent].inside.discard(path)
                else:
                    self.identity = None
        changes, self._changes = self._changes, {}
        return changes

    def _examine(self, path: bytes) -> list[bytes]:
        """Record what is at one path, and give the paths to look at next."""
        status = os.lstat(self._base + path)
        if self._is_excluded(path, status):
            self._drop(path)
            return []
        if stat.S_ISDIR(status.st_mode) and not self.single:
            if path == self.top:
                self.identity = status.st_dev, status.st_ino
            return self._list(path, state_of(status))
        if stat.S_ISLNK(status.st_mode):
            real = self._real(path)
            self.leads_out |= real.is_dir()
            if followed := real.is_file() and self.may_share(real) and not self._covered(real):
                status = real.stat()
            self._note(path, status)
            self._links.add(path)
            if not followed:
                self.unfollowed.add(path)
        else:
            self._note(path, status)
        return []

    def _is_excluded(self, path: bytes, status: os.stat_result) -> bool:
        """Whether the exclusions match this path.

        A link to a folder counts as a folder. The pattern `name/` then excludes it, which ends the
        warning that the link is not followed.
        """
        is_link = stat.S_ISLNK(status.st_mode)
        is_folder = self._real(path).is_dir() if is_link else stat.S_ISDIR(status.st_mode)
        return self._exclusions.match(path, is_folder)

    def _covered(self, real: Path) -> bool:
        return self._exclusions.cover(os.fsencode(real.relative_to(self.folder).as_posix()))

    def _note(self, path: bytes, status: os.stat_result) -> None:
        state = state_of(status) if stat.S_ISREG(status.st_mode) else None
        if state is None or state != self._files.get(path):
            self._drop(path)
            if state:
                self._files[path] = self._changes[path] = state

    def _list(self, path: bytes, state: State) -> list[bytes]:
        if path not in self._folders:
            self._drop(path)
            self._folders[path] = _ScannedFolder()
        if (folder := self._folders[path]).state == state:
            return []
        names = os.listdir(self._base + path)  # noqa: PTH208 (a Path for each name is slow)
        self.closed.discard(path)
        home_files = {os.fsdecode(name) for name in _HOME_FILES.intersection(names)}
        barred = any(secrets <= home_files for secrets in _SECRET_FOLDERS)
        inside = set() if barred else {path + b"/" + name if path else name for name in names}
        for gone in sorted(folder.inside - inside):
            self._drop(gone)
        folder.state, folder.inside = None if barred else state, inside
        return sorted(inside, reverse=True)

    def _drop(self, path: bytes) -> None:
        due = [path]
        while due:
            self.closed.discard(path := due.pop())
            self._links.discard(path)
            self.unfollowed.discard(path)
            if self._files.pop(path, None):
                self._changes[path] = None
            if folder := self._folders.pop(path, None):
                due += sorted(folder.inside)

    def _real(self, path: bytes) -> Path:
        return Path(os.path.realpath(self.folder / os.fsdecode(path)))


def _is_private(name: str) -> bool:
    return name.startswith(".") or name == documents.DESIGNER_FILE
