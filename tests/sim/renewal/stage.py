"""Puts the product on the simulated broker and on seeded randomness, and lets the oracle listen.

Nothing here changes what the product decides.
"""

import functools
import itertools
import logging
import os
import random
import secrets
import sys
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import filelock
from nacl import bindings as sodium

from scripnet.cli import terminal
from scripnet.designer import folder
from scripnet.node import tasks
from scripnet.node.membership import join, publish
from scripnet.node.storage.database import CommitThread
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import Wallet
from scripnet.node.transport.link import MqttLink
from scripnet.protocol import escrow, keys
from scripnet.protocol.encoding import sha256
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.keys import Identity
from sim import adapter
from sim.renewal.broker import Connection

LOADED = (
    join,
    publish,
)  # `renew` imports these late, and would then keep the stand-ins
REMEMBERED = 50_000


def _remembering_sodium():
    """Real Ed25519, but no work is done twice. Seeds share their keys, so this spans them."""
    made = set()

    @functools.lru_cache(REMEMBERED)
    def sign(message, secret):
        if len(made) > REMEMBERED:
            made.clear()
        signed = sodium.crypto_sign(message, secret)
        made.add((signed, secret[32:]))
        return signed

    @functools.lru_cache(REMEMBERED)
    def verify(signed, key):
        if (signed, key) not in made:
            sodium.crypto_sign_open(signed, key)

    quick = SimpleNamespace(**vars(sodium))
    quick.crypto_sign, quick.crypto_sign_open = sign, verify
    quick.crypto_sign_seed_keypair = functools.cache(sodium.crypto_sign_seed_keypair)
    return quick


SODIUM = _remembering_sodium()
_agreed, _identities = {}, {}


def _agree(identity, seal, agree=Identity.agree):
    if (identity.key, seal) not in _agreed:
        _agreed[identity.key, seal] = agree(identity, seal)
    return _agreed[identity.key, seal]


def _derive_keys(identity, seed, derive=Identity.__init__):
    if seed not in _identities:
        derive(identity, seed)
        _identities[seed] = dict(vars(identity))
    vars(identity).update(_identities[seed])


class _NoLock(nullcontext):
    """No two programs here use one folder at once, and real locks are slow."""

    def __init__(self, *_, **__):
        super().__init__()

    def acquire(self, *_, **__):
        pass

    release = acquire


def _keep_the_lock(db, home):
    """Else SQLite makes several system calls for each row that is read."""
    db.execute("PRAGMA locking_mode = EXCLUSIVE")


def _then(function, listener):
    def call(*args, **keywords):
        result = function(*args, **keywords)
        listener(result, *args)
        return result

    return call


@functools.cache
def _holders(thing, name):
    """The product's modules that have imported this by name."""
    modules = [it for called, it in sys.modules.items() if called.startswith("scripnet.")]
    return [module for module in modules if vars(module).get(name) is thing]


@contextmanager
def staged(world):
    truth, numbers, log = world.truth, itertools.count(), logging.getLogger("scripnet")

    def seeded():
        return random.Random(world.random.getrandbits(64))

    changes = [
        (keys, "sodium", SODIUM),
        (Identity, "__init__", _derive_keys),
        (Identity, "agree", _agree),
        (Identity, "sign", _then(Identity.sign, truth.note_record)),
        (Identity, "signature", _then(Identity.signature, truth.note_statement)),
        (Keyring, "unseal", _then(Keyring.unseal, truth.note_letters)),
        (Wallet, "accept", _then(Wallet.accept, truth.note_holding)),
        (escrow, "deal", functools.partial(world.deal, escrow.deal)),
        (CommitThread, "is_needed", lambda _: False),  # a thread would not replay
        (secrets, "token_bytes", lambda size: sha256(next(numbers).to_bytes(8))[:size]),
        (filelock, "FileLock", _NoLock),
        (Home, "_examine", lambda *_: None),  # slow, and no disk here is damaged
        (Home, "_connect", _then(Home._connect, _keep_the_lock)),
        (os, "fsync", lambda _: None),
        (folder, "sync", world.designer.on_sync),
        (folder, "sync_tree", world.designer.on_sync),
        (tasks, "run", world.designer.carry_out),
        (random, "SystemRandom", seeded),
    ]
    for thing, name, stand_in in [
        (MqttLink, "MqttLink", lambda *_, **__: Connection(world.broker)),
        (random.SystemRandom, "SystemRandom", seeded),
        (terminal.log_warnings, "log_warnings", lambda: None),
    ]:
        changes += [(module, name, stand_in) for module in _holders(thing, name)]
    with ExitStack() as stack:
        for owner, name, stand_in in changes:
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        stack.enter_context(adapter.polling())
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.ERROR)
        yield
