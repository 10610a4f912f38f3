"""The files that people keep and hand over: key, pass, charter and register, as JSON text."""

from collections.abc import Callable
from typing import Annotated, Any, BinaryIO, ClassVar, TypeVar

import msgspec

from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.encoding import Key, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.renewal import Overlooked, Settlement, Succession
from scripnet.protocol.tokens import Allotment, Token, check_token
from scripnet.protocol.topics import Topics
from scripnet.protocol.voting import Entry

# Files in a member's home:
KEY_FILE = "key"
PASS_FILE = "pass"
# Marks a key that has never traded or voted, so a missing wallet is not a lost one.
UNUSED_FILE = "unused"
# In a network's folder:
CHARTER_FILE = "charter"
DESIGNER_FILE = "designer.key"
DESIGN_FILE = "design"
REGISTER_FILE = "register"
HOMES = "peers"
RENEWALS = "renewals"  # a folder with a file for each renewal, named 1, 2, ...
RENEWING_FILE = "renewing"  # the plan of a renewal that has begun and not finished
HEARD_FILE = "heard"  # the members' accounts that this renewal has collected, one on each line
PASSES = "passes"  # NAME.pass for each member who holds its own key


class Document(msgspec.Struct, frozen=True, tag_field="scripnet"):
    """A JSON file. Each kind has its own format number, so changing one affects no other."""

    # Step i converts the JSON of format i + 1 to the next format, in memory. Steps may be appended,
    # but never changed or removed.
    UPGRADES: ClassVar[tuple[Callable[[dict[str, Any]], None], ...]] = ()
    MEBIBYTES: ClassVar[int | None] = 1  # the largest file that is read


class KeyDocument(Document, frozen=True, tag="key"):
    seed: Key


class CharterDocument(Document, frozen=True, tag="charter"):
    charter: Charter


class Grant(Document, frozen=True, tag="pass", omit_defaults=True):
    """All that the designer gives a member. None of it is secret."""

    MEBIBYTES = 64

    charter: Charter
    member: Pass
    tokens: tuple[Token, ...]
    witness_only: bool = False

    def verify(self) -> Network:
        network = Network(self.charter)
        network.check_pass(self.member)
        for token in self.tokens:
            check_token(network, token)
            if token.owner != self.member.card.key:
                raise Invalid("a token in the pass belongs to someone else")
        return network


class Registered(msgspec.Struct, frozen=True, omit_defaults=True):
    allotment: Allotment
    # False if the designer made the member's key and home.
    own_key: bool
    witness_only: bool = False


class Register(Document, frozen=True, tag="register"):
    """Every member in order of admission. Their serials count up from 0 with no gap."""

    MEBIBYTES = None  # no limit: it grows with the network, and never comes from someone else

    members: tuple[Registered, ...]

    @property
    def issued(self) -> int:
        return sum(len(member.allotment.mints) for member in self.members)

    def check(self, network: Network) -> None:
        """Find damage that would make a serial be issued twice. Members check the signatures."""
        serial = 0
        for member in self.members:
            if member.allotment.first != serial:
                raise Invalid(f"its serials break off at {serial}")
            serial += len(member.allotment.mints)
        if not self.members:
            raise Invalid("it lists nobody")
        self.members[-1].allotment.check(network)


class Design(Document, frozen=True, tag="design", omit_defaults=True):
    """The numbers that a protocol was designed with. Each range is its low and its high end."""

    ratio: tuple[float, float]
    beta: tuple[float, float] | None = None  # None for a design from a log
    rho: float = 0.5
    tries: int = 1
    departures: dict[str, float] = {}  # the spread and its like, by their keywords
    # For a design from a log: the half-life in its unit of time, and the supply that stopped trade.
    half_life: float | None = None
    cliff: float | None = None


class Seat(msgspec.Struct, frozen=True):
    """One member of the successor network."""

    card: Card
    former: Key | None  # its key in the old network; None for a newcomer
    own_key: bool
    witness: bool
    only: bool  # whether it only witnesses, and does not trade
    seed: Key | None  # its secret, if it is a newcomer whose key the designer made


class Approval(msgspec.Struct, frozen=True):
    """Whose accounts had been collected when the designer approved a renewal."""

    heard: tuple[Key, ...]
    reliable: tuple[Key, ...]  # those of `heard` that have never forgotten a vote
    forced: bool  # the designer agreed to settle even tokens that nobody had reported


