"""`scripnet renew` in a process of its own, beside real nodes."""

import asyncio
import json
import shutil
import subprocess
import sys

import aiomqtt
import pytest

from kit.brokers import mosquitto
from kit.losses import losing
from kit.networks import NAMES, ask, homes, key, parts, running, until
from kit.processes import processes
from kit.releases import environment_of
from kit.renewals import command, followed, renew
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.lab.measures.audit import audit
from scripnet.lab.watch.counters import find_network
from scripnet.node import Node, Pending, Refused, Unreachable
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.publish import answering, publish
from scripnet.node.membership.restore import restore
from scripnet.node.membership.status import read_status
from scripnet.node.storage.home import Home
from scripnet.node.transport.address import Broker
from scripnet.protocol.cards import card_text
from scripnet.protocol.encoding import encode
from scripnet.protocol.messages import Ask, Hello, Inquire, Payment
from scripnet.protocol.renewal import Succession, closing


@pytest.mark.slow
async def test_it_shows_what_it_would_do_and_closes_nothing_unless_told(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [3, 3, 0, 0], 5)
    (tmp_path / "roster").write_text("name\nada\nbob\ncy\n")
    async with running(paths, broker) as (ada, bob, *_):
        done = await command(net, broker, "--roster", tmp_path / "roster", typed="n\n")
        assert done.returncode == 1 and "nothing was closed" in done.stderr
        for said in ("Online: 4 of 4", "Leaving: dee", "supply is 2 a peer", "Threshold 7 suits"):
            assert said in done.stdout
        assert await ada.request("shout", b"a", peer=bob.id) == b"A"
        assert (await command(net, broker, "--threshold", "6", typed="y\n")).returncode == 0
        await until(lambda: ada.threshold == 6)


@pytest.mark.slow
async def test_running_nodes_follow_with_their_services_files_and_requests(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [4, 1, 1, 2], 9)
    (tmp_path / "song").write_text("la")
    async with running(paths, broker) as (ada, bob, cy, dee):
        await bob.share(tmp_path / "song")
        events, trades, going = bob.events(), 0, True

        async def keep_trading():
            nonlocal trades
            while going:
                for client, server in ((ada, bob), (bob, ada)):
                    assert await client.request("shout", b"a", peer=server.id) == b"A"
                    trades += 1
                await asyncio.sleep(0.02)

        trading = asyncio.create_task(keep_trading())
        report = await renew(net, broker, "--supply", "3", "--threshold", "7")
        await followed(report, ada, bob, cy, dee)
        going = False
        await trading
        assert (report["tokens"], report["unsure"], ada.threshold) == (12, 0, 7)
        assert sum(node.holding for node in (ada, bob, cy, dee)) == 12 and ada.holding >= 3
        assert (await cy.fetch("song", tmp_path / "in")).read_text() == "la"
        assert ada.stats().trades + bob.stats().trades == trades
        async for event in events:
            if event.peer == cy.id:
                break
    found = audit(net)
    assert (found.issued, found.held, found.clean) == (12, 12, True)


@pytest.mark.slow
async def test_a_network_of_release_1_outlives_all_its_witnesses(tmp_path, broker):
    marks = "".join(f"{name},{'yes' if at < 4 else 'no'}\n" for at, name in enumerate(NAMES))
    (tmp_path / "first.csv").write_text("name,witness\n" + marks)
    terms = ["--roster", tmp_path / "first.csv", "--supply", "2", "--threshold", "5"]
    issuing = [sys.executable, "-P", "-m", "scripnet.cli", "issue", net := tmp_path / "net", *terms]
    subprocess.run(issuing, env=environment_of(1, tmp_path / "old"), check=True)
    paths = [net / "peers" / name for name in NAMES]
    with processes(tmp_path, broker) as others:
        for home in [*paths[:4], *paths[5:]]:
            others.start(home)
        await until(lambda: len(others.events("ready")) == 7)
        async with running(paths[4:5], broker) as (eve,):
            await eve.request("shout", peer="fay")
            for home in paths[:4]:
                others.kill(home)
            await until(lambda: parts(eve).post.online == {key(eve)})
            with pytest.raises(Unreachable, match="witnesses"):
                await eve.request("shout", peer="gus", timeout=1)
            report = await renew(net, broker, "--force", roster="name\neve\nfay\ngus\nhal\n")
            assert (report["unsure"], report["left"], report["witnesses"]) == (16, 4, 4)
            assert await eve.request("shout", b"again", peer="gus") == b"AGAIN"
            assert [len(read_status(home).held) for home in paths[4:]] == [0, 3, 3, 2]


