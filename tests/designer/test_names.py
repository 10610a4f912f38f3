import pytest

from scripnet.designer import tables
from scripnet.protocol.names import is_harmful, name_fault

ORDINARY = [
    "山田\u3000太郎",
    "علی\u200cرضا",
    "a\u202fb",
    "👩\u200d🔬❤\ufe0f",
    "🏴\U000e0067\U000e007f",
    "\U0001fae9",
]


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_names_are_kept_as_they_are(name):
    assert name_fault(name) is None
    assert list(tables.rows(name, ",")) == [(1, [name])]


@pytest.mark.parametrize("character", "\0\n\x1b\x7f\x9b\u2028\u2029\u202a\u202e\u2066\u2069\udc80")
def test_harmful_characters_are_refused(character):
    assert is_harmful(character)
    assert "control character" in name_fault(f"a{character}b")


def test_a_name_must_be_visible():
    assert name_fault("\u200d\ufe0f") == "nothing in it can be seen"
