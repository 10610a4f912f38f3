"""What every carrier needs: the seller's parcels and address, and the buyer's check of frames."""

import asyncio
import ipaddress
import re
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from scripnet.node.errors import NotFound
from scripnet.node.messaging.pacing import Uplink
from scripnet.node.transport.address import Broker
from scripnet.protocol import frames, limits
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.offers import Offer

_ENDPOINT = re.compile(
    r"(?:\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]{1,44})\]|([A-Za-z0-9._-]{0,253}))(?::([0-9]{1,5}))?"
)


class Delivery:
    def __init__(
        self,
        offer: Offer,
        leaves: list[bytes],
        store: Callable[[bytes | memoryview], None],
        arrived: Callable[[int], None],
    ) -> None:
        """`leaves` are the hashes of the frames that an earlier attempt stored."""
        self.offer = offer
        self.lengths = frames.lengths(offer.size, offer.checked)
        self.arrived = arrived  # carriers call it as bytes arrive, even within a frame
        self._leaves, self._store = leaves, store
        self.direct = 0  # bytes of the result that a direct connection has brought

    @property
    def next(self) -> int:
        """The index of the first frame that is lacking."""
        return len(self._leaves)

    @property
    def stored(self) -> int:
        """The bytes of the result that are in whole frames so far."""
        return min(self.offer.size, self.next * limits.FRAME)

    @property
    def is_whole(self) -> bool:
        return self.next == len(self.lengths)

    @property
    def matches_offer(self) -> bool:
        return self.is_whole and frames.root(self._leaves) == self.offer.content

    def take(self, sealed: bytes | memoryview, count: int = 1) -> None:
        """Store the next `count` frames. A carrier may overwrite a memoryview once this returns."""
        lengths = self.lengths[self.next : self.next + count]
        if len(sealed) != sum(lengths):
            raise Invalid("a frame has the wrong size")
        left = memoryview(sealed)
        for length in lengths:
            self._leaves.append(frames.leaf(left[:length]))
            left = left[length:]
        self._store(sealed)


@dataclass(eq=False)
class Sealed:
    """The frames of one open offer."""

    client: bytes
    count: int
    frame: Callable[[int], bytes]
    moved: Callable[[], None]  # called when a frame is read that is further on than any before
    uplink: Uplink
    by_address: bool  # whether the buyer was told `Node.address`
    by_listener: bool
    sent: int = 0  # frames that the listener has begun to send
    hang_up: Callable[[], None] = lambda: None  # ends the connection that carries it
    _furthest: int = -1
    _whole: bytes | None = None
    _joining: asyncio.Lock = field(default_factory=asyncio.Lock)

    def read(self, index: int) -> bytes:
        if index > self._furthest:
            self._furthest = index
            self.moved()
        return self.frame(index)

    async def whole(self) -> bytes:
        """All the frames, joined. They are cached, so asking again costs the seller nothing."""
        async with self._joining:
            if self._whole is None:
                parts = []
                for index in range(self.count):
                    parts.append(self.read(index))
                    await asyncio.sleep(0)  # votes must not wait on a large result
                self._whole = b"".join(parts)
            return self._whole


async def _unchanged() -> None:
    pass


class Pickups:
    def __init__(self) -> None:
        self.address: str | None = None
        self.endpoint: tuple[str, int] | None = None  # what buyers dial, while the node listens
        # Brings `endpoint` up to date, since the machine's address may change.
        self.refresh: Callable[[], Awaitable[None]] = _unchanged
        self._open: dict[str, Sealed] = {}

    def add(self, label: str, sealed: Sealed) -> None:
        self._open[label] = sealed

    def remove(self, label: str) -> None:
        if sealed := self._open.pop(label, None):
            sealed.moved = lambda: None
            sealed.hang_up()

    def get(self, label: str) -> Sealed | None:
        return self._open.get(label)

    async def parcel(self, label: str) -> bytes:
        sealed = self.get(label) if isinstance(label, str) else None
        if sealed is None or not sealed.by_address:
            raise NotFound(f"no open offer has the label {label!r:.80}")
        return await sealed.whole()


def is_address(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text) <= limits.ADDRESS and text.isprintable()


def require_address(address: object) -> None:
    if address is not None and not is_address(address):
        raise BadInput(f"an address is None, or 1 to {limits.ADDRESS} printable characters")


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    advertised_host: str | None = None
    advertised_port: int | None = None

    @classmethod
    def parse(cls, listen: str | None, advertise: str | None = None) -> "Endpoint | None":
        if listen is None:
            if advertise is not None:
                raise BadInput("there is nothing to advertise unless the node also listens")
            return None
        host, port = _split(listen)
        if host is None or port is None:
            raise BadInput(f"listen on HOST:PORT, such as 0.0.0.0:7000, not {listen!r:.80}")
        if advertise is None:
            return cls(host or "0.0.0.0", port)
        told, told_port = _split(advertise)
        if not told or told_port == 0 or _is_wildcard(told):
            raise BadInput(
                f"advertise a HOST or HOST:PORT that can be dialed, not {advertise!r:.80}"
            )
        return cls(host or "0.0.0.0", port, told, told_port)

    def bind(self) -> socket.socket:
        """Open the listening socket. This blocks while a host name is looked up."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        both = self.host == "::" and socket.has_dualstack_ipv6()
        try:
            return socket.create_server((self.host, self.port), family=family, dualstack_ipv6=both)
        except (OSError, ValueError, TypeError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
            raise ScripnetError(
                f"cannot listen on port {self.port} of {self.host}: {cause}. "
                "Choose another address, or port 0 for any free one"
            ) from None

    def follows_route(self, bound: tuple[str, int]) -> bool:
        """Whether buyers are told the address that this machine has on its way to the broker."""
        return _is_wildcard(self.advertised_host or bound[0])

    def to_dial(self, bound: tuple[str, int], broker: Broker, last: str = "") -> tuple[str, int]:
        """The host and port that buyers should dial. An empty host stands for the broker's.

        The `last` host is kept if no route is found. This blocks while a host name is looked up.
        """
        host = self.advertised_host or bound[0]
        if self.follows_route(bound):
            family = socket.AF_UNSPEC if ":" in host else socket.AF_INET
            try:
                host = _own_address_towards(broker, family)
            except OSError:
                host = last
        return host, self.advertised_port or bound[1]


def _own_address_towards(broker: Broker, family: socket.AddressFamily) -> str:
    """Our address on the route to the broker, or "" if the broker is on this machine."""
    kind, *_, target = socket.getaddrinfo(broker.host, broker.port, family)[0]
    with socket.socket(kind, socket.SOCK_DGRAM) as probe:
        probe.connect(target)  # this only chooses a route, and sends nothing
        own = str(probe.getsockname()[0]).partition("%")[0]
    return "" if ipaddress.ip_address(own).is_loopback else own


def _split(text: object) -> tuple[str | None, int | None]:
    found = _ENDPOINT.fullmatch(text) if isinstance(text, str) else None
    if not found or int(found[3] or 0) > 65535:
        return None, None
    return found[1] or found[2], int(found[3]) if found[3] else None


def _is_wildcard(host: str) -> bool:
    return host in ("0.0.0.0", "::")
