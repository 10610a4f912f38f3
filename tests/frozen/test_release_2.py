"""What release 2 stored must open for good. If a test here fails, mend the code."""

import shutil
from pathlib import Path

import pytest
from frozen.samples import SONG

from kit.networks import running
from kit.renewals import followed, renew
from scripnet.lab.measuring.audit import audit
from scripnet.node.membership.status import read_status
from scripnet.protocol import documents

NET = Path(__file__).parent / "v2" / "net"
NAMES = ["witness1", "witness2", "witness3", "witness4", "ada", "bob", "cy", "dee"]


@pytest.fixture
def net(tmp_path):
    return shutil.copytree(NET, tmp_path / "net", copy_function=shutil.copyfile)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("register", documents.Register),
        ("renewals/1", documents.Renewal),
        ("renewing", documents.Intent),
        ("peers/witness1/pass", documents.Grant),
    ],
)
def test_a_document_is_written_and_read_byte_for_byte(name, kind):
    data = (NET / name).read_bytes()
    assert documents.dump(documents.load(data, kind)) == data


def test_the_wallets_say_what_they_said(net):
    found = {name: read_status(net / "peers" / name) for name in NAMES}
    assert [len(found[name].held) for name in NAMES] == [0, 0, 0, 0, 2, 2, 4, 0]
    assert [name for name in NAMES if not found[name].closed] == ["bob"]
    assert {name: it.doubtful for name, it in found.items() if it.doubtful} == {"witness1": 2}


async def test_the_renewal_the_purchase_and_the_download_all_finish(net, tmp_path, broker):
    (tmp_path / "song").write_bytes(SONG)
    async with running([net / "peers" / name for name in NAMES], broker) as nodes:
        await followed(await renew(net, broker), *nodes)
        ada, _, cy, dee = nodes[4:]
        assert [node.holding for node in nodes] == [0, 0, 0, 0, 2, 2, 4, 0]
        (purchase,) = ada.uncollected()
        assert await ada.collect(purchase.id) == b"LEFT PENDING"
        await cy.share(tmp_path / "song")
        await cy.request("shout", peer=dee.id)  # one token, for the one piece that is missing
        assert (await dee.fetch("song", tmp_path / "got", timeout=30)).read_bytes() == SONG
    found = audit(net)
    assert (found.issued, found.held, found.clean) == (8, 8, True)
