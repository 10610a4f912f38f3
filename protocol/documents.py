"""The files that people keep and hand over: key, pass, charter and register, as JSON text."""

from collections.abc import Callable
from typing import Annotated, Any, BinaryIO, ClassVar, TypeVar

import msgspec

from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.compact_grants import Allotment
from scripnet.protocol.encoding import Key, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.renewal import Overlooked, Settlement, Succession
from scripnet.protocol.tokens import Token, check_token
from scripnet.protocol.topics import Topics
from scripnet.protocol.voting import Entry

# In a home:
KEY_FILE = "key"
PASS_FILE = "pass"
UNUSED_FILE = "unused"  # marks a key that has never traded or voted, so has no wallet to miss
# In a network's folder:
CHARTER_FILE = "charter"
DESIGNER_FILE = "designer.key"
REGISTER_FILE = "register"
HOMES = "peers"
RENEWALS = "renewals"  # 1, 2, ...
RENEWING_FILE = "renewing"  # what a renewal that has closed the network is to do
HEARD_FILE = "heard"  # the accounts that it has taken, one on each line
PASSES = "passes"  # NAME.pass for each member who holds its own key


class Document(msgspec.Struct, frozen=True, tag_field="scripnet"):
    """Each kind counts its own formats, so a change to one leaves the others readable by all."""

    # Step i edits the JSON of format i + 1 into that of the next, in memory. Only ever append.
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
    own_key: bool  # else the designer made the key, and a home for it
    witness_only: bool = False


class Register(Document, frozen=True, tag="register"):
    """Every member in order of admission. Their serials count up from 0 with no gap."""

    MEBIBYTES = None  # it grows with the network, and nobody hands it over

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


class Seat(msgspec.Struct, frozen=True):
    """A member of the successor."""

    card: Card
    former: Key | None  # its key until now; None for a newcomer
    own_key: bool
    witness: bool
    only: bool
    seed: Key | None  # of a newcomer whose key the designer made


class Approval(msgspec.Struct, frozen=True):
    """The evidence on which the designer said yes."""

    heard: tuple[Key, ...]
    reliable: tuple[Key, ...]
    forced: bool  # even for tokens of which nobody reported anything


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
    approval: Approval | None = None  # release 2 kept none


class Heard(Document, frozen=True, tag="heard"):
    """What one member showed the designer."""

    MEBIBYTES = None

    network: Key
    member: Key
    entries: tuple[Entry, ...]
    overlooked: tuple[Overlooked, ...]
    proofs: tuple[Proof, ...]
    final: bool  # it ends the account that the member gave once it had closed
    forgetful: bool


class Renewal(Document, frozen=True, tag="renewal", omit_defaults=True):
    """One succession, as the designer keeps it. Once this is on disk, there is no other."""

    MEBIBYTES = None

    charter: Charter  # the old one
    succession: Succession
    settlements: tuple[Settlement, ...]
    register: Register  # the successor's first
    supply: float  # the target, which the tokens kept may exceed
    # By serial, the hop and owner that were settled on too little. Who shows better is made good.
    unsure: dict[int, tuple[int, Key | None]]
    repaid: tuple[tuple[Key, int], ...]  # the earlier networks' serials that were, this time
    # Release 2 kept none of the rest.
    upheld: tuple[Overlooked, ...] = ()  # the best hops shown for earlier networks' serials
    payers: dict[int, Key] = {}  # of the unsure tokens that were withheld, or moved with no votes
    new_keys: tuple[tuple[Key, Key], ...] = ()  # each replaced key, and the one in its place
    taken_back: tuple[tuple[Key, int], ...] = ()  # by old key, for tokens that were made good
    debts: tuple[tuple[Key, int], ...] = ()  # by new key, tokens that are yet to be given back

    def packets(self) -> dict[str, bytes]:
        """By topic. The old charter lets those who have only its id check the succession."""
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
    """Editors and shells on Windows add a byte-order mark, or save as UTF-16."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def read(file: BinaryIO, kind: type[D]) -> D:
    """A file named by mistake may be huge, and a pipe endless."""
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
