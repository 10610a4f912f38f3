"""One of every record, and of every derived value, from fixed seeds. The signatures are real."""

from msgspec.structs import replace

from scripnet.node.files.fetch.unfinished import Description
from scripnet.node.files.share.index import Indexed
from scripnet.node.storage.wallet import Purchase
from scripnet.protocol import documents, escrow, files, frames
from scripnet.protocol import messages as m
from scripnet.protocol.archive import ArchiveIndex, paged
from scripnet.protocol.cards import PublicKeys, card_text
from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.counters import Activity, Counters, CutShort, Holding, Tally, Waiting
from scripnet.protocol.encoding import decode, digest, encode, sha256, signed_bytes
from scripnet.protocol.envelopes import Envelope, Keyring
from scripnet.protocol.fraud import Complaints, Proof, WrongContent, WrongShares
from scripnet.protocol.invitations import Invitation, LaterGrant, invitation_text
from scripnet.protocol.keys import Identity
from scripnet.protocol.offers import Offer, lock_of, secret_for
from scripnet.protocol.renewal import Overlooked, Settlement, Succession, closing
from scripnet.protocol.tokens import Token, Vote, allot, ballot, cast_vote, mint, sign_transfer
from scripnet.protocol.topics import Topics, id_bucket, name_bucket
from scripnet.protocol.voting import Entry

SERIAL, REF, NONCE, TICKET, SALT = 300, b"r" * 12, b"n" * 12, b"t" * 16, b"s" * 32

designer, *members = (Identity(bytes([number]) * 32) for number in range(6))
names = ["ada", "bob", "cy", "dee", "zoë"]
cards = tuple(Card(name, who.key, who.seal) for name, who in zip(names, members, strict=True))
charter = designer.sign(b"", Charter(designer.key, None, 0.95, 0.5, 2.0, 3, cards, 4, 2**26))
network = Network(charter)
keyrings = {
    who.key: Keyring(network, who, designer.sign(network.id, Pass(card)))
    for who, card in zip(members, cards, strict=True)
}
ada, bob, *_ = keyrings.values()
seated = [keyrings[key] for key in network.committee(SERIAL)]

# ada buys "shout" of b"hi" from bob.
token = mint(network, designer, SERIAL, ada.identity.key)
request = m.Request(TICKET, token, "shout", 2, sha256(b"hi"), b"hi")
secret = secret_for(bob.identity, network.id, ada.identity.key, SALT)
frame = frames.crypt(secret, 0, b"HI")
offer = Offer(
    member=bob.own,
    client=ada.identity.key,
    serial=SERIAL,
    hop=1,
    request=request.subject(network.id),
    salt=SALT,
    size=2,
    checked=False,
    content=frames.root([frames.leaf(frame)]),
    lock=lock_of(secret),
    shares=escrow.deal(bob, SERIAL, SALT, secret),
)
offer = bob.identity.sign(network.id, offer)
transfer = sign_transfer(network, ada.identity, token, bob.identity.key, digest(offer))
votes = tuple(Vote(seat, cast_vote(network, seated[seat].identity, transfer)) for seat in range(3))
paid = Token(transfer, votes)
shares = tuple((seat, escrow.unseal_share(seated[seat], offer, seat)) for seat in range(2))
complaint = escrow.complaint(network, digest(offer))
complaints = Complaints(tuple(Vote(s, seated[s].identity.signature(complaint)) for s in range(2)))
entry = Entry(token, transfer, shown=True, owed=False)
letter = m.Letter(REF, request)
tally = Tally(1, 200, 70_000, 2**32)  # an integer of each width
piece = files.piece_digest([sha256(b"la la la")])
listing = m.Listing(files.content_id(8, [piece]), "music/song.txt", 8)
leaves = [frames.leaf(data) for data in (b"a", b"b", b"c")]
settlement = designer.sign(
    network.id,
    Settlement(cards[0].key, "left", True, (SERIAL,), (sha256(encode(transfer)),), None, False),
)
(archive_page,) = paged({Topics(network.id).settlement(cards[0].key): encode(settlement)})

