"""A broker's address, login and certificates, from its URL, the environment or the home.

No error here quotes a URL: in a malformed one, any part may be a piece of the password.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, quote, unquote, urlsplit

from scripnet.node.errors import HomeError
from scripnet.protocol.documents import as_text
from scripnet.protocol.errors import BadInput

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
FILES = ("ca", "cert", "key")
_LONGEST = 65535  # bytes in an MQTT string

Urls = str | Sequence[str] | None

FILE = "broker"  # one line of URLs, which never have a username or a password


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    scheme: str = "mqtt"
    path: str = ""
    username: str | None = field(default=None, repr=False)  # some brokers take a token here
    password: str | None = field(default=None, repr=False)
    ca: str | None = None
    cert: str | None = None
    key: str | None = None

    @classmethod
    def parse(cls, url: Urls, folder: Path = Path()) -> "Broker":
        """Check every URL of a list, and give the first."""
        return brokers(url, folder)[0]

    @property
    def secure(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def is_local(self) -> bool:
        return self.host in ("127.0.0.1", "::1", "localhost")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def brokers(urls: Urls, folder: Path = Path()) -> list[Broker]:
    """The brokers in one URL or several. None means SCRIPNET_BROKER, or else this machine.

    Relative paths of certificates and of the password file start at `folder`.
    """
    if urls is None:
        urls = named_broker() or DEFAULT_BROKER
    texts = [urls] if isinstance(urls, str) else urls
    if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
        raise BadInput("the broker is a URL or a list of URLs")
    found = [_parse(url, folder) for text in texts for url in _split(text)]
    if not found:
        raise _malformed("it is empty")
    return found


def named_broker() -> str | None:
    return _variable("BROKER")


def working_folder() -> Path:
    """The current folder as an absolute path, or `.` if it has been removed."""
    try:
        return Path.cwd()
    except OSError:
        return Path()


def without_login(urls: str) -> str:
    """The same URLs in a form to store: with no username or password, and with absolute paths."""
    stored = []
    for parts in map(_parts, _split(urls)):
        files = {name: _place(path, working_folder()) for name, path in _options(parts).items()}
        query = "&".join(f"{name}={quote(os.fsencode(path))}" for name, path in files.items())
        stored.append(parts._replace(netloc=parts.netloc.rpartition("@")[2], query=query).geturl())
    if not stored:
        raise _malformed("it is empty")
    return ",".join(stored)


def read_file(path: str, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise BadInput(f"cannot read the {what} {path}: {cause}") from None


def _split(text: str) -> list[str]:
    # Where there may be a password, a comma ends a URL only if a scheme follows it.
    comma = r"(?i),\s*(?=(?:mqtts?|wss?)://|$)" if "@" in text else ","
    return [url.strip() for url in re.split(comma, text) if url.strip()]


def _parse(url: str, folder: Path) -> Broker:
    parts = _parts(url)
    assert parts.hostname
    files = _files(parts, folder)
    username, password = _login(parts, folder)
    path = (parts.path or "/mqtt") if parts.scheme.startswith("ws") else ""
    port = parts.port or PORTS[parts.scheme]
    return Broker(parts.hostname, port, parts.scheme, path, username, password, **files)


def _parts(url: str) -> SplitResult:
    parts = None
    with suppress(ValueError):  # its message quotes the URL
        split = urlsplit(url if re.match(r"[\w+.-]*://", url) else "mqtt://" + url)
        host = (split.hostname or "").encode("idna").decode()
        if re.fullmatch(r"[\w.:%-]+", host) and split.port != 0 and url.isprintable():
            parts = split
    if parts is None or "@" in parts.path + parts.query or "#" in url:
        hint = "; in a password, write / ? # [ ] as %2F %3F %23 %5B %5D" if "@" in url else ""
        raise _malformed("its host or port cannot be read" + hint)
    if parts.scheme not in PORTS:
        raise _malformed("it must begin with mqtt://, mqtts://, ws:// or wss://")
    if parts.path.strip("/") and not parts.scheme.startswith("ws"):
        raise _malformed("only ws:// and wss:// take a path")
    return parts


def _options(parts: SplitResult) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in parts.query.split("&") if pair]
    given = {name: unquote(value, errors="surrogateescape") for name, _, value in pairs}
    if not (given.keys() <= set(FILES) and all(given.values()) and len(given) == len(pairs)):
        raise _malformed("its options are ca=FILE, cert=FILE and key=FILE, each at most once")
    return given


def _place(path: str, folder: Path) -> str:
    return str(folder / os.path.expanduser(path))  # noqa: PTH111


def _files(parts: SplitResult, folder: Path) -> dict[str, str | None]:
    given = _options(parts)
    if parts.scheme not in ("mqtts", "wss"):
        if given:
            raise _malformed("certificates need mqtts:// or wss://")
        return {}
    files = {name: given.get(name) or _variable(name.upper()) for name in FILES}
    if files["key"] and not files["cert"]:
        raise BadInput("a client key needs its certificate: add cert=FILE or set SCRIPNET_CERT")
    return {name: path and _place(path, folder) for name, path in files.items()}


def _login(parts: SplitResult, folder: Path) -> tuple[str | None, str | None]:
    username = unquote(parts.username or "", errors="surrogateescape") or _variable("USERNAME")
    password = unquote(parts.password or "", errors="surrogateescape") or _variable("PASSWORD")
    if not password and (path := _variable("PASSWORD_FILE")):
        data = read_file(str(folder / path), "password file")
        with suppress(UnicodeError):
            password = as_text(data).strip("\r\n")
        if not password or "\n" in password:
            raise BadInput(f"{path} must hold the password alone, on one line of UTF-8")
    if password and not username:
        raise BadInput("a password needs a username: put it in the URL or in SCRIPNET_USERNAME")
    for text in filter(None, (username, password)):
        if re.search("[\0\ud800-\udfff]", text) or len(text.encode()) > _LONGEST:
            raise BadInput(f"a username or password is UTF-8 text of at most {_LONGEST:,} bytes")
    return username, password


def _variable(name: str) -> str | None:
    return os.environ.get("SCRIPNET_" + name) or None


def _malformed(why: str) -> BadInput:
    return BadInput(f"cannot use the broker's URL: {why}. A broker URL looks like {DEFAULT_BROKER}")


def usual_broker(home: Path) -> str:
    """The broker to use when none is given: SCRIPNET_BROKER, the home's, or this machine's."""
    if named := named_broker():
        return named
    try:
        urls = as_text((home / FILE).read_bytes()).strip()
        without_login(urls)  # only to check them
    except (FileNotFoundError, NotADirectoryError):
        return DEFAULT_BROKER
    except (OSError, UnicodeError, BadInput) as error:
        cause = getattr(error, "strerror", error)
        raise HomeError(f"{home / FILE}: {cause}. Mend or delete it, or name a broker") from None
    return urls


def remember_broker(home: Path, urls: str) -> bool:
    """Store the URLs in the home. True if it remembered another broker until now."""
    file, line = home / FILE, f"{without_login(urls)}\n".encode()
    try:
        before = file.read_bytes() if file.exists() else None
        if before != line:
            (draft := file.with_suffix(".new")).touch(0o600)
            draft.write_bytes(line)
            draft.replace(file)
    except OSError as error:
        raise HomeError(f"cannot keep the broker's URL in {file}: {error.strerror}") from None
    return before not in (None, line)
