"""A liar's tricks with the pieces of files. Each needs a quiet network, so they open a seed."""

import asyncio
import os
from contextlib import suppress

from msgspec.structs import replace

from scripnet.protocol import files, frames
from scripnet.protocol import messages as m
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer
from sim import adapter

CHANGES = ("rewritten", "backdated", "truncated", "replaced", "unshared")
PATIENCE = 120.0


async def play(world):
    """Raises if an honest member cannot finish its part. The oracle judges the rest."""
    liars = [it for it in world.liars.values() if it.key in world.network.witnesses]
    kinds = {liar: liar.forger.kinds for liar in world.liars.values()}
    for liar in kinds:
        liar.forger.kinds = []  # any other lie would give it away first
    for trick in (keep_an_offer_open, withhold_a_key):
        if liars and world.plan["pieces"] in (True, trick.__name__):
            await asyncio.sleep(1)
            async with asyncio.timeout(2 * PATIENCE):
                await trick(world, world.piece_random, world.piece_random.choice(liars))
            world.oracle.raise_faults()
    for liar, its in kinds.items():
        liar.forger.kinds = its


def _file_of_one_piece(world, name):
    """Its path and its id."""
    content = world.piece_random.randbytes(world.network.charter.bytes_per_token)
    (folder := world.folder / name).mkdir()
    (path := folder / name).write_bytes(content)
    hashes = [sha256(content[at : at + FRAME]) for at in range(0, len(content), FRAME)]
    return path, files.content_id(len(content), [files.piece_digest(hashes)])


def _share(member, path):
    return member.begin(member.files.share(path.parent, lambda _: None))


async def keep_an_offer_open(world, random, liar):
    """Take an unpaid offer's frames again each time that the sharer's file changes."""
    sharer, post = random.choice(world.honest), liar.peer.post
    path, content = _file_of_one_piece(world, "prices")
    await _share(sharer, path)
    with post.call(m.Hello(), [sharer.key]) as call:
        ticket = (await call.answer())[1].ticket
    argument, token = files.piece_argument(content, 0), next(iter(liar.peer.wallet.tokens.values()))
    request = m.Request(ticket, token, files.SERVICE, len(argument), sha256(argument), argument)
    with post.call(request, [sharer.key]) as call:
        while not isinstance(offered := (await call.answer())[1], m.Offered):
            pass
        # A piece of one frame comes inside its offer, and cannot be taken again.
        if not offered.frame:
            await _take_frames(world, liar, call.ref, offered.offer)
            for change in random.sample(CHANGES, 2):
                _change(path, change, random, sharer)
                world.oracle.seen[f"file {change}"] += 1
                await asyncio.sleep(random.choice([0, 3]))
                await _take_frames(world, liar, call.ref, offered.offer)
        post.send(sharer.key, call.ref, m.Withdraw())
    sharer.files.unshare(path.parent)


def _change(path, change, random, sharer):
    before = path.stat()
    if change == "truncated":
        os.truncate(path, before.st_size // 2)
        return
    if change == "replaced":
        path.unlink()
    if change == "unshared":
        sharer.files.unshare(path.parent)
    path.write_bytes(random.randbytes(before.st_size))
    if change == "backdated":
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


async def _take_frames(world, liar, ref, offer):
    taken, lengths = [], frames.lengths(offer.size, offer.checked)
    with suppress(Invalid, TimeoutError):
        async with asyncio.timeout(5):
            await adapter.streams(liar.peer).pull(offer.server.key, ref, lengths, taken.append)
    for index, frame in enumerate(taken):
        world.oracle.frame_reached_a_liar(offer, index, bytes(frame))


async def withhold_a_key(world, random, liar):
    """Sell a piece and keep quiet while a witness is away.

    The liar spoils as many shares as it can without a proof, so the key needs that witness.
    """
    network, post = world.network, liar.peer.post
    away = random.choice([it for it in world.honest if it.key in network.witnesses])
    buyer, rival = random.sample([it for it in world.honest if it is not away], 2)
    await rival.buy(buyer, PATIENCE)  # so that the buyer could pay twice
    path, content = _file_of_one_piece(world, "anthem")

    def spoil(offer):
        if not isinstance(offer, Offer):
            return offer
        committee, shares = network.committee(offer.serial), list(offer.shares)
        seats = [n for n, key in enumerate(committee) if key not in (away.key, *world.liars)]
        for seat in seats[: network.faulty]:
            shares[seat] = replace(shares[seat], box=bytes(48))
        return replace(offer, shares=tuple(shares))

    paid, honest = asyncio.Event(), adapter.handlers(liar.peer)[m.Payment]

    def keep_quiet(*letter):
        honest(*letter)
        paid.set()

    prepare, liar.forger.prepare = liar.forger.prepare, spoil
    post.handle(m.Payment, keep_quiet)
    await _share(liar, path)
    away.crash()
    await asyncio.sleep(1)
    into = world.folder / buyer.name / "anthems"
    download = buyer.begin(buyer.files.fetch(content.hex(), into, lambda _: None, PATIENCE))
    await paid.wait()
    await _share(rival, path)
    if not (await asyncio.wait([download], timeout=random.uniform(5, 40)))[0]:
        world.oracle.seen["key withheld"] += 1
    await away.start()
    if (await download).read_bytes() != path.read_bytes():
        world.oracle.fail("files", "a download has the wrong bytes")
    liar.forger.prepare = prepare
    post.handle(m.Payment, honest)
    for member in (liar, rival):
        member.files.unshare(path.parent)
