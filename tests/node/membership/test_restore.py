"""Old copies, lost wallets and damaged wallets."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kit.brokers import free_port
from kit.losses import losing
from kit.networks import a_token, ask, homes, key, parts, running, until
from scripnet.node import BadInput, BrokerError, HomeError, HomeInUse, Node, NoTokens, Unreachable
from scripnet.node.membership import restore as restoring
from scripnet.node.membership.restore import restore
from scripnet.node.membership.status import read_status
from scripnet.protocol.messages import Ask, Standing
from scripnet.protocol.tokens import sign_transfer


def lose_all_but_key_and_pass(home):
    for file in home.iterdir():
        if file.name not in ("key", "pass"):
            file.unlink()


async def scripnet(*arguments, stdin=subprocess.DEVNULL):
    command = [sys.executable, "-m", "scripnet.cli", *arguments]
    return await asyncio.to_thread(
        subprocess.run, command, stdin=stdin, capture_output=True, text=True
    )


async def test_old_copy_drops_what_was_spent_and_finds_what_was_earned(tmp_path, broker):
    home, *others = homes(tmp_path / "net", [2, 1, 0, 0], 5)
    copy = shutil.copytree(home, tmp_path / "copy")
    async with running(others, broker) as (bob, cy, dee):
        async with running([home], broker) as (ada,):
            await ada.request("shout", peer=cy.id)
            await bob.request("shout", peer=ada.id)
            held = sorted(parts(ada).wallet.tokens)
        async with running([copy], broker) as (ada,):
            await until(lambda: sorted(parts(ada).wallet.tokens) == held)
            for client in (ada, ada, cy):
                await client.request("shout", peer=dee.id)
            assert [node.holding for node in (ada, bob, cy, dee)] == [0, 0, 0, 3]


async def test_old_copy_finishes_a_transfer_that_one_witness_saw(tmp_path, broker):
    home, *others = homes(tmp_path / "net", [1, 0, 0, 0], 3)
    copy = shutil.copytree(home, tmp_path / "copy")
    async with running(others, broker) as (bob, cy, dee):
        async with running([home], broker) as (ada,):
            with losing(ada, Ask) as lost:
                job = asyncio.create_task(ada.request("shout", peer=bob.id))
                await until(lambda: lost)
                await parts(ada).tasks.close()  # the payment gets no further
            await asyncio.gather(job, return_exceptions=True)
            await ask(ada, cy, lost[0])
        assert bob.holding == 0
        async with running([copy], broker) as (ada,):
            with pytest.raises(NoTokens):
                await ada.request("shout", peer=dee.id)
            await until(lambda: bob.holding == 1)
            assert await bob.request("shout", b"free", peer=dee.id) == b"FREE"


async def test_copy_taken_in_mid_transfer_revives_nothing(tmp_path, broker):
    home, *others = homes(tmp_path / "net", [1, 0, 0, 0], 3)
    async with running(others, broker) as (bob, cy, dee):
        async with running([home], broker) as (ada,):
            with losing(ada, Ask) as lost:
                job = asyncio.create_task(ada.request("shout", peer=bob.id))
                await until(lambda: lost and read_status(home).paying)
                copy = shutil.copytree(home, tmp_path / "copy")
            await job
            await bob.request("shout", peer=cy.id)
        async with running([copy], broker) as (ada,):
            await until(lambda: not read_status(copy).paying)
            await cy.request("shout", peer=dee.id)
            assert [node.holding for node in (ada, bob, cy, dee)] == [0, 0, 0, 1]


@pytest.mark.parametrize("witness", [True, False])
async def test_key_and_pass_give_back_exactly_what_was_held(tmp_path, broker, monkeypatch, witness):
    monkeypatch.setattr("scripnet.designer.issuance.DEFAULT_POOL", 5 if witness else 4)
    *others, home = homes(tmp_path, [1, 1, 0, 0, 2], 5)
    async with running(others, broker) as (ada, bob, cy, dee):
        async with running([home], broker) as (eve,):
            await ada.request("shout", peer=eve.id)
            await eve.request("shout", peer=cy.id)
            await cy.request("shout", peer=dee.id)
            await bob.request("shout", peer=eve.id)
        held = read_status(home).held
        assert sorted(hop for _, hop in held) == [0, 1, 1]
        lose_all_but_key_and_pass(home)
        with pytest.raises(HomeError, match="scripnet restore"):
            await Node(home, broker).__aenter__()

        restored = await restore(home, broker)
        assert (restored.holding, restored.unheard, restored.kept) == (3, [], None)
        assert read_status(home).held == held
        async with running([home], broker) as (eve,):
            for _ in held:
                await eve.request("shout", peer=ada.id)
            assert ada.holding == 3


async def test_restored_witness_refuses_a_double_spend(tmp_path, broker):
    *others, home = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(others, broker) as (ada, bob, cy):
        token, post = a_token(ada), parts(ada).post
        first, second = (
            sign_transfer(post.network, post.keyring.identity, token, key(to), bytes(32))
            for to in (bob, cy)
        )
        async with running([home], broker) as (dee,):
            for witness in (bob, cy, dee):
                vote = await ask(ada, witness, Ask(token, first))
        lose_all_but_key_and_pass(home)
        assert (await restore(home, broker)).votes == 1
        async with running([home], broker) as (dee,):
            assert await ask(ada, dee, Ask(token, second)) == Standing(token, first)
            assert await ask(ada, dee, Ask(token, first)) == vote


@pytest.mark.slow
async def test_too_few_witnesses_are_named_and_a_second_try_succeeds(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(restoring, "STRAGGLERS", 0.05)
    home, bob, cy, _ = homes(tmp_path, [1, 0, 0, 0], 3)
    lose_all_but_key_and_pass(home)
    async with running([bob], broker):
        with pytest.raises(Unreachable, match=r"too few witnesses answered: waiting for .*cy, dee"):
            await restore(home, broker, timeout=0.3)
        async with running([cy], broker):
            restored = await restore(home, broker)
    assert (restored.holding, restored.unheard) == (1, ["dee"])


async def test_restore_that_cannot_start_moves_nothing_or_says_where(tmp_path, broker):
    home, other = homes(tmp_path, [1, 1], 3)
    async with running([home], broker):
        with pytest.raises(HomeInUse):
            await restore(home, broker)
    (home / "wallet.db").write_bytes(b"ruined" * 100)
    for url, timeout in [("http://", 1), (broker, 0), (broker, float("nan"))]:
        with pytest.raises(BadInput):
            await restore(home, url, timeout)
    own = (home / "key").read_bytes()
    shutil.copy(other / "key", home)
    with pytest.raises(HomeError, match="key of another member"):
        await restore(home, broker)
    assert not list(home.glob("damaged-*"))
    (home / "key").write_bytes(own)
    with pytest.raises(BrokerError, match=r"kept in .*damaged-"):
        await restore(home, f"mqtt://127.0.0.1:{free_port()}")


@pytest.mark.slow
async def test_command_rebuilds_a_damaged_wallet_and_keeps_it_aside(tmp_path, broker):
    home, *others = homes(tmp_path, [1, 1, 0, 0], 3)
    async with running(others, broker) as (bob, *_):
        async with running([home], broker) as (ada,):
            await bob.request("shout", peer=ada.id)
        damaged = (home / "wallet.db").read_bytes()[:5000]
        (home / "wallet.db").write_bytes(damaged)

        done = await scripnet("restore", home, "--broker", broker, "--json")
        assert (done.returncode, done.stderr) == (0, "")
        report = json.loads(done.stdout)
        assert Path(report.pop("kept"), "wallet.db").read_bytes() == damaged
        assert report == {"holding": 2, "votes": 1, "unheard": [], "awaited": [], "doubtful": 1}
        again = await scripnet("restore", home, "--broker", broker, "--yes")
        assert again.stdout.startswith("Restored: the wallet holds 2 tokens")


@pytest.mark.slow
async def test_command_warns_and_asks_before_it_restores_a_sound_wallet(tmp_path, broker):
    home, *others, _ = homes(tmp_path, [1, 1, 0, 0], 3)

    async def answer(typed):
        keyboard, terminal = os.openpty()
        with os.fdopen(keyboard, "wb", buffering=0) as keys, os.fdopen(terminal) as stdin:
            keys.write(typed)
            return await scripnet("restore", home, "--broker", broker, stdin=stdin)

    async with running(others, broker) as (bob, _):
        async with running([home], broker) as (ada,):
            await bob.request("shout", peer=ada.id)
        before = (home / "wallet.db").read_bytes()
        unasked = await scripnet("restore", home, "--broker", broker, "--json")
        assert "--yes" in unasked.stderr and "[y/N]" not in unasked.stderr
        for done in (unasked, await answer(b"\n")):
            assert done.returncode == 1 and "nothing was changed" in done.stderr
            assert "freeze all trade" in done.stderr and "away now: dee." in done.stderr
        assert (home / "wallet.db").read_bytes() == before
        done = await answer(b"y\n")
        assert done.returncode == 0 and read_status(home).awaited == ["dee"]


@pytest.mark.slow
@pytest.mark.parametrize("at", [0, 4], ids=["witness", "other member"])
async def test_a_script_restores_a_sound_wallet_while_no_witness_is_away(tmp_path, broker, at):
    paths = homes(tmp_path, [1] * 5, 3, witnesses=["ada", "bob", "cy", "dee"])
    home = paths.pop(at)
    async with running(paths, broker):
        done = await scripnet("restore", home, "--broker", broker, "--json")
    assert (done.returncode, json.loads(done.stdout)["holding"]) == (0, 1)
    assert "No other witness is away now" in done.stderr and "[y/N]" not in done.stderr


async def test_a_wallet_that_is_lost_or_half_restored_needs_no_warning(tmp_path, broker):
    home, *_ = homes(tmp_path, [1, 1, 0, 0], 3)
    assert "ada is a witness" in (await restoring.warning(home, broker)).words
    lose_all_but_key_and_pass(home)
    assert await restoring.warning(home, broker) is None
    with pytest.raises(Unreachable):
        await restore(home, broker, timeout=0.1)
    assert await restoring.warning(home, broker) is None
