"""The paths that a sharer leaves out on purpose, given as the lines of a .gitignore file."""

import unicodedata
from collections.abc import Iterable

from scripnet.protocol.errors import BadInput


class Exclusions:
    """Paths are relative to the shared folder. Case counts, and Unicode normal form does not."""

    def __init__(self, patterns: str | Iterable[str] = ()) -> None:
        one = isinstance(patterns, str) or not isinstance(patterns, Iterable)
        self.patterns = tuple(map(_checked, [patterns] if one else patterns))
        lines = (it for it in self.patterns if it.strip() and not it.startswith("#"))
        self._rules = [_Rule(line) for line in lines][::-1]  # the last that matches decides

    def match(self, path: bytes, is_folder: bool) -> bool:
        """Whether this path itself is excluded.

        The folders above it are not checked: as in git, a scan never enters an excluded folder.
        """
        if not (self._rules and path):
            return False
        text = unicodedata.normalize("NFC", path.decode(errors="surrogateescape"))
        return next((rule.excludes for rule in self._rules if rule.fits(text, is_folder)), False)

    def cover(self, file: bytes) -> bool:
        """Whether a file is excluded, by its own path or by a folder above it."""
        levels = file.split(b"/")
        ends = range(1, len(levels) + 1)
        return any(self.match(b"/".join(levels[:end]), end < len(levels)) for end in ends)


class _Rule:
    """One pattern. As in git, it matches a path itself and not what lies under that path.

    The pathspec library matches both, so there `!src/` would bring back every excluded folder in
    `src`.
    """

    def __init__(self, pattern: str) -> None:
        from pathspec import GitIgnoreSpec

        self.excludes = not pattern.startswith("!")
        body = pattern.removeprefix("!")
        body = body if body.endswith("\\ ") else body.rstrip()
        self._folders_only, body = body.endswith("/"), body.rstrip("/")
        levels = body.lstrip("/").split("/") if "/" in body else ["**", body]
        self._depth = None if "**" in levels else len(levels)
        try:
            if not body:
                raise ValueError("it names nothing")
            self._whole = GitIgnoreSpec.from_lines(["/" + "/".join(levels)])
            self._last = GitIgnoreSpec.from_lines(["/" + levels[-1]])
        except ValueError as error:
            raise BadInput(f"cannot read the pattern {pattern!r}: {error}") from None

    def fits(self, path: str, is_folder: bool) -> bool:
        return (
            (is_folder or not self._folders_only)
            and self._depth in (None, path.count("/") + 1)
            and self._last.match_file(path.rpartition("/")[2])
            and self._whole.match_file(path)
        )


def _checked(pattern: object) -> str:
    if not isinstance(pattern, str):
        raise BadInput(f"a pattern to exclude is text, not {type(pattern).__name__}")
    # Such a pattern matches nothing, so what it meant to hide would be shared.
    if pattern.startswith(("./", "../", "~/")):
        raise BadInput(
            f"the pattern {pattern!r} can match nothing. Give a path inside the shared folder: "
            "/drafts at its top, or drafts at any depth"
        )
    return unicodedata.normalize("NFC", pattern)