@pytest.mark.slow
async def test_a_sleeper_wakes_with_its_holding_and_the_founding_id_still_serves(tmp_path):
    *paths, sleeper = homes(net := tmp_path / "net", [1, 1, 1, 1, 1], 5, witnesses=NAMES[:4])
    founding, backup = Home(sleeper).network.id, shutil.copytree(paths[0], tmp_path / "backup")
    with mosquitto() as broker:
        url = broker.url
        async with running(paths[1:], url) as (bob, *_):
            async with running([paths[0]], url) as (ada,):
                async with running([sleeper], url) as (eve,):
                    await bob.request("shout", peer=eve.id)
                for threshold in "678":
                    await followed(report := await renew(net, url, "--threshold", threshold), ada)
                await ada.request("shout", peer=bob.id)
            assert audit(net).held == 5
            broker.kill()  # and it forgets all that it had kept
            broker.start()
            admit(net, [NewMember("fay", keygen(tmp_path / "fay")[0])])
            await publish(net, url)
            async with Node(sleeper, url) as eve:
                assert (eve.holding, eve.threshold) == (2, 8)
                await eve.request("shout", peer=bob.id)
            assert (await find_network(founding.hex(), url)).id.hex() == report["network"]
            for _ in range(2):
                joined = await join(tmp_path / "fay", founding, url)
                assert (joined.network, joined.holding) == (report["network"], 1)
            assert (await restore(backup, url)).holding == 0
            assert read_status(backup).network == report["network"]


@pytest.mark.slow
async def test_an_expelled_member_and_a_replaced_key_buy_nothing(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [1, 1, 1, 1, 3, 2], 5, witnesses=NAMES[:4])
    founding, card = Home(paths[0]).network.id, card_text(keygen(tmp_path / "new")[0])
    thief = shutil.copytree(paths[4], tmp_path / "thief")
    async with running(paths, broker) as (ada, bob, cy, dee, eve, fay):
        roster = f"name,card\nada,\nbob,\ncy,\ndee,\neve,{card}\n"
        report = await renew(net, broker, roster=roster)
        await followed(report, ada, bob, cy, dee)
        for node, why in ((eve, "new key"), (fay, "without this member")):
            with pytest.raises(Refused, match=why):
                await node.request("shout", peer=ada.id)
        with pytest.MonkeyPatch.context() as patch:  # a thief pays no heed to the succession
            patch.setattr(
                "scripnet.node.renewal.successor.SuccessorWatch._inherit",
                lambda self: None,
            )
            patch.setattr(
                "scripnet.node.renewal.successor.SuccessorWatch.is_due",
                False,
            )
            async with Node(thief, broker) as node:
                with pytest.raises(Unreachable):
                    await node.request("shout", peer=ada.id, timeout=1)
        assert (await join(tmp_path / "new", founding, broker)).holding == 3
        async with Node(tmp_path / "new", broker) as new:
            assert await new.request("shout", b"mine", peer=ada.id) == b"MINE"
    assert audit(net, [tmp_path / "new"]).clean


@pytest.mark.slow
async def test_a_forged_or_replayed_closing_changes_nothing(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [2, 1, 1, 1], 5)
    address, recorded = Broker.parse(broker), []
    async with (
        running(paths, broker) as (ada, bob, *others),
        aiomqtt.Client(address.host, address.port) as stranger,
    ):
        post = parts(bob).post
        me, old = post.keyring.identity, post.network
        post.send(key(ada), bytes(12), Inquire(me.signature(closing(old)), 0))
        post.link.publish(post.topics.succession, encode(me.sign(old.id, Succession(old.charter))))
        await ask(bob, ada, Hello())
        assert await ada.request("shout", b"a", peer=bob.id) == b"A"

        await stranger.subscribe(f"{post.topics.root}#")
        await followed(report := await renew(net, broker), ada, bob, *others)
        while len(stranger.messages):
            recorded.append(await anext(stranger.messages))
        assert any(str(message.topic).endswith("succession") for message in recorded)
        for message in recorded:
            topic = str(message.topic).replace(old.id.hex(), report["network"])
            await stranger.publish(topic, message.payload)
        await stranger.publish("nowhere", b"", qos=1)
        assert await ada.request("shout", b"b", peer=bob.id) == b"B"
        assert not any(read_status(home).closed for home in paths)


@pytest.mark.parametrize(("lost", "paid"), [(Payment, True), (Ask, False)])
@pytest.mark.slow
async def test_a_sleepers_purchase_yields_its_result_or_its_token(tmp_path, broker, lost, paid):
    *paths, home = homes(net := tmp_path / "net", [1, 1, 1, 1, 1], 5, witnesses=NAMES[:4])
    async with running(paths, broker) as (ada, *_):
        async with running([home], broker) as (eve,):
            silence = losing(eve, lost)
            held = silence.__enter__()
            job = asyncio.create_task(eve.request("shout", b"late", peer=ada.id, timeout=None))
            await until(lambda: held)
        silence.__exit__(None, None, None)
        with pytest.raises(Pending) as pending:
            await job
        await followed(await renew(net, broker), ada)
        async with running([home], broker) as (eve,):
            if paid:
                assert await eve.collect(pending.value.purchase) == b"LATE"
            else:
                with pytest.raises(Unreachable, match="nothing was paid"):
                    await eve.collect(pending.value.purchase)
            assert (ada.holding, eve.holding) == (1 + paid, 1 - paid)


