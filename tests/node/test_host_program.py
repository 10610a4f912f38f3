"""A node inside a program that fills its pool of threads, or changes its working folder."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from kit.networks import homes, running
from scripnet.node import Node


class NoPool(ThreadPoolExecutor):
    def submit(self, work, /, *arguments):
        pytest.fail(f"{work} would wait for the host program's threads")


async def test_a_node_never_uses_the_loops_pool_of_threads(tmp_path, broker, caplog):
    asyncio.get_running_loop().set_default_executor(NoPool())
    ada, bob = homes(tmp_path / "net", [2, 0], 5)
    (film := tmp_path / "film").write_bytes(data := bytes(range(256)) * 2000)
    by_name = broker.replace("127.0.0.1", "localhost")
    async with (
        Node(bob, by_name, listen="127.0.0.1:0", advertise="localhost") as seller,
        Node(ada, by_name, direct=True) as buyer,
    ):
        seller.service("shout")(bytes.upper)
        await seller.share(film)
        assert await buyer.request("shout", b"a") == b"A"
        assert (await buyer.fetch("film", tmp_path / "in")).read_bytes() == data
    assert "direct connection" not in caplog.text


async def test_paths_mean_what_they_did_when_they_were_given(tmp_path, broker, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ada, bob = homes(Path("net"), [2, 0], 5)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    for name in ("one", "two"):
        Path(name).write_text(name)
    async with running([ada, bob], broker) as (buyer, seller):
        await seller.share("one")
        await seller.share("two")
        assert await buyer.fetch("one", "in") == Path("in/one")
        saved = await buyer.fetch("two", "in", progress=lambda _: monkeypatch.chdir(elsewhere))
        assert saved == tmp_path / "in/two" and saved.read_text() == "two"
    assert buyer.holding == 0 and not list(elsewhere.iterdir())


async def test_a_password_file_is_found_after_a_change_of_folder(tmp_path, broker, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCRIPNET_USERNAME", "ada")
    monkeypatch.setenv("SCRIPNET_PASSWORD_FILE", "password")
    Path("password").write_text("secret")
    node = Node(homes(Path("net"), [1, 1], 2)[0], broker)
    monkeypatch.chdir("net")
    async with node:
        assert node._peer.link.broker.password == "secret"
