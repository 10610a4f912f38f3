"""What members say to each other. Each question is listed with its answers."""

from typing import Annotated, Literal

import msgspec

from scripnet.protocol import files, limits
from scripnet.protocol.charter import Pass
from scripnet.protocol.encoding import (
    Count,
    Digest,
    Key,
    Record,
    Signature,
    Signed,
    sha256,
    statement,
)
from scripnet.protocol.offers import Offer
from scripnet.protocol.renewal import Overlooked, Settlement
from scripnet.protocol.tokens import Token, Transfer
from scripnet.protocol.voting import Entry

Ref = Annotated[bytes, msgspec.Meta(min_length=12, max_length=12)]
# A ticket is a random value that a server gives a client in `Here`, and replaces from time to time.
# A request must quote a recent one, so an old request that is replayed is not served again.
Ticket = Annotated[bytes, msgspec.Meta(max_length=16)]
Service = Annotated[str, msgspec.Meta(min_length=1, max_length=limits.SERVICE_NAME)]
Reason = Literal["declined", "busy", "size", "service", "failed", "token", "expired", "cheat"]


class Message(Record, frozen=True, tag=str.lower):
    """Encoded as an array whose first item is the class's name in lower case."""


class Hello(Message, frozen=True):
    """Answered by Here."""


class Here(Message, frozen=True):
    ticket: Ticket


class Request(Message, frozen=True):
    """Answered by Offered, Refusal or Working; by Here if the ticket is not current."""

    ticket: Ticket
    token: Token
    service: Service
    size: Count
    digest: Digest
    argument: bytes  # empty if it is more than one frame: the server pulls it

    def subject(self, network: bytes) -> bytes:
        return subject(network, self.service, self.digest)


def subject(network: bytes, service: str, argument_digest: bytes) -> bytes:
    """The hash by which an offer commits to a request's service and argument."""
    return sha256(statement("request", network, service, argument_digest))


class Working(Message, frozen=True):
    pass


class Offered(Message, frozen=True):
    offer: Offer
    frame: bytes  # empty if there is more than one: the client pulls them


class Refusal(Message, frozen=True):
    reason: Reason


class Explanation(Message, frozen=True):
    """Why the handler declined, in its own words. Sent before a Refusal with the same ref."""

    text: Annotated[str, msgspec.Meta(max_length=limits.EXPLANATION)]


class Withdraw(Message, frozen=True):
    """The client walks away from the request with the same ref. Not answered."""


class Pull(Message, frozen=True):
    """Asks for frames of the argument or result of `request`. Answered by a Frame for each."""

    request: Ref
    indexes: Annotated[tuple[Count, ...], msgspec.Meta(max_length=limits.WINDOW)]


class Frame(Message, frozen=True):
    index: Count
    data: bytes


Within = Annotated[int, msgspec.Meta(ge=0, le=limits.PACKET)]


class Want(Message, frozen=True):
    """Like Pull, for parts of frames: (frame, first byte, end). Answered by a Slice for each."""

    request: Ref
    parts: Annotated[
        tuple[tuple[Count, Within, Within], ...], msgspec.Meta(max_length=limits.PARTS)
    ]


class Slice(Message, frozen=True):
    index: Count
    start: Count
    data: bytes


class Sliced(Message, frozen=True):
    """Sent after a request with the same ref: the client will pull even a one-frame result."""


class Carry(Message, frozen=True):
    """Sent before a request with the same ref, to name the client's carriers besides the broker.

    `own` says that it has a carrier function of the user's, and `direct` that it can dial a server.
    """

    own: bool
    direct: bool


class Pickup(Message, frozen=True):
    """Where else the frames can be fetched. Sent before an Offered, if the client sent Carry."""

    label: Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
    address: Annotated[str, msgspec.Meta(max_length=limits.ADDRESS)]  # empty if there is none
    # An empty host stands for the broker's host.
    host: Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9._:-]{0,253}\Z")]
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)]  # 0 if there is no listener


class Ask(Message, frozen=True):
    """To a witness. Answered by Voted or Standing."""

    token: Token
    transfer: Transfer


class Voted(Message, frozen=True):
    signature: Signature


class Check(Message, frozen=True):
    """To a witness, from a token's owner: has it moved? Answered by Standing."""

    token: Token


