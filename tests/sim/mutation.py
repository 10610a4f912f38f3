"""Changes to a record, guided only by its structure. Nothing here knows what a field means."""

from collections import deque
from typing import get_args

from msgspec.structs import replace

from scripnet.protocol.encoding import Record, Signed, signed_bytes
from scripnet.protocol.keys import verifies
from scripnet.protocol.messages import Body, Message

BARE = [kind() for kind in get_args(Body) if not kind.__struct_fields__]
VARIANTS = 8  # of one field, in a flood


def children(value):
    """Pairs of a step (a field's name or an index) and what lies there."""
    if isinstance(value, Record):
        return [(name, getattr(value, name)) for name in value.__struct_fields__]
    return list(enumerate(value)) if isinstance(value, tuple) else []


def walk(value, path=()):
    yield path, value
    for step, child in children(value):
        yield from walk(child, (*path, step))


class Mutator:
    def __init__(self, network, identity, random, members):
        self.network, self.identity, self.random = network, identity, random
        self.members = members  # their keys
        self.seen = deque(maxlen=200)  # the source of stale and foreign values

    def change(self, value, choices):
        """Change one place. Equal `choices` make the same kind of change at the same place."""
        # Random descent would seldom reach a record within a record, and forge just that.
        inner = [(path, it) for path, it in walk(value) if path and isinstance(it, Signed)]
        if choices.random() < 0.2 and inner:
            path, record = choices.choice(inner)
            return self.put(value, path, self.identity.sign(self.network.id, record))
        path, here = (), value
        while (below := children(here)) and choices.random() < (0.8 if path else 0.9):
            step, here = choices.choice(below)
            path += (step,)
        return self.put(value, path, self.other(here, path, choices))

    def put(self, value, path, new):
        """Each signed record on the way is signed again, so that the lie holds together."""
        if not path:
            return new
        step, *rest = path
        if isinstance(value, tuple):
            return (*value[:step], self.put(value[step], rest, new), *value[step + 1 :])
        value = replace(value, **{step: self.put(getattr(value, step), rest, new)})
        if isinstance(value, Signed) and step != value.__struct_fields__[-1]:
            return self.identity.sign(self.network.id, value)
        return value

    def other(self, value, path, choices):
        match value:
            case bool():
                return not value
            case int():
                return choices.choice([0, value - 1, value + 1, 2 * value, 255, 2**32, 2**62])
            case bytes() | bytearray() | memoryview():
                return self._other_bytes(bytes(value), path, choices)
            case str():
                stale = self._recall(value, path)
                return choices.choice(["", value[:-1], value * 2, "../" + value, "\0", stale])
            case tuple():
                stale = self._recall(value, path)
                repeated = value[:1] * len(value)
                return choices.choice(
                    [(), value[1:], value[:-1], value[::-1], value * 2, repeated, stale]
                )
            case Message():
                heard = [body for body in self.seen if isinstance(body, Message)]
                stale = self._recall(value, path)
                return choices.choice([*BARE, stale, stale, self.random.choice(heard or BARE)])
        stale = self._recall(value, path)
        return None if path and choices.random() < 0.2 else stale

    def variants(self, value, to):
        """Many copies that differ in one field: if it can, in each of a record that we signed."""
        places = list(walk(value))
        if ours := [(path, it) for path, it in places if self._is_ours(it)]:
            path, record = self.random.choice(ours)
            fields = [((*path, step), child) for step, child in children(record)[:-1]]
            # A record about someone else would be dropped unread.
            for at, child in fields:
                if child in self.members and child != self.identity.key:
                    value = self.put(value, at, to)
        else:
            fields = [self.random.choice(places)]
        return [
            self.put(value, path, self._fresh(old, path, number))
            for number in range(VARIANTS)
            for path, old in fields
        ]

    def swell(self, value, to):
        """Fill one of the record's lists with variants of its items. None if it has no list."""
        lists = [(path, it) for path, it in walk(value) if isinstance(it, tuple) and it]
        if not lists:
            return None
        path, items = min(lists, key=lambda found: len(found[0]) + 2 * self.random.random())
        ours = [it for it in items if any(self._is_ours(part) for _, part in walk(it))]
        chosen = self.random.sample(ours or items, min(2, len(ours or items)))
        more = [new for item in chosen for new in self.variants(item, to)]
        return self.put(value, path, (*more, *items))

    def _fresh(self, value, path, number):
        if isinstance(value, bytes):
            return self.random.randbytes(len(value))
        if isinstance(value, str):
            return f"{number}/{value}"
        return value + number if type(value) is int else self.other(value, path, self.random)

    def _other_bytes(self, value, path, choices):
        size = len(value)
        return choices.choice(
            [
                lambda: b"",
                lambda: value[:-1],
                lambda: value[: size // 2],
                lambda: value + b"\0",
                lambda: bytes(size),
                lambda: b"\xff" * size,
                lambda: self.random.randbytes(size),
                lambda: self._recall(value, path),
                lambda: self._recall(value, ()),
            ]
        )()

    def _recall(self, value, path):
        """What was seen in a field of the same name, or else any value of the same shape."""
        sample = self.random.sample(list(self.seen), min(8, len(self.seen)))
        found = [(at, it) for record in sample for at, it in walk(record) if it != value]
        named = [it for at, it in found if path and at[-1:] == path[-1:] and type(at[-1]) is str]
        alike = [
            it
            for _, it in found
            if type(it) is type(value) and (not isinstance(it, bytes) or len(it) == len(value))
        ]
        return self.random.choice(named or alike or [value])

    def _is_ours(self, record):
        return isinstance(record, Signed) and verifies(
            self.identity.key, signed_bytes(self.network.id, record), record.signature
        )
