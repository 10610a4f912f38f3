"""A member's folder: its key, its pass, its wallet, and the notes that a node leaves there."""

import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

import filelock

from scripnet.node.durability import sync_file, write_atomically
from scripnet.node.errors import HomeError, HomeInUse, WalletLost
from scripnet.node.storage import wallet as wallets
from scripnet.node.storage.database import CommitThread, Database, check_rows, reading
from scripnet.node.storage.wallet import Wallet
from scripnet.protocol import documents
from scripnet.protocol.documents import D, Document, Grant, KeyDocument
from scripnet.protocol.encoding import decode, digest, encode
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.invitations import FOUNDING_FILE
from scripnet.protocol.keys import Identity

WALLET_FILE = "wallet.db"
_PAGE = 4096  # SQLite's default, which every wallet has
_SCHEMA = "SELECT type, name, tbl_name, sql FROM sqlite_master ORDER BY name"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)

FILE = "witnesses"
# A file that is older than this many seconds is taken to be left by a node that was killed. We go
# by its age because testing the home's lock would hold the lock for a moment, which could keep a
# node from starting.
FRESH = 30.0


def read_document(path: Path, kind: type[D]) -> D:
    try:
        with path.open("rb") as file:
            return documents.read(file, kind)
    except OSError as error:
        raise HomeError(f"cannot read {path}: {error.strerror}") from None
    except Invalid as error:
        raise HomeError(f"cannot use {path}: {error}") from None


def write_document(path: Path, document: Document) -> None:
    write_atomically(path, documents.dump(document))