class Standing(Message, frozen=True):
    """What a witness knows of a token that the asker does not. If nothing, both fields are None."""

    token: Token | None = None
    voted: Transfer | None = None


class Payment(Message, frozen=True):
    """To the token's new owner: answered by Secret, or by Stored if it names no offer.

    To one of its witnesses, when the server is silent: answered by Released or Complained.
    """

    token: Token
    offer: Offer | None


class Secret(Message, frozen=True):
    secret: Key


class Stored(Message, frozen=True):
    pass


class Released(Message, frozen=True):
    share: Key


class Complained(Message, frozen=True):
    signature: Signature


class Survey(Message, frozen=True):
    """Asks a witness for its entries that concern the sender, from the serial `start` on.

    Answered by Findings.
    """

    start: Count


class Findings(Message, frozen=True):
    entries: tuple[Entry, ...]
    more: Count | None  # the next serial to ask from


class Search(Message, frozen=True):
    """Asks for files whose names hold every word, or with this id in hex. Answered by Matches."""

    query: Annotated[str, msgspec.Meta(max_length=files.QUERY)]
    skip: Count
    limit: Count


class Listing(Record, frozen=True):
    id: Digest
    name: Annotated[str, msgspec.Meta(max_length=files.QUERY)]
    size: Count


class Matches(Message, frozen=True):
    listings: tuple[Listing, ...]
    more: bool  # the packet was full before the limit was reached


class Browse(Message, frozen=True):
    """Asks for the files under a folder, in order of path. Answered by Contents."""

    folder: Annotated[str, msgspec.Meta(max_length=files.QUERY)]
    skip: Count


class Dated(Record, frozen=True):
    listing: Listing
    modified: Count  # nanoseconds since 1970


class Contents(Message, frozen=True):
    files: tuple[Dated, ...]
    more: bool


class Describe(Message, frozen=True):
    """Asks for a file's piece digests from `start` on. Answered by Described."""

    id: Digest
    start: Count


class Described(Message, frozen=True):
    size: Count | None  # None if the file is not shared
    pieces: tuple[Digest, ...]


class Inquire(Message, frozen=True):
    """From the designer: what do you know, from this serial on? Answered by Account."""

    # None for a preview, which does not close the member's wallet.
    closing: Signature | None
    start: Count


class Account(Message, frozen=True):
    entries: tuple[Entry, ...]
    overlooked: tuple[Overlooked, ...]
    cheats: tuple[Key, ...]
    forgetful: bool  # the member's wallet was once lost or out of date, so it may omit votes
    more: Count | None


class Prove(Message, frozen=True):
    """The designer asks for the proof against a cheat named in an Account. Answered by Proven."""

    cheat: Key


class Proven(Message, frozen=True):
    proof: bytes  # encoded, as on a `fraud` topic; empty if there is none


class Claim(Message, frozen=True):
    """A Payment that was made under an earlier charter, and is answered like one.

    It goes to the server, and then to the token's witnesses under that charter. The token needs no
    votes if the settlement lists its transfer as paid.
    """

    network: Digest
    token: Token
    offer: Offer
    settlement: Settlement


Body = (
    Hello
    | Here
    | Request
    | Working
    | Offered
    | Refusal
    | Explanation
    | Withdraw
    | Ask
    | Voted
    | Check
    | Standing
    | Payment
    | Secret
    | Stored
    | Released
    | Complained
    | Pull
    | Frame
    | Want
    | Slice
    | Sliced
    | Carry
    | Pickup
    | Survey
    | Findings
    | Search
    | Matches
    | Browse
    | Contents
    | Describe
    | Described
    | Inquire
    | Account
    | Prove
    | Proven
    | Claim
)


class Letter(Record, frozen=True):
    """One message. An answer repeats its question's random ref, so it cannot be replayed."""

    ref: Ref
    body: Body


class Presence(Signed, frozen=True):
    """Says whether a member is online, and what it offers. It is public and retained.

    It is only a hint, since the broker may withhold one or replay an old one.
    """

    DOMAIN = "presence"
    member: Pass
    online: bool
    services: Annotated[tuple[Service, ...], msgspec.Meta(max_length=limits.SERVICES)]
    signature: Signature = b""

    @property
    def offered(self) -> tuple[str, ...]:
        """The services without the mark that stands among them."""
        return tuple(name for name in self.services if name != files.BUCKETS)
