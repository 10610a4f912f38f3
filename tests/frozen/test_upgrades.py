"""The upgrade path, taken by made-up steps from a frozen home."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from scripnet.node.errors import HomeError, WalletLost
from scripnet.node.storage import wallet as wallets
from scripnet.node.storage.database import pack
from scripnet.node.storage.home import Home

ADA = Path(__file__).parent / "v1" / "net" / "peers" / "ada"


@pytest.fixture
def home(tmp_path):
    return Home(shutil.copytree(ADA, tmp_path / "ada", copy_function=shutil.copyfile))


@pytest.fixture
def steps(monkeypatch):
    """Appends steps to the real ones, and gives the format that they lead to."""
    real = wallets.UPGRADES

    def append(*made_up):
        monkeypatch.setattr(wallets, "UPGRADES", real + made_up)
        return wallets.newest_format()

    return append


def add_table(db):
    db.execute("CREATE TABLE notes (key BLOB PRIMARY KEY, value BLOB, crc INTEGER)")


def add_note(db):
    db.execute("INSERT INTO notes VALUES (?, ?, ?)", pack(b"note", b"hi"))


def notes(wallet):
    return wallet.database.db.execute("SELECT count(*) FROM notes").fetchone()[0]


def stored_format(home):
    with closing(sqlite3.connect(home.wallet_file)) as db:
        return wallets.format_of(db)


def untouched(home):
    same = home.wallet_file.read_bytes() == (ADA / "wallet.db").read_bytes()
    return same and stored_format(home) == 1


def test_opening_takes_each_step_once_and_in_order(home, steps):
    for made_up in [(add_table,), (add_table, add_note), (add_table, add_note)]:
        newest = steps(*made_up)
        with home.open() as wallet:
            assert notes(wallet) == len(made_up) - 1
            assert (len(wallet.tokens), len(wallet.purchases)) == (2, 1)
        assert stored_format(home) == newest


def test_a_peek_sees_the_new_format_and_leaves_the_old(home, steps):
    steps(add_table, add_note)
    with home.peek() as wallet:
        assert (notes(wallet), len(wallet.tokens)) == (1, 2)
    assert untouched(home)


def test_a_new_wallet_takes_the_same_steps(home, steps):
    newest = steps(add_table, add_note)
    home.wallet_file.unlink()
    home.replace_lost_wallet()
    assert stored_format(home) == newest
    with home.open() as wallet:
        assert notes(wallet) == 1


@pytest.mark.parametrize("on_the_file", [False, True], ids=["on the copy", "on the file"])
@pytest.mark.parametrize(
    "fault",
    [
        lambda db: db.execute("DROP TABLE absent"),
        lambda db: db.executescript("SELECT 1"),
        lambda db: 1 / 0,
    ],
    ids=["bad sql", "commits", "bug"],
)
def test_a_failing_step_leaves_the_wallet_whole(home, steps, fault, on_the_file):
    def failing(db):
        db.execute("DELETE FROM tokens")
        file = db.execute("PRAGMA database_list").fetchone()[2]
        if not on_the_file or file.endswith("wallet.db"):
            fault(db)

    steps(add_table, failing)
    with pytest.raises(HomeError, match=r"cannot upgrade .*wallet\.db") as raised, home.open():
        pass
    assert not isinstance(raised.value, WalletLost)
    assert untouched(home)
    steps()
    with home.open() as wallet:
        assert len(wallet.tokens) == 2


@pytest.mark.parametrize(
    "damage", ["UPDATE tokens SET crc = crc + 1", "DROP TABLE spent", "PRAGMA user_version = 0"]
)
def test_an_upgrade_does_not_hide_damage(home, steps, damage):
    with closing(sqlite3.connect(home.wallet_file, isolation_level=None)) as db:
        db.execute(damage)
    steps(lambda db: db.execute("DELETE FROM tokens"))
    with pytest.raises(WalletLost, match="damaged"), home.open():
        pass
