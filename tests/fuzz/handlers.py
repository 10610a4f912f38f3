"""Whatever a member says to a node, no exception escapes and no error is logged.

An input is a script for a fresh node that is in the middle of buying. Each step is sent as a
question, and as the answer to each call that the node has open.

Usage: python tests/fuzz/handlers.py FOLDER [libFuzzer options]
"""

import asyncio
import logging
import sqlite3
from contextlib import closing, suppress
from random import Random

import atheris
import msgspec
from harness import BODIES, NETWORK, OWN, PUBLIC, PURCHASE, SENDER, TARGET, THIRD, TICKET, fuzz

from scripnet.node.client.offers import Order
from scripnet.node.peer import Peer
from scripnet.node.storage import wallet
from scripnet.node.storage.database import Database
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid, ScripnetError
from scripnet.protocol.messages import Request, Standing

STEPS = 8
errors = []


class Errors(logging.Handler):
    def emit(self, record):
        # A node logs a service that failed as a warning, and catches everything to do so.
        cause = record.exc_info[1] if record.exc_info else None
        if record.levelno >= logging.ERROR or not isinstance(cause, Invalid | None):
            errors.append(self.format(record))


class Link:
    connected = True

    async def open(self, will=None):
        self.on_connect()

    async def close(self):
        pass

    def subscribe(self, topic):
        pass

    def unsubscribe(self, topic):
        pass

    async def subscribed(self):
        pass

    def flush(self):
        pass

    def publish(self, topic, payload, retain=False):
        pass


async def echo(request):
    return request


async def turns():
    for _ in range(6):
        await asyncio.sleep(0)


async def play(script, database):
    peer = Peer(TARGET, wallet.Wallet(database), Link(), Random(0), {"echo": echo})
    peer.server._tickets(SENDER.identity.key).current = TICKET
    topics = peer.post.topics

    def say(sender, body):
        letters = encode([(ref, body) for ref in (bytes(12), *peer.post.calls)])
        peer.link.on_message(
            topics.inbox(peer.post.me), sender.seal(TARGET.own.card, bytes(12), letters)
        )

    peer.post.online.update(NETWORK.witnesses)
    await peer.start()
    buying = asyncio.create_task(
        peer.client.request(Order("echo", b"hi", SENDER.identity.key.hex()), None)
    )
    await turns()
    for witness in NETWORK.witnesses:  # as if all had said that the node's token has not moved
        for call in peer.post.calls.values():
            call.answered(witness, Standing())
    await turns()
    assert any(isinstance(call.question, Request) for call in peer.post.calls.values())
    for step in script:
        say(SENDER, step)
        say(THIRD, step)
        peer.link.on_message(topics.presence(SENDER.identity.key, True), bytes(step))
        peer.link.on_message(topics.frauds + "00", bytes(step))
        await turns()
    await peer.stop()
    with suppress(ScripnetError):
        await buying


def one_input(data):
    try:
        script = decode(data, list[msgspec.Raw])[:STEPS]
    except Invalid:
        return
    db = sqlite3.connect(":memory:", isolation_level=None)
    wallet.create(db, Grant(NETWORK.charter, TARGET.own, (OWN,)))
    with closing(Database(db, "wallet")) as database:
        loop.run_until_complete(play(script, database))
    assert not errors, errors
    assert not asyncio.all_tasks(loop)


def mutate(data, most, seed):
    """Signatures stop nearly every changed byte, so also deal valid messages in a new order."""
    rng = Random(seed)
    try:
        script = [bytes(step) for step in decode(data, list[msgspec.Raw])[:STEPS]]
    except Invalid:
        script = []
    at = rng.randint(0, len(script))
    if at < len(script) and rng.random() < 0.6:
        script[at] = atheris.Mutate(script[at], len(script[at]))
    else:
        script[at : at + rng.randint(0, 1)] = [encode(rng.choice(BODIES + PUBLIC))]
    return encode([msgspec.Raw(step) for step in script])[:most]


if __name__ == "__main__":
    loop = asyncio.new_event_loop()
    logging.getLogger().addHandler(Errors())
    scripts = [[body] for body in BODIES + PUBLIC] + [PURCHASE]
    fuzz(one_input, map(encode, scripts), custom_mutator=mutate)
