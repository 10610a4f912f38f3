"""What a member must not forget: its tokens, purchases and votes, and the archive that it keeps."""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from itertools import takewhile
from typing import Literal

from scripnet.node.storage.database import Cached, Database, Mirrored, Table, pack
from scripnet.node.tasks import Signal
from scripnet.protocol.archive import Page
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import Record, decode, digest, encode
from scripnet.protocol.fraud import Proof
from scripnet.protocol.offers import Offer
from scripnet.protocol.renewal import Overlooked, Settlement
from scripnet.protocol.tokens import Token, Transfer
from scripnet.protocol.voting import Entry

APPLICATION_ID = 0x53435250  # "SCRP"
# Step i upgrades format i + 1 to the next. Steps may be appended, but never changed: a new wallet
# is laid out as format 1 and takes the same steps, so it cannot differ from an upgraded one.
UPGRADES: tuple[Callable[[sqlite3.Connection], None], ...] = ()
# The keys of the `meta` table follow. Where a comment begins with "+", the key is a prefix and the
# comment says what is appended to it.
BEHIND = b"behind"  # present while the wallet has to catch up from the witnesses
# The witnesses that have yet to answer a wallet that was lost or behind. The row stays even when
# all have answered, as a sign that the wallet may have forgotten something in this network.
UNHEARD = b"unheard"
# + a serial: a token that was paid to such a wallet. The payment may be a replay, of a token that
# the wallet has spent and forgotten.
UNVETTED = b"unvetted"
CLOSED = b"closed"  # present once the designer has closed the network
DROPPED = b"dropped"  # why a renewal left this key out of the successor, if one did
GRANT = b"grant"  # the current grant after a renewal; the pass file may still hold the previous one
FOUNDING = b"founding"  # the id of the first network that this wallet was in
PAST = b"past"  # + an earlier network's id: its charter
EARLIER = b"earlier"  # + a purchase's id: the network that it was made in, and our settlement there
# + a network's id and a serial: a token of that earlier network, to show the designer at the next
# renewal. Its owner, who may be another member, may have got no new one: see `Overlooked`.
OVERLOOKED = b"overlooked"
PAID = b"paid/"  # + a slot: a token that we paid, to show at a renewal if nobody else does
PAID_SLOTS = 64
ARCHIVE = b"archive/"  # + a topic: a message kept for members who were away; renewals keep these
TABLES = {  # the tables of format 1, each with the type of its key
    "meta": "BLOB",
    "tokens": "INTEGER",
    "spent": "INTEGER",
    "purchases": "BLOB",
    "results": "BLOB",
    "votes": "INTEGER",
    "receipts": "BLOB",
    "frauds": "BLOB",
}

_PAGE = ARCHIVE + b"page/"  # followed by a page's digest; the row lists the page's topics


class Purchase(Record, frozen=True, dict=True):
    """A signed transfer, kept until its result is collected.

    One with no offer was found at the witnesses: it buys nothing, but must be finished.
    """

    token: Token
    transfer: Transfer
    offer: Offer | None = None
    service: str = ""
    paid: Token | None = None
    secret: bytes | None = None
    failure: Literal["fraud", "spent"] | None = None

    @cached_property
    def id(self) -> bytes:
        return digest(self.transfer)[:8]

    @property
    def finished(self) -> bool:
        return self.secret is not None or self.failure is not None


def newest_format() -> int:
    return len(UPGRADES) + 1


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def create(
    db: sqlite3.Connection, grant: Grant, behind: bool = False, target: int | None = None
) -> None:
    """Lay out an empty database as a wallet that holds the designer's grant."""
    db.execute("PRAGMA auto_vacuum = FULL")  # large results come and go
    db.execute("BEGIN")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute("PRAGMA user_version = 1")
    for name, key in TABLES.items():
        db.execute(f"CREATE TABLE {name} (key {key} PRIMARY KEY, value BLOB, crc INTEGER)")
    db.execute("INSERT INTO meta VALUES (?, ?, ?)", pack(b"owner", digest(grant.member)))
    if behind:
        db.execute("INSERT INTO meta VALUES (?, ?, ?)", pack(BEHIND, b""))
    db.executemany("INSERT INTO tokens VALUES (?, ?, ?)", [pack(t.serial, t) for t in grant.tokens])
    db.execute("COMMIT")
    upgrade(db, target)


