import pytest

from scripnet.designer.outputs import drafted, require_room
from scripnet.protocol.errors import BadInput


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "logs").mkdir()
    for name in ("page", "stale", "theirs", "logs/old"):
        (tmp_path / name).write_text("old")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "force", "refusal"),
    [
        ("page", False, "already holds page.*give --force"),
        ("logs", True, "already holds logs, which even --force"),
        ("page/inside/file", True, "page is not one"),
    ],
)
def test_a_path_that_is_in_the_way_is_refused(folder, name, force, refusal):
    with pytest.raises(BadInput, match=refusal):
        require_room([folder / "new", folder / name], force)


def test_checking_for_room_leaves_nothing_behind(folder):
    before = sorted(folder.rglob("*"))
    assert require_room([folder / "a/b/c", folder / "page"], True) == [folder / "page"]
    assert sorted(folder.rglob("*")) == before


def test_a_draft_replaces_what_it_is_told_to_and_nothing_else(folder):
    with drafted(folder, [folder / name for name in ("page", "stale", "logs")]) as draft:
        (draft / "logs").mkdir()
        for name in ("page", "logs/new"):
            (draft / name).write_text("new")
    assert contents(folder) == {"page": "new", "logs/new": "new", "theirs": "old"}


@pytest.mark.parametrize("name", ["theirs", "logs", "missing/file"])
def test_a_draft_that_fails_or_would_overwrite_changes_nothing(folder, name):
    before = contents(folder)
    with pytest.raises(OSError), drafted(folder, [folder / "page"]) as draft:
        (draft / "page").write_text("new")
        (draft / name).write_text("new")
    assert contents(folder) == before
