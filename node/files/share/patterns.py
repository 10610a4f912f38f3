"""Reads a line of a `.gitignore` file as git does, and refuses one that it cannot follow."""

import re

# Git's classes hold only ASCII, in any locale.
_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\x00-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": r"!-/:-@\[-`{-~",
    "space": r" \t\n\r",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}
_TRAILING_SPACES = re.compile(r"(\\.)| +\Z", re.DOTALL)
_CLASS = re.compile(r"\[:([^\]]*):\]")
# Some versions of git let such stars cross folders, and others do not.
_DOUBTFUL_STARS = re.compile(r"[^*?\[\\]*[^*?\[\\/]\*{2,}(/|\Z)")


class Rule:
    """One pattern. It matches a path itself, and not what lies under that path.

    Raises ValueError for a pattern that git would let match nothing.
    """

    def __init__(self, pattern: str) -> None:
        self.excludes = not pattern.startswith("!")
        body = _TRAILING_SPACES.sub(lambda it: it[1] or "", pattern.removeprefix("!"))
        self._folders_only, body = body.endswith("/"), body.removesuffix("/")
        self._anchored, levels = "/" in body, body.removeprefix("/").split("/")
        if "\n" in body or "\0" in body:
            raise ValueError("give each line as a pattern of its own")
        if not body:
            raise ValueError("it names nothing")
        if {"", ".", ".."}.intersection(levels):
            raise ValueError("a path with //, . or .. in it matches nothing")
        if self._anchored and _DOUBTFUL_STARS.match(body):
            raise ValueError("** must stand alone between slashes")
        above = ("(?:[^/]+/)*" if _is_deep(it) else _level(it) + "/" for it in levels[:-1])
        last = ".+" if _is_deep(levels[-1]) else _level(levels[-1])
        self._expression = re.compile("".join(above) + last, re.DOTALL)

    def fits(self, path: str, is_folder: bool) -> bool:
        subject = path if self._anchored else path.rpartition("/")[2]
        return (is_folder or not self._folders_only) and bool(self._expression.fullmatch(subject))


def _is_deep(level: str) -> bool:
    return len(level) > 1 and not level.strip("*")


def _level(text: str) -> str:
    """The regular expression for what stands between two slashes."""
    runs, at = [""], 0  # what lies between the stars
    while at < len(text):
        if text[at] == "*":
            runs.append("")
            at += 1
        elif text[at] == "?":
            runs[-1] += "[^/]"
            at += 1
        elif text[at] == "[":
            members, at = _bracket(text, at + 1)
            runs[-1] += members
        else:
            literal, at = _character(text, at)
            runs[-1] += re.escape(literal)
    if len(runs) == 1:
        return runs[0]
    # An inner run takes its first match and keeps it, or many stars would take very long.
    return runs[0] + "".join(f"(?>[^/]*?{run})" for run in runs[1:-1]) + "[^/]*" + runs[-1]


def _bracket(text: str, at: int) -> tuple[str, int]:
    """The expression for a set whose members begin at `at`, and the place after its end."""
    members, low = "", None  # `low` is the last member, if a range may begin with it
    if negated := text.startswith(("!", "^"), at):
        at += 1
    while not (members and text.startswith("]", at)):
        if at == len(text):
            raise ValueError(r"a [ is not closed before the next / or the end; \[ is the character")
        if named := _CLASS.match(text, at):
            if named[1] not in _CLASSES:
                raise ValueError(f"there is no class {named[0]!r}")
            members, low, at = members + _CLASSES[named[1]], None, named.end()
        elif low and text[at] == "-" and text[at + 1 : at + 2] not in ("", "]"):
            high, at = _character(text, at + 1)
            if low <= high:
                members += "-" + re.escape(high)
            low = None
        else:
            low, at = _character(text, at)
            members += re.escape(low)
    return f"(?!/)[{'^' if negated else ''}{members}]", at + 1


def _character(text: str, at: int) -> tuple[str, int]:
    if text[at] == "\\" and (at := at + 1) == len(text):
        raise ValueError(r"a \ stands before a / or at the end")
    return text[at], at + 1
