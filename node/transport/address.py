"""A broker's address, login and certificates, from its URL, the environment or the home.

No error here quotes a URL: in a malformed one, any part may be a piece of the password.
"""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, quote, unquote, urlsplit

from scripnet.node.durability import write_atomically
from scripnet.node.errors import HomeError
from scripnet.node.transport import authorities
from scripnet.protocol.documents import as_text
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import BadInput

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
FILES = ("ca", "cert", "key")
_LONGEST = 65535  # bytes in an MQTT string

Urls = str | Sequence[str] | None

# One line of URLs, which never have a username or a password. Relative paths start at the home.
FILE = "broker"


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


def addresses(urls: str) -> list[str]:
    """Where each URL leads, without its login and files."""
    return [str(_bare(parts)) for parts in _all_parts(urls)]


def trusting(urls: str, files: Mapping[str, str], overrule: bool = False) -> str:
    """Give each URL that names no CA file the one that `files` has for its address.

    SCRIPNET_CA comes first, unless it is to be overruled.
    """
    if not files or (_variable("CA") and not overrule):
        return urls
    found = []
    for parts in _all_parts(urls):
        broker, options = _bare(parts), _options(parts)
        if broker.secure and str(broker) in files:
            options.setdefault("ca", files[str(broker)])
        found.append(_with_options(parts, options))
    return ",".join(found)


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


def _all_parts(urls: str) -> list[SplitResult]:
    if found := list(map(_parts, _split(urls))):
        return found
    raise _malformed("it is empty")


def _parse(url: str, folder: Path) -> Broker:
    parts = _parts(url)
    files = _files(parts, folder)
    username, password = _login(parts, folder)
    bare = _bare(parts)
    return Broker(bare.host, bare.port, bare.scheme, bare.path, username, password, **files)


def _bare(parts: SplitResult) -> Broker:
    assert parts.hostname
    path = (parts.path or "/mqtt") if parts.scheme.startswith("ws") else ""
    return Broker(parts.hostname, parts.port or PORTS[parts.scheme], parts.scheme, path)


def _with_options(parts: SplitResult, files: Mapping[str, str]) -> str:
    query = "&".join(f"{name}={quote(os.fsencode(path))}" for name, path in files.items())
    return parts._replace(query=query).geturl()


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


def usual_broker(home: Path, given: str | None = None) -> str:
    """The broker that is given, or else SCRIPNET_BROKER, the home's, or this machine's.

    If the home's own broker is named again, it keeps the certificate that the home has for it.
    """
    if (named := named_broker() if given is None else given) is not None:
        try:
            kept = {str(_bare(at)): its["ca"] for at, its in _remembered(home) if "ca" in its}
        except HomeError:
            return named
        return trusting(named, kept)
    return ",".join(_with_options(*each) for each in _remembered(home)) or DEFAULT_BROKER


def remembered_addresses(home: Path) -> list[str]:
    with suppress(HomeError):
        return [str(_bare(parts)) for parts, _ in _remembered(home)]
    return []


def _remembered(home: Path) -> list[tuple[SplitResult, dict[str, str]]]:
    """Each of the home's URLs, and where its files are now."""
    try:
        urls = _all_parts(as_text((home / FILE).read_bytes()).strip())
        return [(parts, _found(_options(parts), home.absolute())) for parts in urls]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (OSError, UnicodeError, BadInput) as error:
        cause = getattr(error, "strerror", error)
        raise HomeError(f"{home / FILE}: {cause}. Mend or delete it, or name a broker") from None


def _found(files: Mapping[str, str], home: Path) -> dict[str, str]:
    """A file that has gone is looked for where the environment says, and then in the home."""
    found = {}
    for name, path in files.items():
        named = _variable(name.upper())
        places = [_place(path, home), named and _place(named, working_folder())]
        places.append(str(home / Path(path).name))
        there = (place for place in places if place and os.path.lexists(place))
        found[name] = next(there, _place(path, home))
    return found


def _to_keep(parts: SplitResult, home: Path) -> str:
    """The URL with no login, and with paths that stay right if the home is moved."""
    files = {name: _place(path, working_folder()) for name, path in _options(parts).items()}
    with suppress(KeyError, BadInput):  # a file that cannot be read is remembered by its path
        pem = authorities.as_pem(authorities.certificates(files["ca"]))
        # It is named by its content, so a new authority takes effect with the line that names it.
        copy = home / f"ca-{sha256(pem)[:4].hex()}.crt"
        try:
            write_atomically(copy, pem)
        except OSError as error:
            raise HomeError(
                f"cannot keep the CA's certificate in {copy}: {error.strerror}"
            ) from None
        files["ca"] = str(copy)
    for name, path in files.items():
        if Path(path).is_relative_to(home):
            files[name] = str(Path(path).relative_to(home))
    return _with_options(parts._replace(netloc=parts.netloc.rpartition("@")[2]), files)


def remember_broker(home: Path, urls: str) -> bool:
    """Store the URLs and their CA's certificate in the home. True if it had others until now."""
    kept = ",".join(_to_keep(parts, home.absolute()) for parts in _all_parts(urls))
    file, line = home / FILE, f"{kept}\n".encode()
    try:
        before = file.read_bytes() if file.exists() else None
        if before != line:
            write_atomically(file, line)
    except OSError as error:
        raise HomeError(f"cannot keep the broker's URL in {file}: {error.strerror}") from None
    return before not in (None, line)
