import pytest

from kit.charters import keyrings
from scripnet.protocol import documents, envelopes
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import CharterDocument, KeyDocument
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import LETTERS
from scripnet.protocol.messages import Hello, Letter, Survey

REF = bytes(12)
ada, bob, *_ = keyrings(4)


def opened(letters):
    return bob.unseal(ada.seal(bob.own.card, REF, encode(letters)))[1]


@pytest.mark.parametrize(
    "unknown", [[REF, ["gossip", {"a": 1}]], [REF, ["survey", 1, 2]], [REF, ["refusal", "new"]], 7]
)
def test_an_unknown_letter_does_not_sink_the_others(unknown):
    first, last = Letter(REF, Hello()), Letter(REF, Survey(3))
    assert opened([first, unknown, last]) == [first, last]
    with pytest.raises(Invalid, match="malformed"):
        opened([unknown])
    with pytest.raises(Invalid):
        opened([first] + [unknown] * LETTERS)


@pytest.mark.parametrize("envelope", [[2, ada.own, REF, b""], [2, "another shape"]])
def test_a_later_envelope_is_named_as_such(envelope):
    with pytest.raises(Invalid, match="envelope has version 2, not 1; upgrade"):
        bob.unseal(encode(envelope))


def test_a_later_charter_is_named_as_such():
    with pytest.raises(Invalid, match="charter has version 2, not 1; upgrade"):
        decode(encode([2, "another shape"]), Charter)


def test_a_later_wire_version_keeps_network_ids_and_passes(monkeypatch):
    monkeypatch.setattr(envelopes, "WIRE_VERSION", 2)
    assert decode(ada.knock(REF), envelopes.Envelope).version == 2
    network = Network(ada.network.charter)
    network.check_pass(ada.own)
    assert network.id == ada.network.id


def test_an_old_document_is_upgraded_as_it_is_read(monkeypatch):
    key = KeyDocument(seed=bytes(32))
    old = documents.dump(key).replace(b'"seed"', b'"pip"')
    charter = documents.dump(CharterDocument(charter=ada.network.charter))
    steps = (lambda f: f.update(stone=f.pop("pip")), lambda f: f.update(seed=f.pop("stone")))
    monkeypatch.setattr(KeyDocument, "UPGRADES", steps)
    assert documents.load(old, KeyDocument) == key
    assert b'"format":3' in documents.dump(key)
    assert documents.load(documents.dump(key), KeyDocument) == key
    assert documents.dump(documents.load(charter, CharterDocument)) == charter
    with pytest.raises(Invalid, match="damaged"):
        documents.load(old.replace(b'"pip"', b'"other"'), KeyDocument)


@pytest.mark.parametrize(("number", "words"), [(b"0", "damaged"), (b"2", "newer scripnet")])
def test_a_document_of_no_known_format_is_refused(number, words):
    data = documents.dump(KeyDocument(seed=bytes(32))).replace(b":1", b":" + number)
    with pytest.raises(Invalid, match=words):
        documents.load(data, KeyDocument)
