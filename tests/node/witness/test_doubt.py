"""A witness that may have forgotten votes: when it holds one back, and that trade goes on."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from kit.networks import NAMES, a_token, ask, homes, key, parts, running, until
from scripnet.cli.app import app
from scripnet.node import Unreachable
from scripnet.node.membership import restore as restoring
from scripnet.node.membership.restore import restore
from scripnet.node.membership.status import read_status
from scripnet.protocol.messages import Ask, Hello, Payment, Standing, Voted
from scripnet.protocol.tokens import sign_transfer

POOL = NAMES[:4]


@pytest.fixture(autouse=True)
def short_wait_for_stragglers(monkeypatch):
    monkeypatch.setattr(restoring, "STRAGGLERS", 0.5)
    monkeypatch.setattr("scripnet.node.witness.recovery.STRAGGLERS", 0)


def lose_wallet(home):
    for file in home.glob("wallet.db*"):
        file.unlink()


async def two_transfers(payer, to):
    await until(parts(payer).keeper.check_all)  # or its honest code would finish one of them
    token, post = a_token(payer), parts(payer).post
    me = post.keyring.identity
    return [
        Ask(token, sign_transfer(post.network, me, token, key(to), bytes([n]) * 32)) for n in (0, 1)
    ]


async def answer_to(node, witness, question):
    """None if it gives none: letters are handled in order, so the `here` comes after."""
    with parts(node).post.call(question, [key(witness)]) as call:
        await ask(node, witness, Hello())
        return call._answers[0][1] if call._answers else None


async def caught_up(node):
    await until(lambda: not parts(node).recovery.unheard)


@pytest.mark.parametrize("old_copy", [False, True])
async def test_vote_that_only_a_lying_payer_saw_is_not_cast_again(tmp_path, broker, old_copy):
    *others, home = homes(tmp_path / "net", [1, 0, 0, 0], 3)
    copy = shutil.copytree(home, tmp_path / "copy")
    async with running(others, broker) as (ada, bob, _):
        first, second = await two_transfers(ada, bob)
        async with running([home], broker) as (dee,):
            assert isinstance(await answer_to(ada, dee, first), Voted)
        lose_wallet(home)
        home = copy if old_copy else home
        assert (await restore(home, broker)).doubtful == 0
        async with running([home], broker) as (dee,):
            await caught_up(dee)
            assert isinstance(await ask(ada, bob, second), Voted)
            assert await answer_to(ada, dee, second) is None


async def test_no_vote_until_every_fellow_is_heard_and_status_says_so(tmp_path, broker):
    *others, late, home, buyer = homes(tmp_path, [0, 0, 0, 0, 1], 3, witnesses=POOL)
    lose_wallet(home)
    async with running([*others, buyer], broker) as (ada, _, eve):
        assert (await restore(home, broker)).awaited == ["cy"]
        said = CliRunner().invoke(app, ["status", str(home)]).stdout
        assert "does not vote yet on tokens that it shares with cy" in " ".join(said.split())
        async with running([home], broker) as (dee,):
            question, _ = await two_transfers(eve, ada)
            assert await answer_to(eve, dee, question) is None
            async with running([late], broker):
                await until(lambda: not read_status(home).awaited)
            assert isinstance(await answer_to(eve, dee, question), Voted)
    report = json.loads(CliRunner().invoke(app, ["status", str(home), "--json"]).stdout)
    assert (report["awaited"], report["doubtful"]) == ([], 0)
    assert read_status(others[0]).doubtful is None


@pytest.mark.slow
async def test_a_restored_witness_signs_nothing_until_it_has_heard_its_fellows(tmp_path, broker):
    *others, late, home = homes(tmp_path, [0, 0, 0, 1], 3)
    lose_wallet(home)
    async with running(others, broker):
        await restore(home, broker)
        async with running([home], broker) as (dee,):
            await until(parts(dee).keeper.check_all)
            with pytest.raises(Unreachable, match="waiting for cy; nothing was paid"):
                await dee.request("shout", b"a", peer="ada", timeout=1)
            async with running([late], broker):
                assert await dee.request("shout", b"a", peer="ada") == b"A"


async def test_outsiders_trade_after_a_restore_with_another_witness_off(tmp_path, broker):
    *others, off, home, one, two = homes(tmp_path, [0, 0, 0, 0, 1, 0], 3, witnesses=POOL)
    async with running([*others, one, two], broker) as (ada, bob, eve, fay):
        async with running([off], broker):
            await eve.request("shout", peer=fay.id)
            lose_wallet(home)
            await restore(home, broker)
        async with running([home], broker):
            for client, server in [(fay, ada), (ada, bob), (bob, eve)]:
                assert await client.request("shout", b"on", peer=server.id) == b"ON"


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.slow
async def test_trade_goes_on_after_every_witness_has_been_restored(tmp_path, broker, size):
    paths = homes(tmp_path, [1, 0, 0, 0], 3, witnesses=POOL[:size], committee=size)
    for home in paths[:size]:
        async with running([path for path in paths if path != home], broker):
            await restore(home, broker)
    async with running(paths, broker) as (ada, bob, *_):
        assert await ada.request("shout", b"on", peer=bob.id) == b"ON"
        assert await bob.request("shout", b"on", peer=ada.id) == b"ON"


async def test_replayed_payment_brings_no_doubt_back(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("scripnet.node.client.payments.HEDGE", 0)  # so that dee sees every hop
    *others, home = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(others, broker) as (ada, bob, cy):
        async with running([home], broker) as (dee,):
            await ada.request("shout", peer=dee.id)
            old = a_token(dee)
            await dee.request("shout", peer=bob.id)
            await bob.request("shout", peer=cy.id)
        lose_wallet(home)
        assert (await restore(home, broker)).doubtful == 1
        async with running([home], broker) as (dee,):
            await caught_up(dee)
            doubt = parts(dee).recovery.doubts.get(0)
            await cy.request("shout", peer=ada.id)
            await ada.request("shout", peer=bob.id)
            await ask(ada, dee, Payment(old, None))
            await until(lambda: parts(dee).wallet.spent.get(0) is not None)
            await caught_up(dee)
            assert parts(dee).recovery.doubts.get(0).hop == doubt.hop
            assert read_status(home).doubtful == 0


async def test_two_transfers_found_at_fellows_get_no_vote(tmp_path, broker):
    *others, home = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(others, broker) as (ada, bob, cy):
        questions = await two_transfers(ada, bob)
        for witness, question in zip((bob, cy), questions, strict=True):
            await ask(ada, witness, question)
        await restore(home, broker)
        async with running([home], broker) as (dee,):
            for question in questions:
                assert isinstance(await ask(ada, dee, question), Standing)
