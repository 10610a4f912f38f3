"""Where a broker is, read from a URL."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from scripnet.protocol.errors import BadInput

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"


@dataclass(frozen=True)
class Broker:
    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> "Broker":
        try:
            parts = urlsplit(url if "://" in url else "mqtt://" + url)
            if parts.scheme == "mqtt" and parts.hostname:
                return cls(parts.hostname, parts.port or 1883)
        except ValueError:
            pass
        raise BadInput(f"a broker URL looks like {DEFAULT_BROKER}")

    def __str__(self) -> str:
        return f"mqtt://{self.host}:{self.port}"
