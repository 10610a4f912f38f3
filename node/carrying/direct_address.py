"""Where a node listens, and what it tells buyers to dial."""

import ipaddress
import re
import socket
from contextlib import suppress
from dataclasses import dataclass

from scripnet.node.transport.broker_address import Broker
from scripnet.protocol.errors import BadInput, ScripnetError

_ENDPOINT = re.compile(
    r"(?:\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]{1,44})\]|([A-Za-z0-9._-]{0,253}))(?::([0-9]{1,5}))?"
)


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

    def to_dial(self, bound: tuple[str, int], broker: Broker) -> tuple[str, int]:
        """The host and port that buyers should dial. An empty host stands for the broker's.

        This blocks while a host name is looked up.
        """
        host = self.advertised_host or bound[0]
        if _is_wildcard(host):
            host = _own_address_towards(broker, socket.AF_UNSPEC if ":" in host else socket.AF_INET)
        return host, self.advertised_port or bound[1]


def _own_address_towards(broker: Broker, family: socket.AddressFamily) -> str:
    """Our address on the route to the broker, or "" if the broker is on this machine."""
    with suppress(OSError):
        kind, *_, target = socket.getaddrinfo(broker.host, broker.port, family)[0]
        with socket.socket(kind, socket.SOCK_DGRAM) as probe:
            probe.connect(target)  # this only chooses a route, and sends nothing
            own = str(probe.getsockname()[0]).partition("%")[0]
        return "" if ipaddress.ip_address(own).is_loopback else own
    return ""


def _split(text: object) -> tuple[str | None, int | None]:
    found = _ENDPOINT.fullmatch(text) if isinstance(text, str) else None
    if not found or int(found[3] or 0) > 65535:
        return None, None
    return found[1] or found[2], int(found[3]) if found[3] else None


def _is_wildcard(host: str) -> bool:
    return host in ("0.0.0.0", "::")