RECORDS = {
    type(record).__name__: record
    for record in (
        cards[4],
        ada.own,
        charter,
        transfer,
        votes[0],
        paid,
        offer.shares[0],
        offer,
        entry,
        listing,
        bob.identity.sign(network.id, m.Presence(bob.own, True, ("shout",))),
        allot(network, designer, cards[0], SERIAL, 2),
        tally,
        ada.identity.sign(network.id, Counters(ada.own, 7, tally)),
        ada.identity.sign(network.id, CutShort(ada.own, 7, tally, 3)),
        Waiting(1, 300),
        ada.identity.sign(network.id, Activity(ada.own, 7, tally, 9, Waiting(1, 300), 4, 5, 8, 1)),
        ada.identity.sign(network.id, Holding(ada.own, 9, 3)),
        complaints,
        WrongShares(shares),
        WrongContent(secret, 2, b"c", frames.path(leaves, 2)),
        Proof(offer, complaints),
        letter,
        decode(ada.seal(cards[1], NONCE, encode([letter])), Envelope),
        m.Hello(),
        m.Here(TICKET),
        request,
        m.Working(),
        m.Offered(offer, frame),
        m.Refusal("declined"),
        m.Explanation("not today"),
        m.Withdraw(),
        m.Pull(REF, (0, 1)),
        m.Frame(0, frame),
        m.Want(REF, ((0, 0, 12288), (1, 12288, 98336))),
        m.Slice(0, 12288, frame),
        m.Sliced(),
        m.Carry(True, False),
        m.Pickup(b"l" * 16, "http://203.0.113.7:8080", "203.0.113.7", 7000),
        m.Ask(token, transfer),
        m.Voted(votes[0].signature),
        m.Check(token),
        m.Standing(),
        m.Payment(paid, offer),
        m.Secret(secret),
        m.Stored(),
        m.Released(shares[0][1]),
        m.Complained(complaints.signed[0].signature),
        m.Survey(0),
        m.Findings((entry,), None),
        m.Search("song", 0, 100),
        m.Matches((listing,), False),
        m.Browse("music", 0),
        m.Dated(listing, 1_700_000_000 * 10**9),
        m.Contents((m.Dated(listing, 0),), False),
        designer.sign(network.id, Succession(charter)),
        settlement,
        designer.sign(network.id, ArchiveIndex(5, (sha256(archive_page),))),
        Overlooked(network.id, paid),
        m.Inquire(designer.signature(closing(network)), 0),
        m.Account((entry,), (Overlooked(network.id, paid),), (cards[1].key,), False, None),
        m.Prove(cards[1].key),
        m.Proven(encode(Proof(offer, complaints))),
        m.Claim(network.id, paid, offer, settlement),
        m.Describe(listing.id, 0),
        m.Described(8, (piece,)),
        Purchase(token, transfer, offer, "shout", paid, secret),
        Indexed(b"music/song.txt", 8, (1, 2, 3), listing.id, (piece,)),
        Description("music/song.txt", 8, (piece,)),
    )
}

# The designer's files, with all that release 3 added to them.
_key, _new = cards[0].key, cards[1].key
DOCUMENTS = {
    "heard": documents.Heard(
        network.id,
        _key,
        (entry,),
        (Overlooked(network.id, paid),),
        (Proof(offer, complaints),),
        True,
        False,
    ),
    "renewing": documents.Intent(
        network.id,
        (documents.Seat(cards[1], _key, True, True, False, None),),
        None,
        0.95,
        0.5,
        2.0,
        3,
        4,
        documents.Approval((_key, _new), (_key,), False),
    ),
    "renewal": documents.Renewal(
        charter=charter,
        succession=RECORDS["Succession"],
        settlements=(settlement,),
        register=documents.Register((documents.Registered(RECORDS["Allotment"], True),)),
        supply=2.0,
        unsure={SERIAL: (0, None)},
        repaid=((network.id, SERIAL),),
        upheld=(Overlooked(network.id, paid),),
        payers={SERIAL: _key},
        new_keys=((_key, _new),),
        taken_back=((_key, 1),),
        debts=((_new, 2),),
    ),
}

# Those that release 4 added, or added to.
DESIGN = documents.Design((4.0, 6.0), (0.95, 0.99), 0.25, 2, {"spread": 0.1, "popularity": 0.5})
DOCUMENTS |= {
    "design": DESIGN,
    "design from a log": documents.Design((5.0, 5.0), half_life=86400.0, cliff=6.5),
    "renewing, to withdraw": replace(DOCUMENTS["renewing"], withdraw=True, design=DESIGN),
    "renewal that withdrew": replace(DOCUMENTS["renewal"], withdrawn=((_key, 1),)),
    "pass after a renewal": LaterGrant(charter, ada.own, (token,), False, b"f" * 32),
}
INVITATION = Invitation(network.id, "mqtts://localhost:8883", (b"a certificate",))

SONG = b"la la la, " * 30 + b"di di di, " * 30 + b"do do do. " * 30  # the shared file of v2

DERIVED = {
    "network id": network.id,
    "signed bytes of the Charter": signed_bytes(b"", charter),
    "signed bytes of the Transfer": signed_bytes(network.id, transfer),
    "signed bytes of a Vote": ballot(network, transfer),
    "signed bytes of a complaint": complaint,
    "keys of the committee of serial 300": b"".join(network.committee(SERIAL)),
    "card text of ada": card_text(PublicKeys(cards[0].key, cards[0].seal)).encode(),
    "knock from ada": ada.knock(REF),
    "checked frame 1 of 'HI'": bytes(frames.checked_frame(secret, 1, b"HI", sha256(b"HI"))),
    "root of the frames 'a', 'b', 'c'": frames.root(leaves),
    "argument for piece 1 of the Listing": files.piece_argument(listing.id, 1),
    "text of the invitation": invitation_text(INVITATION).encode(),
    "topic of the name 'song.txt'": Topics(network.id)
    .bucket(name_bucket(network.id, "song.txt"))
    .encode(),
    "topic of the Listing's id": Topics(network.id)
    .bucket(id_bucket(network.id, listing.id))
    .encode(),
}
