"""How the caller of a fetch hears of its files one by one."""

from pathlib import Path

from scripnet.node.files.fetch.folders import FolderEntry


class Follower:
    """This one accepts every file, and notes nothing."""

    def found(self, position: int, entries: list[FolderEntry]) -> list[FolderEntry]:
        """Choose what to fetch of the files that one of the names stands for.

        It gives at least one, or raises `NotFound`. Nothing has been paid yet.
        """
        return entries

    def saved(self, entry: FolderEntry, place: Path) -> None:
        """A file is in its place, now or from before. This may be said more than once."""