class Home:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()  # the program may change its working folder
        self.wallet_file = self.path / WALLET_FILE
        pass_file = self.path / documents.PASS_FILE
        if not pass_file.is_file() and (self.path / documents.KEY_FILE).is_file():
            raise HomeError(
                f"{self.path} has a key but no {documents.PASS_FILE!r} file. "
                "`scripnet join` fetches it once the designer has your card."
            )
        if not pass_file.is_file():
            raise HomeError(
                f"{self.path} is not a member's home: it has no {documents.PASS_FILE!r} file. "
                "`scripnet issue NET` makes homes under NET/peers."
            )
        self.grant = read_document(pass_file, Grant)
        try:
            self.network = self.grant.verify()
        except Invalid as error:
            raise HomeError(f"cannot use {pass_file}: {error}") from None
        self.card = self.grant.member.card
        self.syncs = True  # whether commits are synced; only a throwaway network turns it off
        self._pass_is_behind = False

    def take(self, grant: Grant) -> None:
        """Switch to the grant of a successor that the wallet has moved to.

        The wallet holds the grant too and takes precedence, so failing to write the pass is
        harmless.
        """
        self.grant, self.network, self.card = grant, grant.verify(), grant.member.card
        with suppress(OSError):
            write_document(self.path / documents.PASS_FILE, grant)

    def founding(self, wallet: Wallet) -> bytes:
        """The earliest id by which this home knows its community."""
        with suppress(OSError, ValueError):
            if len(noted := bytes.fromhex((self.path / FOUNDING_FILE).read_text("ascii"))) == 32:
                return noted
        return wallet.meta.get(wallets.FOUNDING) or self.network.id

    def note_founding(self, network: bytes) -> None:
        write_atomically(self.path / FOUNDING_FILE, f"{network.hex()}\n".encode())

    def keyring(self) -> Keyring:
        identity = Identity(read_document(self.path / documents.KEY_FILE, KeyDocument).seed)
        if (identity.key, identity.seal) != (self.card.key, self.card.seal):
            raise HomeError(
                f"cannot use {self.path / documents.KEY_FILE}: it is damaged, or the key of "
                "another member than the one in the pass"
            )
        return Keyring(self.network, identity, self.grant.member)

    @contextmanager
    def open(self) -> Iterator[Wallet]:
        """The wallet, for one node at a time."""
        with self._locked():
            if self.wallet_file.exists():
                with self.peek() as copy:
                    self._examine(copy)
                if self._pass_is_behind:
                    self.take(self.grant)
            else:
                self._require_unused()
                self._create()
            with self._reporting():
                (self.path / documents.UNUSED_FILE).unlink(missing_ok=True)
                db = self._connect()
            with closing(
                Database(db, str(self.wallet_file), CommitThread(self._connect))
            ) as database:
                self._upgrade(db)
                yield Wallet(database)

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.wallet_file, isolation_level=None, check_same_thread=False)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA synchronous = {'FULL' if self.syncs else 'OFF'}")
        db.execute("PRAGMA fullfsync = ON")  # on macOS a plain fsync stops at the cache
        db.execute("PRAGMA wal_autocheckpoint = 200")
        db.execute("PRAGMA journal_size_limit = 1048576")
        return db

    def replace_lost_wallet(self) -> Path | None:
        """Unless the wallet is intact, create one that is marked as having to catch up.

        Gives the folder into which a damaged wallet was moved, if there was one.
        """
        with self._locked():
            try:
                with self.peek() as copy:
                    self._examine(copy)
                return None
            except WalletLost:
                kept = None
            if self.wallet_file.exists():
                kept = Path(tempfile.mkdtemp(prefix="damaged-", dir=self.path))
                for file in self.path.glob(WALLET_FILE + "*"):
                    file.rename(kept / file.name)
            self._create(behind=True)
            return kept

    @contextmanager
    def examined(self) -> Iterator[Wallet]:
        """A snapshot of a wallet that no node has open, and in which no row is damaged."""
        with self._locked(), self.peek() as copy:
            self._examine(copy)
            yield copy

    @contextmanager
    def peek(self) -> Iterator[Wallet]:
        """A read-only snapshot of the wallet, whether or not a node has it open."""
        with self._reporting(), ExitStack() as stack:
            db = stack.enter_context(self._read_only())
            db.execute("BEGIN")
            if db.execute("PRAGMA application_id").fetchone()[0] != wallets.APPLICATION_ID:
                raise sqlite3.DatabaseError("it is empty, or not a wallet")
            if (found := wallets.format_of(db)) > (newest := wallets.newest_format()):
                raise HomeError(
                    f"{self.wallet_file} has format {found}, from a newer scripnet; this one reads "
                    f"up to {newest}. It was left untouched: upgrade scripnet."
                )
            if found < newest:
                db = stack.enter_context(self._upgraded_copy(db))
            wallet = Wallet(Database(db, str(self.wallet_file)))
            if (owner := wallet.meta.get(b"owner")) is None:
                raise sqlite3.DatabaseError("it names no owner")
            moved = wallet.meta.get(wallets.GRANT)
            if moved and wallet.meta.get(wallets.PAST + self.network.id):
                self.grant, self._pass_is_behind = decode(moved, Grant), True
                self.network, self.card = self.grant.verify(), self.grant.member.card
            if owner != digest(self.grant.member):
                raise HomeError(f"{self.wallet_file} belongs to another member or network")
            yield wallet

    @contextmanager
    def _upgraded_copy(self, old: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
        """Look for damage first, since an upgrade would give a damaged row a valid checksum."""
        self._examine_layout(old)
        check_rows(old)
        with closing(sqlite3.connect("", isolation_level=None)) as copy:  # a temporary database
            old.backup(copy)
            self._upgrade(copy)
            yield copy

    def _upgrade(self, db: sqlite3.Connection) -> None:
        try:
            wallets.upgrade(db)
        except Exception as error:  # never WalletLost, or `restore` would set a sound wallet aside
            raise HomeError(
                f"cannot upgrade {self.wallet_file} to format {wallets.newest_format()}: {error}. "
                "It is as it was, and the scripnet that wrote it still opens it."
            ) from error

    def _read_only(self) -> AbstractContextManager[sqlite3.Connection]:
        if self.wallet_file.exists():
            self._require_whole_pages()
            return reading(self.wallet_file)
        self._require_unused()
        db = sqlite3.connect(":memory:", isolation_level=None)
        wallets.create(db, self.grant)
        return closing(db)

    def _require_whole_pages(self) -> None:
        """Detect a truncated file before SQLite hides the damage.

        SQLite would pad a short last page with zeros, and delete the log of an empty database.
        """
        size, log = self.wallet_file.stat().st_size, Path(f"{self.wallet_file}-wal")
        try:
            # If there is a write-ahead log, a short last page is not damage: a full disk may have
            # cut short a page that the log still has whole.
            logged = log.stat().st_size
        except FileNotFoundError:
            logged = 0
        if size < _PAGE or (size % _PAGE and not logged):
            raise sqlite3.DatabaseError("it is cut short, or not a wallet")

    def _require_unused(self) -> None:
        if not (self.path / documents.UNUSED_FILE).exists():
            raise WalletLost(f"{self.wallet_file} is missing")

    def _create(self, behind: bool = False) -> None:
        """Build the wallet as a draft and rename it, so it needs no journal and only one sync."""
        draft = self.wallet_file.with_suffix(".new")
        with self._reporting():
            for suffix in (".new", ".new-journal", ".new-wal", ".new-shm", ".db-wal", ".db-shm"):
                draft.with_suffix(suffix).unlink(missing_ok=True)
            draft.touch(0o600)
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.execute("PRAGMA synchronous = OFF")
                db.execute("PRAGMA journal_mode = MEMORY")
                wallets.create(db, self.grant, behind)
                db.execute("PRAGMA journal_mode = WAL")
            with draft.open("rb+") as file:
                sync_file(file.fileno())
            draft.rename(self.wallet_file)

    def _examine(self, wallet: Wallet) -> None:
        self._examine_layout(wallet.database.db)
        wallet.read_all()

    def _examine_layout(self, db: sqlite3.Connection) -> None:
        if (found := wallets.format_of(db)) < 1:
            raise sqlite3.DatabaseError("it names no format")
        verdict = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
        with closing(sqlite3.connect(":memory:", isolation_level=None)) as model:
            wallets.create(model, self.grant, target=found)
            if model.execute(_SCHEMA).fetchall() != db.execute(_SCHEMA).fetchall():
                raise sqlite3.DatabaseError("its tables are not a wallet's")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = filelock.FileLock(self.path / "lock", mode=0o600, thread_local=False)
        with self._reporting():
            try:
                lock.acquire(blocking=False)
            except filelock.Timeout:
                raise HomeInUse(
                    f"{self.path} is open in another node. Stop that one first: two nodes on one "
                    "home could sign two transfers for one token."
                ) from None
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeError, Invalid) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in _DAMAGE and not isinstance(error, OSError):
                raise WalletLost(f"{self.wallet_file} is damaged: {error}") from None
            shared_memory = "_SHM" in getattr(error, "sqlite_errorname", "")
            advice = (
                ". If it is on a network drive, move the home to a local disk"
                if shared_memory
                else ""
            )
            raise HomeError(f"cannot use {self.wallet_file}: {error}{advice}") from None


class WitnessesSeen:
    """The file is only a hint, so it is never synced, and a failure to write it is ignored."""

    def __init__(self, home: Path) -> None:
        self._file = home / FILE
        self._written: tuple[bytes, set[bytes]] | None = None

    def keep(self, network: bytes, online: set[bytes] | None) -> None:
        if online is None:
            self.remove()
            return
        written, self._written = self._written, None
        with suppress(OSError):
            if written == (network, online):
                os.utime(self._file)
            else:
                self._file.touch(0o600)
                self._file.write_bytes(encode((network, sorted(online))))
            self._written = network, online

    def remove(self) -> None:
        self._written = None
        with suppress(OSError):
            self._file.unlink()

    def read(self, network: bytes) -> set[bytes] | None:
        with suppress(OSError, Invalid):
            if abs(time.time() - self._file.stat().st_mtime) < FRESH:
                seen_in, online = decode(self._file.read_bytes(), tuple[bytes, list[bytes]])
                return set(online) if seen_in == network else None
        return None
