"""A buyer written from the protocol pages in docs/internals, sharing no code with scripnet.

Records are plain lists. It stores nothing and is no witness, so it is a check on the
specification and not a wallet. Where a node would drop or report a bad record, it raises.
"""

import hashlib
import hmac
import json
import os
import queue
import struct
import time
from base64 import b64decode
from io import BytesIO
from itertools import count
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from paho.mqtt.client import CallbackAPIVersion, MQTTv311
from paho.mqtt.client import Client as Mqtt

FRAME = 98_304
P = 2**256 - 189
PATIENCE = 30

# For each type: the first byte and the bound of its short form, then (first byte, width) pairs.
FORMS = {
    int: (0x00, 128, [(0xCC, 1), (0xCD, 2), (0xCE, 4), (0xCF, 8)]),
    str: (0xA0, 32, [(0xD9, 1), (0xDA, 2), (0xDB, 4)]),
    bytes: (0x00, 0, [(0xC4, 1), (0xC5, 2), (0xC6, 4)]),
    list: (0x90, 16, [(0xDC, 2), (0xDD, 4)]),
}
CONSTANTS = {0xC0: None, 0xC2: False, 0xC3: True}


class Broken(Exception):
    """A record is not as the specification says."""


class Refused(Exception):
    pass


def require(holds, what):
    if not holds:
        raise Broken(what)


def encode(x):
    if x is None or isinstance(x, bool):
        return bytes(first for first, value in CONSTANTS.items() if value is x)
    if isinstance(x, float):
        return b"\xcb" + struct.pack(">d", x)
    if isinstance(x, int):
        n, body = x, b""
    elif isinstance(x, list):
        n, body = len(x), b"".join(map(encode, x))
    else:
        body = x.encode() if isinstance(x, str) else x
        n = len(body)
    short, bound, wide = FORMS[type(x)]
    if n < bound:
        return bytes([short + n]) + body
    first, width = next(form for form in wide if n < 256 ** form[1])
    return bytes([first]) + n.to_bytes(width) + body


def decode(data):
    """Stricter than a reader may be: it holds the writer to the canonical encoding."""
    value = _read(BytesIO(data))
    require(encode(value) == data, "canonical encoding")
    return value


def _read(stream):
    first = stream.read(1)[0]
    if first in CONSTANTS:
        return CONSTANTS[first]
    if first == 0xCB:
        return struct.unpack(">d", stream.read(8))[0]
    for kind, (short, bound, wide) in FORMS.items():
        if short <= first < short + bound:
            n = first - short
        elif first in dict(wide):
            n = int.from_bytes(stream.read(dict(wide)[first]))
        else:
            continue
        if kind is int:
            return n
        if kind is list:
            return [_read(stream) for _ in range(n)]
        return stream.read(n).decode() if kind is str else stream.read(n)
    raise Broken(f"type byte {first:02x}")


def sha(*parts):
    return hashlib.sha256(b"".join(parts)).digest()


def statement(domain, network, *fields):
    return encode(["scripnet", 1, domain, network, *fields])


# The curve of RFC 8032, section 5.1. A point is (X, Y, Z, T), with x = X/Z, y = Y/Z and xy = T/Z.
FIELD = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
D = -121665 * pow(121666, -1, FIELD) % FIELD
NEUTRAL = (0, 1, 1, 0)


def add(p, q):
    a, b = (p[1] - p[0]) * (q[1] - q[0]), (p[1] + p[0]) * (q[1] + q[0])
    c, d = 2 * D * p[3] * q[3] % FIELD, 2 * p[2] * q[2]
    e, f, g, h = b - a, d - c, d + c, b + a
    return e * f % FIELD, g * h % FIELD, f * g % FIELD, e * h % FIELD


def times(n, p):
    total = NEUTRAL
    while n:
        total, p, n = add(total, p) if n & 1 else total, add(p, p), n >> 1
    return total


def packed(p):
    x, y = (each * pow(p[2], -1, FIELD) % FIELD for each in p[:2])
    return (y | (x & 1) << 255).to_bytes(32, "little")


