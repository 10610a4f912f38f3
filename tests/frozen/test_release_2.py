"""What release 2 stored must open for good. If a test here fails, mend the code."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from frozen.samples import SONG

from kit.brokers import mosquitto
from kit.networks import running, until
from kit.releases import environment_of, old_nodes
from kit.renewals import archived, command, followed, renew
from scripnet.lab.measures.audit import audit
from scripnet.node.membership.publish import publish
from scripnet.node.membership.status import read_status
from scripnet.node.storage.home import Home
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


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return environment_of(2, tmp_path_factory.mktemp("release"))


def issued(release, net):
    """Five members with three tokens each, of which the first four witness."""
    marks = "".join(f"peer{n},{'yes' if n < 5 else 'no'}\n" for n in range(1, 6))
    (roster := net.with_name("first.csv")).write_text("name,witness\n" + marks)
    terms = ["--roster", roster, "--supply", "3", "--threshold", "9"]
    issuing = [sys.executable, "-P", "-m", "scripnet.cli", "issue", net, *terms]
    subprocess.run(issuing, env=release, check=True, capture_output=True)
    return sorted((net / "peers").iterdir())


async def moved(report, *paths):
    await until(lambda: all(Home(path).network.id.hex() == report["network"] for path in paths))


def holdings(net):
    found = audit(net)
    assert found.clean and found.issued == found.held == 15
    return [len(read_status(home).held) for home in sorted((net / "peers").iterdir())]


@pytest.mark.slow
async def test_its_nodes_trade_with_ours_and_follow_our_renewals(release, tmp_path, broker):
    """Two witnesses are old and two new, so every quorum holds both kinds."""
    paths = issued(release, net := tmp_path / "net")
    async with old_nodes(release, paths[:2], broker) as old, running(paths[2:], broker) as new:
        for renewals in range(3):
            if renewals:
                report = await renew(net, broker)
                assert (report["tokens"], report["unsure"]) == (15, 0)
                await followed(report, *new)
                await moved(report, *paths[:2])
            assert await new[0].request("shout", b"new", peer="peer1") == b"NEW"
            assert await old.do("peer2", "node.request('shout', b'old', peer='peer5')") == b"OLD"
    assert holdings(net) == [6, 0, 0, 3, 6]


@pytest.mark.slow
async def test_its_sleeper_is_served_by_our_witnesses(release, tmp_path):
    *paths, sleeper = issued(release, net := tmp_path / "net")
    with mosquitto("allow_anonymous true\nretain_available false") as server:
        async with running(paths, server.url) as nodes:
            for renewer in (release, None):
                await followed(await renew(net, server.url, release=renewer), *nodes)
            async with old_nodes(release, [sleeper], server.url) as old:
                assert await old.do("peer5", "node.request('shout', b'a', peer='peer1')") == b"A"
    assert holdings(net) == [4, 3, 3, 3, 2]


@pytest.mark.slow
async def test_a_network_that_it_renewed_goes_on_and_its_sleeper_wakes(release, tmp_path):
    *paths, sleeper = issued(release, net := tmp_path / "net")
    with mosquitto() as server:
        url = server.url
        async with old_nodes(release, paths, url) as old:
            await old.do("peer1", "node.request('shout', peer='peer2')")
            await moved(report := await renew(net, url, release=release), *paths)
        async with running(paths, url) as nodes:
            await publish(net, url)
            await archived(*nodes)
        server.kill()  # and it forgets all that it had kept
        server.start()
        async with running([*paths, sleeper], url) as nodes:
            await followed(report, *nodes)
            await nodes[4].request("shout", peer="peer3")
            await followed(await renew(net, url), *nodes)
            await nodes[3].request("shout", peer="peer3")
    assert holdings(net) == [2, 4, 5, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("step", ["commit", "apply", "finish"])
async def test_we_finish_a_renewal_in_which_it_was_killed(release, tmp_path, broker, step):
    paths = issued(release, net := tmp_path / "net")
    async with old_nodes(release, paths[:2], broker) as old, running(paths[2:], broker) as new:
        await new[0].request("shout", peer="peer1")
        dying = f"DesignerFolder.{step} = lambda *_: os._exit(9)"
        killed = await command(
            net, broker, "--yes", "--threshold", "8", first=dying, release=release
        )
        assert killed.returncode == 9
        report = await renew(net, broker)
        assert (report["threshold"], len(list((net / "renewals").iterdir()))) == (8, 1)
        await followed(report, *new)
        await moved(report, *paths[:2])
        await archived(*new[:2])
        assert await old.do("peer2", "node.request('shout', b'a', peer='peer5')") == b"A"
    assert holdings(net) == [4, 2, 2, 3, 4]
