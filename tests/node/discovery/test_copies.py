import shutil

from kit.networks import homes, parts, running, until
from scripnet.node import Node


async def test_both_copies_of_a_home_warn_and_spend_no_token_twice(tmp_path, broker, caplog):
    ada, *others = homes(tmp_path / "net", [3, 0, 0], 5, witnesses=["bob", "cy"])
    copy = shutil.copytree(ada, tmp_path / "copy")
    async with (
        running([*others, ada], broker) as (bob, _, designer_folder),
        Node(copy, broker) as laptop,
    ):
        await until(lambda: caplog.text.count("the home of ada is running twice") == 2)
        await until(
            lambda: parts(designer_folder).keeper.check_all() and parts(laptop).keeper.check_all()
        )
        for node in (designer_folder, laptop, designer_folder):
            assert await node.request("shout", b"a", peer="bob") == b"A"
        assert bob.holding == 3 and not parts(bob).wallet.frauds.rows


async def test_a_replay_of_an_earlier_run_is_not_taken_for_a_copy(tmp_path, broker, caplog):
    ada, bob = homes(tmp_path / "net", [1, 0], 5)
    copy, heard = shutil.copytree(ada, tmp_path / "copy"), []
    async with running([bob], broker) as (liar,):
        post = parts(liar).post
        parts(liar).listen(
            inbox := post.topics.inbox(bytes.fromhex(Node(ada).id)), lambda _, it: heard.append(it)
        )
        await post.link.subscribed()
        async with running([ada, copy], broker):
            await until(lambda: caplog.text.count("running twice") == 2)
        caplog.clear()
        async with running([ada], broker) as (node,):
            for packet in list(heard):
                post.link.publish(inbox, packet)
            assert heard and await node.request("shout", b"a", peer="bob") == b"A"
    assert "running twice" not in caplog.text
