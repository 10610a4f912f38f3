import ast
import asyncio
import json
import random
import shutil
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cryptography.exceptions import InvalidSignature
from spec import client as spec

from kit.networks import homes, running, until

POOL = ["bob", "cy", "dee", "eve", "fay"]  # more than a committee, so that the draw matters


@pytest.fixture
def members(tmp_path):
    """The first, ada, is played by the client. She and the last, gus, are no witnesses."""
    return homes(tmp_path / "net", [3, 0, 0, 0, 0, 0, 1], 3, witnesses=POOL, committee=4)


@contextmanager
def connected(home, broker):
    address = urlsplit(broker)
    with closing(spec.Client(home)) as client:
        client.connect(address.hostname, address.port)
        yield client


def buy(client, server, argument, token, service="shout", **options):
    return asyncio.to_thread(
        client.buy, bytes.fromhex(server.id), service, argument, token, **options
    )


async def test_it_buys_from_a_stranger_who_can_then_spend_the_token(members, broker):
    async with running(members[1:], broker) as (bob, *_, gus):
        with connected(members[0], broker) as ada:
            token = ada.issued[0]
            result, paid = await buy(ada, gus, b"hello", token)
            assert result == b"HELLO"
            assert paid[0][:4] == [token[0][0], 1, ada.key, bytes.fromhex(gus.id)]
            assert gus.holding == 2
            with pytest.raises(spec.Refused, match="moved"):
                await buy(ada, gus, b"again", token)
            with pytest.raises(spec.Refused, match="service"):
                await buy(ada, gus, b"hello", ada.issued[1], service="whisper")
        for _ in range(2):
            assert await gus.request("shout", b"on", peer=bob.id) == b"ON"
        assert (gus.holding, bob.holding) == (0, 2)


async def test_it_recovers_and_spends_a_token_that_it_earned(members, broker):
    async with running(members[1:], broker) as (bob, *_, gus):
        async with running(members[:1], broker) as (node,):
            await node.request("shout", b"spend", peer=bob.id)
            await gus.request("shout", b"earn", peer=node.id)
        with connected(members[0], broker) as ada:
            tokens = await asyncio.to_thread(ada.recover)
            (earned,) = (token for token in tokens if token[0][1])
            assert len(tokens) == 3 and earned[0][2] == bytes.fromhex(gus.id)
            assert (await asyncio.to_thread(ada.find, "bob", "shout")).hex() == bob.id
            result, paid = await buy(ada, bob, b"spend", earned)
        assert (result, paid[0][1], bob.holding) == (b"SPEND", 2, 2)


@pytest.mark.parametrize("size", [0, spec.FRAME, 2 * spec.FRAME + 1])
async def test_it_sends_and_pulls_frames(members, broker, size):
    argument = random.Random(size).randbytes(size)
    async with running(members[1:6], broker) as (bob, *_):
        with connected(members[0], broker) as ada:
            result, _ = await buy(ada, bob, argument, ada.issued[0])
        assert result == argument.upper() and bob.holding == 1


async def test_it_gets_the_secret_from_the_witnesses_who_then_pay_the_server(members, broker):
    async with running(members[1:], broker) as (*_, gus):
        with connected(members[0], broker) as ada:
            result, _ = await buy(ada, gus, b"escrow", ada.issued[0], escrow=True)
        assert result == b"ESCROW"
        await until(lambda: gus.holding == 2)


def test_it_refuses_an_altered_charter(members, tmp_path):
    home = shutil.copytree(members[0], tmp_path / "altered")
    document = json.loads((home / "pass").read_text())
    document["charter"][5] += 1  # the threshold
    (home / "pass").write_text(json.dumps(document))
    with pytest.raises(InvalidSignature):
        spec.Client(home)


def test_it_encodes_the_specifications_examples():
    assert spec.encode(["frame", 300, b"hi"]) == bytes.fromhex("93 a5 6672616d65 cd012c c402 6869")
    assert spec.statement("vote", b"n", 7) == bytes.fromhex(
        "95 a8 73637269706e6574 01 a4 766f7465 c401 6e 07"
    )


def test_it_imports_nothing_of_ours():
    imported = set()
    for node in ast.walk(ast.parse(Path(spec.__file__).read_text())):
        if isinstance(node, ast.Import):
            imported |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add("." if node.level else node.module.split(".")[0])
    assert imported - (sys.stdlib_module_names - {"importlib"}) == {"paho", "cryptography"}