def point(data):
    """None unless `data` is the one encoding of a point."""
    odd, y = divmod(int.from_bytes(data, "little"), 2**255)
    square = (y * y - 1) * pow(D * y * y + 1, -1, FIELD) % FIELD
    x = pow(square, (FIELD + 3) // 8, FIELD)
    if x * x % FIELD != square:
        x = x * pow(2, (FIELD - 1) // 4, FIELD) % FIELD
    if y >= FIELD or x * x % FIELD != square or (odd and not x):
        return None
    x = x if x & 1 == odd else FIELD - x
    return x, y, 1, x * y % FIELD


BASE = point(bytes([0x58] + [0x66] * 31))


def challenge(r, key, message):
    return int.from_bytes(hashlib.sha512(r + key + message).digest(), "little") % ORDER


def is_signed(key, message, signature):
    if (len(key), len(signature)) != (32, 64):
        return False
    a, r, s = point(key), point(signature[:32]), int.from_bytes(signature[32:], "little")
    if s >= ORDER or not (a and r) or packed(NEUTRAL) in (packed(times(8, p)) for p in (a, r)):
        return False
    k = challenge(signature[:32], key, message)
    return packed(times(s, BASE)) == packed(add(r, times(k, a)))


def verify(key, domain, network, record):
    *fields, signature = record
    if not is_signed(key, statement(domain, network, *fields), signature):
        raise InvalidSignature


def merkle_root(frames):
    level = [sha(frame) for frame in frames]
    while len(level) > 1:
        level = [sha(*level[i : i + 2]) for i in range(0, len(level), 2)]
    return level[0]


def crypt(secret, index, data):
    counter = modes.CTR(index.to_bytes(8) + bytes(8))
    return Cipher(algorithms.AES(sha(b"scripnet result", secret)), counter).encryptor().update(data)


def interpolate(shares):
    total = 0
    for seat, share in shares.items():
        term = int.from_bytes(share)
        for other in shares.keys() - {seat}:
            term = term * (other + 1) * pow(other - seat, -1, P) % P
        total += term
    return (total % P).to_bytes(32)


def read_document(path, kind):
    document = json.loads(Path(path).read_bytes())
    require((document["scripnet"], document["format"]) == (kind, 1), "kind and format")
    return document


def card_from_json(card):
    return [card[0], b64decode(card[1]), b64decode(card[2])]


def token_from_json(token):
    (serial, hop, *rest), votes = token
    return [[serial, hop, *map(b64decode, rest)], [[s, b64decode(v)] for s, v in votes]]


class Network:
    def __init__(self, charter):
        designer, *economy, threshold, witnesses, committee, bytes_per_token, signature = charter
        self.designer, self.n = b64decode(designer), committee
        self.witnesses = [card_from_json(card) for card in witnesses]
        floats = [None if x is None else float(x) for x in economy]
        fields = [self.designer, *floats, threshold, self.witnesses, committee, bytes_per_token]
        verify(self.designer, "charter", b"", [*fields, b64decode(signature)])
        keys = {card[1] for card in self.witnesses}
        require(len(keys) == len(witnesses) >= committee >= 1, "enough distinct witnesses")
        self.id = sha(statement("charter", b"", *fields))
        self.f = (committee - 1) // 3
        self.quorum = (committee + self.f) // 2 + 1

    def committee(self, serial):
        seats, draws = [], count()
        while len(seats) < self.n:
            drawn = sha(statement("committee", self.id, serial), next(draws).to_bytes(4))
            key = self.witnesses[int.from_bytes(drawn[:8]) % len(self.witnesses)][1]
            if key not in seats:
                seats.append(key)
        return seats

    def check_token(self, token):
        transfer, votes = token
        serial, hop, payer, _, offer, _ = transfer
        verify(payer, "transfer", self.id, transfer)
        if hop == 0:
            require((votes, payer, offer) == ([], self.designer, bytes(32)), "a minted token")
            return
        seats = self.committee(serial)
        require(len(votes) == len(dict(votes)) == self.quorum, "exactly a quorum")
        for seat, signature in votes:
            verify(seats[seat], "vote", self.id, [transfer, signature])


class Client:
    def __init__(self, home):
        seed = b64decode(read_document(Path(home, "key"), "key")["seed"])
        sign, seal = (hmac.digest(seed, b"scripnet " + x, "sha256") for x in (b"sign", b"seal"))
        self._signer = Ed25519PrivateKey.from_private_bytes(sign)
        self._sealer = X25519PrivateKey.from_private_bytes(seal)
        self.key = self._signer.public_key().public_bytes_raw()

        document = read_document(Path(home, "pass"), "pass")
        self.network = network = Network(document["charter"])
        self._seals = {key: seal for _, key, seal in network.witnesses}
        card, signature = document["member"]
        self._pass = [card_from_json(card), b64decode(signature)]
        require(self._admit(self._pass) == self.key, "the pass is for this key")
        require(self._seals[self.key] == self._sealer.public_key().public_bytes_raw(), "our seal")
        self.issued = [token_from_json(token) for token in document["tokens"]]
        for token in self.issued:
            network.check_token(token)

        self._topics = f"scripnet/{network.id.hex()}/"
        self._inbox, self._presences = queue.Queue(), queue.Queue()
        self._mqtt = Mqtt(CallbackAPIVersion.VERSION2, protocol=MQTTv311, clean_session=True)
        self._arguments = {}  # by server and the ref of an open request

    def connect(self, host, port):
        subscribed = queue.Queue()
        self._mqtt.on_subscribe = lambda *_: subscribed.put(True)
        self._mqtt.connect(host, port)
        self._mqtt.loop_start()
        self._subscribe(f"inbox/{self.key.hex()}", self._inbox)
        subscribed.get(timeout=PATIENCE)

    def close(self):
        self._mqtt.disconnect()
        self._mqtt.loop_stop()

    def find(self, name, service):
        """The key of a member whose presence says that it sells the service."""
        self._subscribe("presence/+/+", self._presences)
        while True:
            member, online, services, _ = presence = decode(self._presences.get(timeout=PATIENCE))
            key = self._admit(member)
            verify(key, "presence", self.network.id, presence)
            if online and member[0][0] == name and service in services:
                return key

    def recover(self):
        """This member's tokens, as the witnesses know them."""
        known = list(self.issued)
        for witness in self._others(card[1] for card in self.network.witnesses):
            start = 0
            while start is not None:
                _, (_, entries, start) = next(self._ask([witness], ["survey", start], "findings"))
                for token, voted, _, _ in entries:
                    self.network.check_token(token)
                    known.append(token)
                    if voted and self.key in voted[2:4] and voted not in [t[0] for t in known]:
                        known.append(self._certify(token, voted))
        latest = {token[0][0]: token for token in sorted(known, key=lambda token: token[0][1])}
        return [token for token in latest.values() if token[0][3] == self.key]

    def buy(self, server, service, argument, token, escrow=False):
        """The result and the paid token. With `escrow` it acts as if the server fell silent."""
        seats = self.network.committee(token[0][0])
        for _, standing in self._ask(self._others(seats), ["check", token], "standing"):
            if standing != ["standing", None, None]:
                self.network.check_token(standing[1])
                raise Refused("the token has moved")
        offer, frames = self._shop(server, service, argument, token)
        transfer = [token[0][0], token[0][1] + 1, self.key, server, sha(encode(offer))]
        transfer.append(self._signer.sign(statement("transfer", self.network.id, *transfer)))
        paid = self._certify(token, transfer)
        payment = ["payment", paid, offer]
        if escrow:
            secret = self._rebuild(payment, server, seats)
        else:
            _, (_, secret) = next(self._ask([server], payment, "secret"))
        require(sha(b"scripnet lock", secret) == offer[9], "the secret matches the lock")
        return b"".join(crypt(secret, i, frame) for i, frame in enumerate(frames)), paid

    def _shop(self, server, service, argument, token):
        ref, ticket, digest = os.urandom(12), b"", sha(argument)
        if server not in self._seals:
            _, (_, ticket) = next(self._ask([server], None, "here", ref=ref))
        self._arguments = {(server, ref): argument}
        inline = argument if len(argument) <= FRAME else b""
        while True:
            request = ["request", ticket, token, service, len(argument), digest, inline]
            _, answer = next(self._ask([server], request, "here", "offered", "refusal", ref=ref))
            if answer[0] == "refusal":
                raise Refused(answer[1])
            if answer[0] == "offered":
                break
            ticket = answer[1]

        _, offer, first = answer
        member, client, serial, hop, asked, _, size, checked, content, _, _, _ = offer
        require(self._admit(member) == server, "the server's pass")
        verify(server, "offer", self.network.id, offer)
        require([client, serial, hop - 1] == [self.key, *token[0][:2]], "the offer's token")
        require(asked == sha(statement("request", self.network.id, service, digest)), "its request")
        require(checked is False, "only files are checked")
        lengths = [min(FRAME, size - start) for start in range(0, size or 1, FRAME)]
        frames = [first]
        if len(lengths) > 1:
            require(first == b"", "no frame beside the offer")
            frames = [self._pull(server, ref, index) for index in range(len(lengths))]
        require([len(frame) for frame in frames] == lengths, "the frames' lengths")
        require(merkle_root(frames) == content, "the frames' root")
        return offer, frames

    def _pull(self, server, request, index):
        _, (_, given, data) = next(self._ask([server], ["pull", request, [index]], "frame"))
        require(given == index, "the frame asked for")
        return data

    def _certify(self, token, transfer):
        serial, hop, _, owner, _, _ = token[0]
        require(transfer[:3] == [serial, hop + 1, owner], "the transfer follows the token")
        seats = self.network.committee(serial)
        answers = self._ask(self._others(seats), ["ask", token, transfer], "voted")
        votes = [next(answers) for _ in range(self.network.quorum)]
        paid = [transfer, sorted([seats.index(voter), voted[1]] for voter, voted in votes)]
        self.network.check_token(paid)
        return paid

    def _rebuild(self, payment, server, seats):
        answers = self._ask([w for w in self._others(seats) if w != server], payment, "released")
        shares = {}
        while len(shares) < self.network.quorum - self.network.f:
            witness, (_, share) = next(answers)
            seat = seats.index(witness)
            dealt = payment[2][10][seat][1]
            require(sha(b"scripnet share", bytes([seat]), share) == dealt, "a dealt share")
            shares[seat] = share
        return interpolate(shares)

    def _ask(self, members, question, *tags, ref=None):
        """Yields each member's first answer with one of the tags. No question means a knock."""
        ref, waiting, pause = ref or os.urandom(12), set(members), 1
        repeat = time.monotonic()
        deadline = repeat + PATIENCE
        while waiting:
            if (now := time.monotonic()) > deadline:
                raise TimeoutError(f"no {' or '.join(tags)}")
            if now >= repeat:
                for member in waiting:
                    self._send(member, ref, question)
                repeat, pause = now + pause, min(2 * pause, 8)
            try:
                sender, letters = self._open(self._inbox.get(timeout=repeat - now))
            except queue.Empty:
                continue
            for its_ref, body in letters:
                if its_ref == ref and sender in waiting and body[0] in tags:
                    waiting.remove(sender)
                    yield sender, body
                elif body[0] == "pull" and (argument := self._arguments.get((sender, body[1]))):
                    for i in body[2]:
                        self._send(sender, its_ref, ["frame", i, argument[i * FRAME :][:FRAME]])

    def _send(self, member, ref, body):
        nonce, box = ref, b""
        if body is not None:
            nonce = os.urandom(12)
            box = self._pair(member).encrypt(nonce, encode([[ref, body]]), b"post" + self.key)
        envelope = encode([1, self._pass, nonce, box])
        self._mqtt.publish(f"{self._topics}inbox/{member.hex()}", envelope)

    def _open(self, payload):
        version, member, nonce, box = decode(payload)
        require(version == 1, "the envelope's version")
        sender = self._admit(member)
        if not box:
            return sender, [[nonce, ["hello"]]]
        return sender, decode(self._pair(sender).decrypt(nonce, box, b"post" + sender))

    def _pair(self, member):
        shared = self._sealer.exchange(X25519PublicKey.from_public_bytes(self._seals[member]))
        info = statement("pair", self.network.id, *sorted([self.key, member]))
        return AESGCM(HKDF(SHA256(), 32, None, info).derive(shared))

    def _admit(self, member):
        verify(self.network.designer, "pass", self.network.id, member)
        _, key, seal = member[0]
        self._seals[key] = seal
        return key

    def _others(self, members):
        return [member for member in members if member != self.key]

    def _subscribe(self, topic, into):
        self._mqtt.message_callback_add(self._topics + topic, lambda _, __, m: into.put(m.payload))
        self._mqtt.subscribe(self._topics + topic)