def upgrade(db: sqlite3.Connection, target: int | None = None) -> None:
    """Upgrade to format `target`, by default the newest. If any step fails, nothing changes."""
    target = target or newest_format()
    if not (steps := UPGRADES[format_of(db) - 1 : target - 1]):
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        db.set_authorizer(_no_commit)
        try:
            for step in steps:
                step(db)
        finally:
            db.set_authorizer(None)
        db.execute(f"PRAGMA user_version = {target}")


def _no_commit(action: int, *_: object) -> int:
    """Forbid commits: `executescript` makes one, which would leave a wallet between two formats."""
    return sqlite3.SQLITE_DENY if action == sqlite3.SQLITE_TRANSACTION else sqlite3.SQLITE_OK


class Wallet:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.meta: Table[bytes, bytes] = Table(database, "meta", bytes)
        self._tokens: Mirrored[int, Token] = Mirrored(database, "tokens", Token)
        # The last hop at which each token was ours, so that a replayed payment revives nothing.
        self.spent: Cached[int, int] = Cached(database, "spent", int)
        self.purchases: Mirrored[bytes, Purchase] = Mirrored(database, "purchases", Purchase)
        self.results: Table[bytes, bytes] = Table(database, "results", bytes)  # still encrypted
        self.votes: Cached[int, Entry] = Cached(database, "votes", Entry)
        # A "receipt" is a token as it was just after a payment, with the votes for that payment. A
        # witness keeps one if someone other than the payer gathered the votes, since the payer may
        # then have no proof that it paid. The key is the serial and the payer.
        self.receipts: Table[bytes, Token] = Table(database, "receipts", Token)
        self.frauds: Mirrored[bytes, Proof] = Mirrored(database, "frauds", Proof)  # by cheat
        self.rolled_back = Signal()
        self.closing = Signal()
        database.on_rollback = self.reload
        self.reload()

    def last_hop(self, serial: int) -> int:
        """The latest hop at which this wallet has held the token, or -1."""
        if serial in self.tokens:
            return self.tokens[serial].hop
        spent = self.spent.get(serial)
        return -1 if spent is None else spent

    def accept(self, token: Token, fresh: bool = False) -> bool:
        """Store a valid token paid to us. False if we have had this hop or a later one."""
        if token.hop <= self.last_hop(token.serial):
            return False
        self._tokens.put(token.serial, token)
        if not fresh and any(self.meta.get(row) is not None for row in (BEHIND, UNHEARD)):
            self.meta.put(UNVETTED + token.serial.to_bytes(8), digest(token.transfer))
        return True

    def note_paid(self, token: Token) -> None:
        self.meta.put(PAID + bytes([token.serial % PAID_SLOTS]), encode(token), lazy=True)

    def is_vetted(self, token: Token) -> bool:
        """Whether the token was surely unspent at some time while this wallet held it."""
        return self.meta.get(UNVETTED + token.serial.to_bytes(8)) != digest(token.transfer)

    def vet(self, token: Token) -> None:
        if not self.is_vetted(token):
            self.meta.delete(UNVETTED + token.serial.to_bytes(8), lazy=True)

    def give_up(self, serial: int, hop: int) -> None:
        """Never again hold, or sign for, this token at this hop or an earlier one."""
        if hop >= self.last_hop(serial):
            self.spent.put(serial, hop)
            self._tokens.delete(serial)

    def record(self, old: Entry | None, new: Entry) -> None:
        """Write an entry, keeping a receipt if the payer may never have seen its own payment.

        Anyone may gather the votes for a transfer, and the new owner may then spend the token
        before the payer has seen them. The payer still needs those votes as proof that it paid. The
        quorum that gave them and the quorum for the next hop have an honest witness in common. That
        witness keeps the receipt here, when it records its vote for the next hop.
        """
        if old and old.shown and old.voted == new.token.transfer:
            self.receipts.put(_receipt_key(new.token.transfer), new.token)
        if new != old:
            self.votes.put(new.token.serial, new)

    def receipt(self, transfer: Transfer) -> Token | None:
        receipt = self.receipts.get(_receipt_key(transfer))
        return receipt if receipt and receipt.transfer == transfer else None

    def close(self, closing: bytes) -> None:
        """Never again vote, sign a transfer or make an offer under this charter."""
        self.meta.put(CLOSED, closing)
        self.closed = True
        self.closing.fire()

    def keep_overlooked(self, network: bytes, token: Token) -> None:
        """Keep a valid token of an earlier network to show, unless we keep as late a hop of it."""
        place = OVERLOOKED + network + token.serial.to_bytes(8)
        kept = self.meta.get(place)
        if kept is None or decode(kept, Overlooked).token.hop < token.hop:
            self.meta.put(place, encode(Overlooked(network, token)))

    def earlier(self, purchase: Purchase) -> tuple[bytes, Settlement] | None:
        """For a purchase from before a renewal, that network's id and our settlement there."""
        row = self.meta.get(EARLIER + purchase.id) if self._renewed else None
        return None if row is None else decode(row, tuple[bytes, Settlement])

    def current_purchases(self) -> list[Purchase]:
        return [each for each in self.purchases.rows.values() if not self.earlier(each)]

    def notes(self, kind: bytes) -> list[tuple[bytes, bytes]]:
        """The rows of `meta` whose keys begin with `kind`."""
        return list(takewhile(lambda row: row[0].startswith(kind), self.meta.items(kind)))

    def start_afresh(self, tokens: Iterable[Token]) -> None:
        """Forget everything but the purchases, their results and the archive, and hold `tokens`."""
        for key in [key for key, _ in self.meta.items() if not key.startswith(ARCHIVE)]:
            self.meta.delete(key)
        for table in (self._tokens, self.spent, self.votes, self.receipts, self.frauds):
            table.clear()
        for token in tokens:
            self._tokens.put(token.serial, token)

    def read_all(self) -> None:
        """Raise if any row is damaged."""
        for table in vars(self).values():
            if isinstance(table, Table):
                for _ in table.items():
                    pass

    def reload(self) -> None:
        for table in (self._tokens, self.spent, self.purchases, self.votes, self.frauds):
            table.load()
        self.closed = self.meta.get(CLOSED) is not None
        self._renewed = self.meta.get(GRANT) is not None
        self.tokens: Mapping[int, Token] = self._tokens.rows
        self.rolled_back.fire()


