import pytest

from scripnet.designer.roster import read_roster
from scripnet.protocol.cards import PublicKeys, card_text, read_card
from scripnet.protocol.errors import BadInput
from scripnet.protocol.keys import Identity

ME = Identity(b"a" * 32)
KEYS = PublicKeys(ME.key, ME.seal)
CARD = card_text(KEYS)
PLAIN = f"name,card,witness\nZoë,{CARD},yes\nbob,,no\n"


def read(tmp_path, data, **options):
    (tmp_path / "r.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_roster(tmp_path / "r.csv", **options)


FORMS = {
    **{e: PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "semicolons": "sep=;\r\n" + PLAIN.replace(",", ";").replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t").replace("\n", "\r"),
    "title": "Members, 2026\nMember,,\n\n" + PLAIN.replace("\n", "\n,,\n"),
    "typed": f'Witness? , NAME ,Note,Public card\nTRUE, "Zoe\u0308",x,{CARD.upper()}\n,bob\xa0\n',
    "fenced": f"```csv\n{PLAIN}```\n",
    "pasted twice": PLAIN.replace("bob", "name,card,witness\nbob"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_roster_reads_the_same_however_it_was_saved(tmp_path, form):
    roster = read(tmp_path, FORMS[form])
    assert [member[:3] for member in roster.members] == [("Zoë", KEYS, True), ("bob", None, False)]
    assert roster.witnesses == ["Zoë"]


def test_a_code_page_is_never_guessed_in_silence(tmp_path):
    data = "name\nŁucja\n".encode("cp1250")
    with pytest.raises(BadInput, match=r"line 2 names '£ucja'.*--encoding"):
        read(tmp_path, data)
    assert "line 2 names '£ucja'" in read(tmp_path, data, labels=True).warnings[0]
    assert "line 2 names 'Größe'" in read(tmp_path, "name\nGröße".encode("cp1252")).warnings[0]
    named = read(tmp_path, data, encoding="cp1250")
    assert (named.members[0].name, named.warnings, named.witnesses) == ("Łucja", [], None)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Иван", "cp1251"),
        ("Dvořák", "cp1250"),
        ("José", "mac-roman"),
        ("Jürgen", "cp850"),
        ("adaÿ", "cp1252"),
        ("JosÃ©", "utf-8"),
        ("Jos\ufffd", "utf-8"),
    ],
)
def test_a_doubtful_name_needs_an_encoding(tmp_path, name, encoding):
    data = f"name\n{name}\n".encode(encoding)
    with pytest.raises(BadInput, match="--encoding"):
        read(tmp_path, data)
    assert read(tmp_path, data, encoding=encoding).members[0].name == name


def test_a_roster_beyond_the_limits_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(190 << 20)
    for path in (tmp_path / "huge", "/dev/zero"):  # the second, like a pipe, has no size
        with pytest.raises(BadInput, match="larger than 32 MiB"):
            read_roster(path)
    monkeypatch.setattr("scripnet.designer.roster.ROWS", 2)
    assert len(read(tmp_path, "name\na\nb").members) == 2
    with pytest.raises(BadInput, match="more than 2 rows"):
        read(tmp_path, "name\na\nb\nc")


def test_every_fault_is_reported_with_its_line(tmp_path):
    rows = ["ADA", f"bob,{CARD}", "../up", f"cy,{CARD[:-1]}", "dee,,maybe", "Eve, Jr,,no", "a:b"]
    with pytest.raises(BadInput) as caught:
        read(tmp_path, "\n".join(["Club", "name,card,witness", f"ada,{CARD}", "", *rows]))
    for fault in (
        "line 5: the name 'ADA' is taken by 'ada' on line 3",
        "line 6: the card of 'bob' is also that of 'ada' on line 3",
        "line 7: '../up' cannot",
        "line 8: the card has 116 characters",
        "line 9: under 'witness'",
        "line 10: it has more cells",
        "line 11: 'a:b' cannot",
    ):
        assert fault in str(caught.value)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ("", "no header"),
        ("ada\nbob\n", "no header"),
        ("name\n", "no member"),
        ("name\na\0b\n", "line 2: .*control character"),
        (b"name\nZo\xc3\xab\nJos\xe9\n", "line 2 is UTF-8 and line 3 is not"),
        (b"name\nada\nbo\x81b\n", "line 3 has a stray byte, in .bo\ufffdb"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (f"name,key\nada,{CARD}\n", "line 2: it has a card outside"),
        ("name,Name\na,b\n", "two columns"),
        ('name,note\nada,"open\nbob,\n', "line 2: .*quote"),
        ("name,witness\n" + "".join(f"m{i},x\n" for i in range(513)), "line 514: more than 512"),
    ],
    ids=range(11),
)
def test_an_unusable_roster_says_why(tmp_path, data, complaint):
    with pytest.raises(BadInput, match=complaint):
        read(tmp_path, data)


def test_a_card_survives_wrapping_and_no_typo_passes():
    assert CARD.isalnum() and read_card(f" {CARD[:70]}\n{CARD[70:]}") == KEYS
    for at, letter in enumerate(CARD):
        with pytest.raises(BadInput):
            read_card(CARD[:at] + ("b" if letter == "a" else "a") + CARD[at + 1 :])
    with pytest.raises(BadInput, match="unusable key"):
        read_card(card_text(PublicKeys(ME.key, bytes(32))))


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        ("2\n2.0", "'2' (line 2) and '2.0' (line 3)"),
        ("Ada L\nAda  L", "look alike"),
        ("ada\nNA", "missing value is taken for a peer's name: 'NA' (line 3)"),
        ("ada\n1.23457E+11", "rounded"),
    ],
)
def test_a_name_that_may_be_a_slip_is_pointed_out(tmp_path, names, doubt):
    (warning,) = read(tmp_path, f"name\n{names}\n").warnings
    assert doubt in warning
