"""What release 3 stored must open for good. If a test here fails, mend the code."""

import shutil
from pathlib import Path

import pytest
from frozen.samples import SONG

from kit.networks import running
from kit.renewals import followed, renew
from scripnet.lab.measuring.audit_from_wallets import audit
from scripnet.node.membership.home_status import read_status
from scripnet.node.transport.remembered_broker import usual_broker
from scripnet.protocol import documents

NET = Path(__file__).parent / "v3" / "net"
NAMES = ["witness1", "witness2", "witness3", "witness4", "ada", "bob", "cy", "dee"]


@pytest.fixture
def net(tmp_path):
    return shutil.copytree(NET, tmp_path / "net", copy_function=shutil.copyfile)


@pytest.mark.parametrize(
    ("name", "kind"), [("renewals/1", documents.Renewal), ("renewing", documents.Intent)]
)
def test_a_document_is_written_and_read_byte_for_byte(name, kind):
    data = (NET / name).read_bytes()
    assert documents.dump(documents.load(data, kind)) == data


def test_the_homes_say_what_they_said(net, monkeypatch):
    found = {name: read_status(net / "peers" / name).to_json() for name in [*NAMES, "eve"]}
    assert [found[name]["holding"] for name in NAMES] == [0, 0, 0, 0, 2, 2, 4, 0]
    assert [name for name, status in found.items() if status["dropped"]] == ["eve"]
    (download,) = found["dee"]["downloads"]
    assert (download["name"], download["size"]) == ("song", len(SONG))
    monkeypatch.delenv("SCRIPNET_BROKER", raising=False)
    assert usual_broker(net / "peers/cy") == "mqtt://127.0.0.1:1884"


@pytest.mark.slow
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