@pytest.mark.parametrize("step", ["commit", "apply", "finish"])
@pytest.mark.slow
async def test_a_killed_renewal_resumes_and_a_charter_has_one_successor(tmp_path, broker, step):
    paths = homes(net := tmp_path / "net", [2, 1, 1, 1], 5)
    copy = shutil.copytree(net, tmp_path / "copy")
    async with running(paths, broker) as nodes:
        dying = f"DesignerFolder.{step} = lambda *_: os._exit(9)"
        killed = await command(net, broker, "--yes", "--threshold", "6", first=dying)
        assert killed.returncode == 9
        await followed(report := await renew(net, broker), *nodes)
        assert (report["threshold"], len(list((net / "renewals").iterdir()))) == (6, 1)
        assert await nodes[0].request("shout", b"a", peer=nodes[1].id) == b"A"
    if step == "finish":
        assert "has a successor already" in (await command(copy, broker, "--yes")).stderr


@pytest.mark.slow
async def test_what_a_killed_renewal_heard_is_enough_once_the_members_are_off(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [2, 1, 1, 1], 5)
    refused = await command(net, broker, "--yes", first="inquiry.SILENCE = 0.2")
    assert refused.returncode == 1 and "--force" in refused.stderr
    async with running(paths, broker) as (ada, bob, *_):
        await ada.request("shout", peer=bob.id)
        await command(net, broker, "--yes", first="DesignerFolder.commit = lambda *_: os._exit(9)")
    done = await command(net, broker, "--json")
    assert done.returncode == 0, done.stderr
    async with running(paths, broker) as nodes:
        await followed(json.loads(done.stdout), *nodes)
        assert [node.holding for node in nodes] == [1, 2, 1, 1]


@pytest.mark.slow
async def test_it_works_on_a_broker_that_retains_nothing(tmp_path):
    *paths, sleeper = homes(net := tmp_path / "net", [1, 1, 1, 1, 2], 5, witnesses=NAMES[:4])
    copy = shutil.copytree(net, tmp_path / "copy")
    with mosquitto("allow_anonymous true\nretain_available false") as broker:
        async with running(paths, broker.url) as nodes:
            await followed(report := await renew(net, broker.url), *nodes)
            async with answering(net, broker.url), running([sleeper], broker.url) as (eve,):
                await followed(report, eve)
                assert await eve.request("shout", b"a", peer="ada") == b"A"
                assert "successor already" in (await command(copy, broker.url, "--yes")).stderr


@pytest.mark.slow
async def test_a_broker_that_would_not_carry_the_successor_closes_nothing(tmp_path):
    paths = homes(net := tmp_path / "net", [1, 1], 5)
    (tmp_path / "acl").write_text(f"topic readwrite scripnet/{Home(paths[0]).network.id.hex()}/#\n")
    with mosquitto(f"user root\nallow_anonymous true\nacl_file {tmp_path / 'acl'}") as broker:
        done = await command(net, broker.url, "--yes", first="inquiry.SILENCE = 0.2")
    assert "scripnet/#; nothing was closed" in done.stderr and not (net / "renewing").exists()


@pytest.mark.slow
async def test_a_payer_shows_what_it_paid_when_the_payee_and_the_witnesses_are_gone(
    tmp_path, broker
):
    paths = homes(net := tmp_path / "net", [2, 0, 0], 5, only=["w1"])
    async with running(paths[:2], broker) as (ada, bob):
        async with running([paths[2], net / "peers/w1"], broker) as (cy, _):
            await ada.request("shout", b"a", peer=cy.id)
        roster = "name,witness\nada,yes\nbob,no\ncy,no\n"
        await followed(await renew(net, broker, roster=roster), ada, bob)
        async with running(paths[2:], broker) as (cy,):
            await until(lambda: parts(cy).post.network.id == parts(ada).post.network.id)
            assert cy.holding == 1
        assert (ada.holding, bob.holding) == (1, 0)


@pytest.mark.slow
async def test_a_member_is_removed_without_a_roster(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [1, 1, 1, 1], 5)
    async with running(paths, broker) as (ada, bob, *_):
        wrong = await command(net, broker, "--yes", "--remove", "dea")
        assert wrong.returncode == 2 and "Did you mean 'dee'" in wrong.stderr
        report = await renew(net, broker, "--remove", "dee", "--remove", "cy")
        assert (report["left"], report["peers"]) == (2, 2)
        await followed(report, ada, bob)
        assert await ada.request("shout", b"a", peer=bob.id) == b"A"