def _receipt_key(transfer: Transfer) -> bytes:
    return transfer.serial.to_bytes(8) + transfer.payer


class Archive:
    def __init__(self, wallet: Wallet) -> None:
        self._wallet = wallet
        self._meta = wallet.meta

    def get(self, topic: str) -> bytes | None:
        return self._meta.get(_key(topic))

    def put(self, topic: str, packet: bytes) -> None:
        if self.get(topic) != packet:
            self._meta.put(_key(topic), packet)

    def renewed_networks(self) -> list[bytes]:
        """The ids of the networks whose succession is in the archive."""
        rows = self._wallet.notes(prefix := ARCHIVE + b"succession/")
        return [bytes.fromhex(key.removeprefix(prefix).decode()) for key, _ in rows]

    def has_page(self, digest: bytes) -> bool:
        return self._meta.get(_PAGE + digest) is not None

    def page(self, digest: bytes) -> bytes | None:
        if (row := self._meta.get(_PAGE + digest)) is None:
            return None
        return encode([(topic, self.get(topic)) for topic in decode(row, list[str])])

    def put_page(self, digest: bytes, page: Page) -> None:
        for topic, packet in page:
            self.put(topic, packet)
        self._meta.put(_PAGE + digest, encode([topic for topic, _ in page]))

    def keep_pages(self, digests: Collection[bytes]) -> None:
        """Drop the topic lists of all pages but these. The messages themselves stay."""
        for key, _ in self._wallet.notes(_PAGE):
            if key.removeprefix(_PAGE) not in digests:
                self._meta.delete(key)

    def forget_current(self) -> None:
        """Drop what the archive holds only for the network that has just been renewed.

        That is the index of the archive's pages, and the grants with which members join. The
        successor has its own of both, so nobody needs the old ones.
        """
        self._delete(ARCHIVE + b"archive/")
        self._delete(ARCHIVE + b"grant/")

    def clear(self) -> None:
        self._delete(ARCHIVE)

    def _delete(self, prefix: bytes) -> None:
        for key, _ in self._wallet.notes(prefix):
            self._meta.delete(key)


def _key(topic: str) -> bytes:
    """The kind of message comes first, so that all of one kind can be listed."""
    _, network, kind, *rest = topic.split("/")
    return ARCHIVE + "/".join([kind, network, *rest]).encode()
