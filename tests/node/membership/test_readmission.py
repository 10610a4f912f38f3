"""A member that a renewal dropped comes back with its own home."""

import json
import shutil
from base64 import b64encode

import pytest

from kit.brokers import mosquitto
from kit.networks import homes, running, until
from kit.renewals import followed, renew
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.lab.measures.audit import audit
from scripnet.node import BadInput, Unreachable
from scripnet.node.membership import readmission
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.network import founding_id
from scripnet.node.membership.publish import publish
from scripnet.node.membership.status import read_status
from scripnet.protocol.cards import card_text

pytestmark = pytest.mark.slow


async def test_it_returns_by_any_way_and_no_token_does(tmp_path, mosquitto_url, caplog):
    url, net = mosquitto_url, tmp_path / "net"
    *paths, eve = homes(net, [2] * 5, 9, witnesses=["ada", "bob", "cy", "dee"])
    founding, first_pass = founding_id(net), shutil.copy(eve / "pass", tmp_path / "first.pass")
    unaware = shutil.copytree(eve, tmp_path / "unaware")
    async with running(paths, url) as nodes:
        async with running([eve], url):
            report = await renew(net, url, "--remove", "eve", "--supply", "1", "--withdraw")
            await until(lambda: read_status(eve).dropped)
        await followed(report, *nodes)
        await until(lambda: "holds 1 in it, and held 2 before" in caplog.text)
        copy, lost = (shutil.copytree(eve, tmp_path / name) for name in ("copy", "lost"))
        (lost / "wallet.db").unlink()
        with pytest.raises(Unreachable, match=r"tokens are void.*no grant"):
            await join(eve, founding, url, timeout=0.5)

        admitted = admit(net, [NewMember("eve", keygen(eve)[0]), NewMember("fay")], grant=3)
        assert admitted.founding == read_status(net / "peers/fay").founding == founding.hex()
        admit(net, [NewMember("gus", keygen(tmp_path / "gus")[0])], grant=0)
        gus = await join(tmp_path / "gus", net / "passes/gus.pass", None)
        assert (gus.founding, gus.network) == (founding.hex(), report["network"])
        homes(tmp_path / "other", [1, 1], 2)
        admit(tmp_path / "other", [NewMember("eve", keygen(eve)[0])])
        with pytest.raises(BadInput, match="another network"):
            await join(eve, tmp_path / "other/passes/eve.pass", url)
        back = await join(eve, net / "passes/eve.pass", url)
        assert (back.holding, back.changed, back.founding) == (3, True, founding.hex())
        async with running([eve], url) as (node,):
            assert await node.request("shout", b"hi", peer="bob") == b"HI"
        held = read_status(eve).held

        assert (await publish(net, url)).founding == founding.hex()
        successor = bytes.fromhex(report["network"])
        for home, source in [
            (eve, first_pass),
            (copy, successor),
            (unaware, founding),
            (lost, founding),
        ]:
            assert (await join(home, source, url)).holding == 2
            assert read_status(home).held == held and not read_status(home).dropped
        found = audit(net)
        assert (found.issued, found.held, found.duplicated) == (10, 10, 0)


async def test_a_witness_that_returns_later_doubts_its_votes(tmp_path, mosquitto_url):
    url, net = mosquitto_url, tmp_path / "net"
    *paths, eve = homes(net, [2] * 5, 9)
    founding, card = founding_id(net), card_text(keygen(eve)[0])
    roster = f"name,card,witness\nada,,x\nbob,,x\ncy,,x\ndee,,\neve,{card},x\n"
    async with running(paths, url) as nodes:
        await followed(await renew(net, url, "--remove", "eve"), *nodes)
        await followed(report := await renew(net, url, roster=roster), *nodes)
        back = await join(eve, founding, url)
        assert (back.network, back.witness, back.holding) == (report["network"], True, 2)
        assert read_status(eve).doubtful is not None
        async with running([eve], url) as (node,):
            assert await node.request("shout", b"hi", peer="bob") == b"HI"


async def dropped_and_admitted(net, url, nodes, eve):
    await followed(await renew(net, url, "--remove", "eve"), *nodes)
    admit(net, [NewMember("eve", keygen(eve)[0])], grant=2)
    return shutil.copy(net / "passes/eve.pass", net.parent / "eve.pass")


async def test_so_does_one_that_was_made_a_witness_after_it_was_admitted(tmp_path, mosquitto_url):
    url, net = mosquitto_url, tmp_path / "net"
    *paths, eve = homes(net, [2] * 5, 9, witnesses=["ada", "bob", "cy", "dee"])
    async with running(paths, url) as nodes:
        file = await dropped_and_admitted(net, url, nodes, eve)
        roster = "name,witness\nada,x\nbob,x\ncy,x\ndee,\neve,x\n"
        await followed(await renew(net, url, roster=roster), *nodes)
        assert (await join(eve, file, url)).witness
        assert read_status(eve).doubtful is not None


async def test_a_join_that_another_overtook_undoes_nothing(tmp_path, mosquitto_url, monkeypatch):
    url, net, settlement = mosquitto_url, tmp_path / "net", readmission._settlement
    *paths, eve = homes(net, [2] * 5, 9, witnesses=["ada", "bob", "cy", "dee"])

    async def overtaken(*arguments):
        monkeypatch.undo()
        await join(eve, file, url)
        async with running([eve], url) as (node,):
            await nodes[0].request("shout", peer=node.id)
            await until(lambda: node.holding == 3)
        return await settlement(*arguments)

    async with running(paths, url) as nodes:
        file = await dropped_and_admitted(net, url, nodes, eve)
        monkeypatch.setattr(readmission, "_settlement", overtaken)
        assert (await join(eve, file, url)).holding == 3
        assert not read_status(eve).dropped


async def test_a_home_whose_node_missed_a_renewal_can_be_told_a_broker(tmp_path, mosquitto_url):
    url, net, warned = mosquitto_url, tmp_path / "net", []
    *paths, eve = homes(net, [2] * 5, 9, witnesses=["ada", "bob", "cy", "dee"])
    async with running(paths, url) as nodes:
        await followed(await renew(net, url), *nodes)
        with mosquitto() as former:
            async with running([eve], former.url):
                found = await join(eve, founding_id(net), url, warn=warned.append)
    assert (found.changed, found.holding) == (False, 2) and "restart" in warned[0]


async def test_a_pass_cannot_pose_as_another_communitys(tmp_path, mosquitto_url):
    keys = keygen(eve := tmp_path / "eve")[0]
    for name in ("real", "false"):
        homes(tmp_path / name, [1, 1], 2)
        admit(tmp_path / name, [NewMember("eve", keys)])
    await publish(tmp_path / "real", mosquitto_url)
    real, file = founding_id(tmp_path / "real"), tmp_path / "false/passes/eve.pass"
    file.write_text(
        json.dumps(json.loads(file.read_text()) | {"founding": b64encode(real).decode()})
    )
    await join(eve, file, None)
    with pytest.raises(BadInput, match=f"another network, {founding_id(tmp_path / 'false').hex()}"):
        await join(eve, real, mosquitto_url)
