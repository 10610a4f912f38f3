"""What version 1 wrote must open for good. If a test here fails, mend the code, not the sample."""

import hashlib
import importlib
import json
import pkgutil
import shutil
from pathlib import Path

import pytest
from frozen import samples

import scripnet.node
import scripnet.protocol
from kit.networks import running, until
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.lab.measures.audit import audit
from scripnet.node.membership.status import read_status
from scripnet.node.storage.home import Home
from scripnet.protocol import documents
from scripnet.protocol.encoding import Record, decode, encode
from scripnet.protocol.invitations import read_invitation

V1 = Path(__file__).parent / "v1"
NAMES = ["ada", "bob", "cy", "dee"]


def frozen(name, read=bytes.fromhex):
    """Each later set holds what its release added."""
    sets = (json.loads(file.read_text()) for file in sorted(V1.parent.glob(f"v*/{name}")))
    return {key: read(text) for each in sets for key, text in each.items()}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(V1, tmp_path / "v1", copy_function=shutil.copyfile)


def counts(copy):
    found = audit(copy / "net", [copy / "eve"])
    assert found.clean and not found.unseen
    return found.issued, found.held, found.pending


@pytest.mark.parametrize("folder", sorted(V1.parent.glob("v[0-9]*")), ids=lambda it: it.name)
def test_the_samples_are_as_they_were_frozen(folder):
    sums = dict(line.split("  ")[::-1] for line in (folder / "SHA256SUMS").read_text().splitlines())
    assert {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in sums} == sums


def test_every_record_has_a_sample():
    for package in (scripnet.protocol, scripnet.node):
        for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
            importlib.import_module(module.name)
    kinds = [Record]
    for kind in kinds:
        kinds += [sub for sub in kind.__subclasses__() if sub.__module__.startswith("scripnet.")]
    concrete = [kind for kind in kinds if kind.__struct_fields__ or not kind.__subclasses__()]
    assert sorted(kind.__name__ for kind in concrete) == sorted(frozen("records.json"))


@pytest.mark.parametrize("name", frozen("records.json"))
def test_a_record_is_written_and_read_byte_for_byte(name):
    data, record = frozen("records.json")[name], samples.RECORDS[name]
    assert encode(record) == data
    assert decode(data, type(record)) == record


def test_ids_signed_bytes_and_committees_are_derived_as_they_were():
    assert frozen("derived.json") == samples.DERIVED


def test_the_designers_files_are_written_and_read_byte_for_byte():
    texts = frozen("documents.json", str.encode)
    assert {name: documents.dump(it) for name, it in samples.DOCUMENTS.items()} == texts
    for name, document in samples.DOCUMENTS.items():
        assert documents.load(texts[name], type(document)) == document


def test_a_frozen_invitation_is_read():
    text = frozen("derived.json")["text of the invitation"].decode()
    assert read_invitation(text) == samples.INVITATION


def test_a_frozen_envelope_opens():
    opened = samples.bob.unseal(frozen("records.json")["Envelope"])
    assert opened == (samples.ada.identity.key, [samples.letter])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("net/charter", documents.CharterDocument),
        ("net/designer.key", documents.KeyDocument),
        ("net/register", documents.Register),
        ("net/passes/eve.pass", documents.Grant),
    ],
)
def test_a_document_is_written_and_read_byte_for_byte(name, kind):
    data = (V1 / name).read_bytes()
    assert documents.dump(documents.load(data, kind)) == data


async def test_the_pending_transfer_finishes_and_trade_goes_on(copy, broker):
    homes = [*(copy / "net" / "peers" / name for name in NAMES), copy / "eve"]
    assert [len(read_status(home).held) for home in homes] == [2, 1, 2, 3, 1]
    assert counts(copy) == (10, 9, 1)
    async with running(homes, broker) as (ada, bob, _, dee, eve):
        await until(lambda: bob.holding == 2)
        (purchase,) = ada.uncollected()
        assert await ada.collect(purchase.id) == b"LEFT PENDING"
        for _ in range(3):
            assert await dee.request("shout", b"hi", peer=eve.id) == b"HI"
    assert [len(read_status(home).held) for home in homes] == [2, 2, 2, 0, 4]
    assert counts(copy) == (10, 10, 0)


def test_the_frozen_designer_admits_a_member(copy):
    admit(copy / "net", [NewMember("fay")])
    fay = Home(copy / "net" / "peers" / "fay")
    assert fay.network.id == Home(copy / "eve").network.id
    assert [token.serial for token in fay.grant.tokens] == [10, 11]
    assert counts(copy) == (12, 11, 1)
