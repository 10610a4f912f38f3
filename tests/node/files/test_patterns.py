"""A pattern to exclude means what it does to git, or is refused."""

import os
import shutil
import subprocess
from random import Random

import pytest

from kit.brokers import need
from scripnet.node import BadInput
from scripnet.node.files.share.scan import Exclusions

NAMES = [*"abA1-][!^\\*:", "ab", "a1", "a b", "a ", "a\n"]
PARTS = [
    *"aab1A-][!^ \\:?**//",
    *["**", "**/", "/**", "***", "\\*", "\\ ", "\\[", "[ab]", "[!a]", "[^a]", "[]a]", "[a-]"],
    *["[b-a]", "[+-1]", "[\\]]", "[A-\\]]", "[a-b-1]", "[[:a]", "[[:]", "[![:alpha:]-]", "[[::]]"],
]
CLASSES = ["alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct"]
CLASSES += ["space", "upper", "xdigit"]


@pytest.fixture
def compare(tmp_path):
    """Makes files, and gives a function from patterns to those that git keeps and that we do."""
    need(shutil.which("git"), "git")
    top = tmp_path / "top"
    subprocess.run(["git", "init", "-q", top], check=True)

    def make(paths):
        for path in paths:
            (top / path).parent.mkdir(parents=True, exist_ok=True)
            (top / path).touch()

        def kept(patterns):
            exclusions = Exclusions(patterns)
            (tmp_path / "patterns").write_bytes("\n".join(patterns).encode())
            command = ["git", "-c", "core.ignoreCase=false", "ls-files", "-ozX", "../patterns"]
            theirs = set(subprocess.check_output(command, cwd=top).split(b"\0")) - {b""}
            return theirs, {it for it in map(os.fsencode, paths) if not exclusions.cover(it)}

        return kept

    return make


def differences(kept, parts, seed, count):
    """What git and we keep, for each list of generated patterns that is not refused."""
    random = Random(seed)
    for _ in range(count):
        patterns = [
            random.choice(["", "", "!"]) + "".join(random.choices(parts, k=random.randint(1, 4)))
            for _ in range(random.randint(1, 3))
        ]
        patterns = random.choice([[], [], ["*", "!*/"]]) + patterns
        try:
            yield patterns, *kept(patterns)
        except BadInput:
            continue


def tree(names):
    files = [name for name in names if name not in ("a", "ab")]
    return [f"{top}{name}" for top in ("", "a/", "ab/", "a/a/", "a/ab/a/") for name in files]


@pytest.mark.slow
def test_generated_patterns_keep_what_git_keeps(compare):
    results = list(differences(compare(tree(NAMES)), PARTS, 0, 300))
    assert len(results) > 150
    assert [patterns for patterns, theirs, ours in results if theirs != ours] == []


def test_nothing_that_git_leaves_out_is_shared_in_any_alphabet(compare):
    kept = compare(tree(["a", "b", "é", "bé", "ae\u0301", "日", "#b"]))
    results = list(differences(kept, [*"ab??*/é日#", "e\u0301", "[é]", "[!é]", "[a-é]"], 1, 150))
    assert len(results) > 100
    assert [patterns for patterns, theirs, ours in results if ours - theirs] == []


def test_every_class_has_the_members_that_git_gives_it(compare):
    kept = compare([f"x{chr(code)}x" for code in range(1, 128) if chr(code) != "/"])
    for name in CLASSES:
        theirs, ours = kept([f"x[[:{name}:]]x"])
        assert theirs == ours and len(ours) < 126, name


@pytest.mark.parametrize(
    ("pattern", "name"),
    [("caf?", "café"), ("caf??", "café"), ("café", "cafe\u0301"), ("#*#", "#a#"), ("a\r\n", "a")],
)
def test_a_file_is_left_out_if_either_reading_excludes_it(pattern, name):
    assert Exclusions([pattern, "# a [comment", ""]).cover(name.encode())


@pytest.mark.parametrize(
    "pattern", ["a[b", "[[:digits:]]", "a\\", "a//b", "a/../b", "[^/]", "a**/b", "a\nb", "/"]
)
def test_a_pattern_that_cannot_be_followed_is_refused(pattern):
    with pytest.raises(BadInput, match="cannot read the pattern"):
        Exclusions(pattern)
