"""What release 4 stored must open for good. If a test here fails, mend the code."""

import shutil
import ssl
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from frozen.samples import DESIGN, SONG

from kit.networks import running, until
from kit.renewals import followed, renew
from scripnet.designer.assumptions import remembered
from scripnet.lab.measures.audit import audit
from scripnet.node.membership.status import read_status
from scripnet.node.storage.history import HistoryFiles
from scripnet.node.storage.home import Home
from scripnet.node.transport.address import usual_broker

NET = Path(__file__).parent / "v4" / "net"
NAMES = ["witness1", "witness2", "witness3", "witness4", "ada", "bob", "cy", "dee", "fay"]


@pytest.fixture
def net(tmp_path, monkeypatch):
    """cy reshares `song` and dee has queued it for `got`, both in the working folder."""
    monkeypatch.chdir(tmp_path)
    Path("song").write_bytes(SONG)
    return shutil.copytree(NET, tmp_path / "net", copy_function=shutil.copyfile)


def test_the_homes_say_what_they_said(net):
    found = {name: read_status(net / "peers" / name).to_json() for name in NAMES}
    assert [found[name]["holding"] for name in NAMES] == [0, 0, 0, 0, 2, 2, 4, 0, 4]
    assert found["fay"]["founding"] == found["ada"]["founding"] != found["fay"]["network"]
    (download,) = found["dee"]["downloads"]
    terms = {"asked": "song", "into": "got", "queued": True, "reshare": True, "kept": 600}
    assert download.items() >= terms.items()
    assert found["cy"]["reshared"] == [{"id": download["id"], "name": "song", "path": "song"}]


def test_a_home_keeps_its_brokers_authority(net, monkeypatch):
    monkeypatch.delenv("SCRIPNET_BROKER", raising=False)
    (file,) = parse_qs(urlsplit(usual_broker(net / "peers/cy")).query)["ca"]
    assert len(ssl.create_default_context(cafile=file).get_ca_certs()) == 1


def test_a_history_says_what_it_said(net):
    entries, damaged = HistoryFiles(net / "peers/dee").read()
    assert not damaged
    assert sorted((it.piece, it.side, it.outcome, it.peer, it.file, it.size) for it in entries) == [
        (0, "buyer", "served", "cy", "song", 300),
        (1, "buyer", "served", "cy", "song", 300),
        (2, "buyer", "no_token", "", "song", 0),
    ]


def test_the_designer_remembers_its_numbers(net):
    assert remembered(net, Home(net / "peers/ada").network.charter) == DESIGN


@pytest.mark.slow
async def test_the_withdrawal_the_purchase_and_the_queue_all_finish(net, broker):
    async with running([net / "peers" / name for name in NAMES], broker) as nodes:
        report = await renew(net, broker)
        await followed(report, *nodes)
        ada, _, _, dee, fay = nodes[4:]
        assert report["withdrawn"] == 6
        assert [node.holding for node in nodes[4:]] == [1, 1, 2, 0, 2]
        (purchase,) = ada.uncollected()
        assert await ada.collect(purchase.id) == b"LEFT PENDING"
        await fay.request("shout", peer=dee.id)  # one token, for the one piece that is missing
        await until(Path("got/song").exists)
        assert Path("got/song").read_bytes() == SONG
    found = audit(net)
    assert (found.issued, found.held, found.clean) == (6, 6, True)