class Intent(Document, frozen=True, tag="renewing", omit_defaults=True):
    """What a renewal is to do, kept from before the closing until the successor is published."""

    MEBIBYTES = None

    network: Key
    seats: tuple[Seat, ...]
    ratio: float | None
    beta: float | None
    rho: float
    supply: float
    threshold: int
    committee: int
    # None in files from release 2.
    approval: Approval | None = None
    withdraw: bool = False  # whether tokens above the supply are taken from those who stay
    design: Design | None = None  # if the protocol was designed anew


class Heard(Document, frozen=True, tag="heard"):
    """What one member showed the designer."""

    MEBIBYTES = None

    network: Key
    member: Key
    entries: tuple[Entry, ...]
    overlooked: tuple[Overlooked, ...]
    proofs: tuple[Proof, ...]
    final: bool  # whether this record completes an account given after the member's wallet closed
    forgetful: bool  # its wallet was once lost or out of date, so it may omit votes


class Renewal(Document, frozen=True, tag="renewal", omit_defaults=True):
    """The designer's record of one renewal. Once it is on disk, that successor is final."""

    MEBIBYTES = None

    charter: Charter  # the old one
    succession: Succession
    settlements: tuple[Settlement, ...]
    register: Register  # the successor's register as it was issued
    supply: float  # the target; the tokens that members keep may exceed it
    # By serial, the hop and owner of each token that was settled on too little evidence. The owner
    # is None if the token was withheld, that is, given to nobody. A member who later shows better
    # evidence gets a token at a later renewal.
    unsure: dict[int, tuple[int, Key | None]]
    # The earlier networks' tokens that this renewal gave to their rightful owners, each named by
    # its network's id and its serial.
    repaid: tuple[tuple[Key, int], ...]
    # The remaining fields are missing from files of release 2.
    upheld: tuple[Overlooked, ...] = ()  # the claims to earlier networks' tokens that were accepted
    # By serial, the payer of each unsure token that was withheld or was moved without votes.
    payers: dict[int, Key] = {}
    new_keys: tuple[tuple[Key, Key], ...] = ()  # each replaced key, and the one in its place
    # By old key, how many tokens were taken back because an earlier renewal gave them in error.
    taken_back: tuple[tuple[Key, int], ...] = ()
    debts: tuple[tuple[Key, int], ...] = ()  # by new key, tokens that are still to be taken back
    withdrawn: tuple[tuple[Key, int], ...] = ()  # by old key, tokens given up to lower the supply

    def packets(self) -> dict[str, bytes]:
        """The messages to publish, by topic.

        The old charter is among them, so that someone who has only its id can check the succession.
        """
        topics = Topics(Network(self.charter).id)
        return {
            **{topics.settlement(each.member): encode(each) for each in self.settlements},
            topics.succession: encode(self.succession),
            topics.charter: encode(self.charter),
        }


class _Header(msgspec.Struct):
    scripnet: str
    format: Annotated[int, msgspec.Meta(ge=1)]


D = TypeVar("D", bound=Document)


def dump(document: Document) -> bytes:
    fields = msgspec.to_builtins(document)
    return msgspec.json.encode({**fields, "format": len(document.UPGRADES) + 1}) + b"\n"


def as_text(data: bytes) -> str:
    """Decode a file. Editors and shells on Windows may add a byte-order mark, or save UTF-16."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read(file: BinaryIO, kind: type[D]) -> D:
    """Read no more than the limit: a file named by mistake may be huge, and a pipe endless."""
    if kind.MEBIBYTES is None:
        return load(file.read(), kind)
    if len(data := file.read((most := kind.MEBIBYTES << 20) + 1)) > most:
        tag = kind.__struct_config__.tag
        raise Invalid(f"it is larger than {kind.MEBIBYTES} MiB, the most for a {tag} file")
    return load(data, kind)


def load(data: bytes, kind: type[D]) -> D:
    wanted = kind.__struct_config__.tag
    try:
        text = as_text(data)
        header = msgspec.json.decode(text, type=_Header)
        if header.scripnet != wanted:
            raise Invalid(f"it is a {header.scripnet[:20]!r} file, not a {wanted!r} file")
        if header.format > len(kind.UPGRADES) + 1:
            raise Invalid(
                f"it has format {header.format}, from a newer scripnet; upgrade to read it"
            )
        for step in kind.UPGRADES[header.format - 1 :]:
            step(fields := msgspec.json.decode(text))
            text = msgspec.json.encode(fields).decode()
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError, LookupError, TypeError) as error:
        raise Invalid(f"it is damaged, or not a scripnet {wanted} file ({error})") from None
