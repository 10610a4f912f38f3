"""Both ends of a direct connection, on any bytes cut into any reads. No socket is opened.

The listener answers only the exact greeting of an open offer, and with just the frames asked for.
The buyer writes only its greeting, only after the banner, and takes no more than the offer's bytes.

Usage: python tests/fuzz/direct.py FOLDER [libFuzzer options]
"""

import asyncio
import itertools
import logging
from math import inf
from types import SimpleNamespace

from harness import BODIES, fuzz
from msgspec.structs import replace

from scripnet.node.carriers import direct
from scripnet.node.carriers.delivery import Delivery, Pickups, Sealed
from scripnet.node.carriers.direct import DirectListener
from scripnet.protocol import frames

BANNER = b"scripnet sealed frames 1\n"
OPEN, BY_ADDRESS, CLOSED = "a" * 32, "a" * 31 + "b", "a" * 31 + "c"
# Tiny, so that an input can hold several of the buyer's batches.
FRAMES = [bytes([index]) * 3 for index in range(2 * direct.READ_BATCH + 2)] + [b"z"]
LEAVES = [frames.leaf(frame) for frame in FRAMES]
OFFER = replace(BODIES[0].offer, content=frames.root(LEAVES))
UPLINK = SimpleNamespace(limit=inf, reserve=lambda size: 0.0)
errors = []


def greeting(label, first):
    return b"scripnet %s %08x\n" % (label.encode(), first)


ANSWERS = {greeting(OPEN, first): b"".join(FRAMES[first:]) for first in range(len(FRAMES))}


class Wire(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.written, self.closed = b"", False

    def write(self, data):
        self.written += data

    def abort(self):
        self.closed = True

    close = abort

    def is_closing(self):
        return self.closed

    def get_write_buffer_size(self):
        return 0

    def set_write_buffer_limits(self, high=None, low=None):
        pass


async def listen(data, reads):
    pickups, wire = Pickups(), Wire()
    for label in (OPEN, BY_ADDRESS, CLOSED):
        roads = label == BY_ADDRESS, label != BY_ADDRESS
        sealed = Sealed(b"", len(FRAMES), FRAMES.__getitem__, lambda: None, UPLINK, *roads)
        pickups.add(label, sealed)
    pickups.remove(CLOSED)
    listener, reader = DirectListener(pickups), asyncio.StreamReader()
    listener._open = None, None
    listener._accept(reader, asyncio.StreamWriter(wire, None, reader, loop))
    at = 0
    while at < len(data) and not wire.closed:
        reader.feed_data(data[at : (at := at + next(reads))])
        await asyncio.sleep(0)
    reader.feed_eof()
    for _ in range(12):
        await asyncio.sleep(0)
    assert wire.written == BANNER + ANSWERS.get(data[:51], b"")
    assert wire.closed and not listener._strangers and not listener._readers


async def dial(data, reads, first):
    stored, arrived, wire = [], [], Wire()
    delivery = Delivery(OFFER, LEAVES[:first], lambda it: stored.append(bytes(it)), arrived.append)
    delivery.lengths = [len(frame) for frame in FRAMES]
    receiver = direct._Receiver(bytes.fromhex(OPEN), delivery)
    receiver.connection_made(wire)
    at = 0
    while at < len(data):
        room = receiver.get_buffer(-1)
        assert len(room)  # asyncio takes an empty one for a fault
        part = data[at : at + min(len(room), next(reads))]
        room[: len(part)] = part
        receiver.buffer_updated(len(part))
        at += len(part)
    receiver.connection_lost(None)
    receiver.ended.result()
    greeted, due = data.startswith(BANNER), b"".join(FRAMES[first:])
    body = data[len(BANNER) :][: len(due)] if greeted else b""
    assert wire.written == (greeting(OPEN, first) if greeted else b"")
    assert b"".join(stored) == (body if len(body) == len(due) else body[: len(body) // 3 * 3])
    assert sum(arrived) == len(body)
    assert delivery.matches_offer == (body == due)


def one_input(data):
    """A byte for the frames that the buyer has, three for the sizes of reads, then the stream."""
    if len(data) < 4:
        return
    reads, stream = itertools.cycle([size + 1 for size in data[1:4]]), data[4:]
    loop.run_until_complete(listen(stream, reads))
    loop.run_until_complete(dial(stream, reads, data[0] % len(FRAMES)))
    assert not errors, errors
    assert not asyncio.all_tasks(loop)


if __name__ == "__main__":
    loop, handler = asyncio.new_event_loop(), logging.Handler(logging.WARNING)
    handler.emit = lambda record: errors.append(handler.format(record))
    logging.getLogger().addHandler(handler)
    streams = [greeting(label, 0) for label in (OPEN, BY_ADDRESS, CLOSED)]
    streams += [greeting(OPEN, first) for first in (9, len(FRAMES), 2**32 - 1)]
    streams += [BANNER + b"".join(FRAMES) + more for more in (b"", b"more")]
    # Coverage does not see into a regular expression, so start from a near miss at every place.
    good = greeting(OPEN, 0)
    streams += [good[:at] + b"A" + good[at + 1 :] for at in range(len(good))]
    heads = (b"\0\xff\xff\xff", b"\0\0\x04\x10")
    fuzz(one_input, [head + stream for head in heads for stream in streams])
