"""The broker that a home joined through, kept in the home so that later commands need no URL."""

from pathlib import Path

from scripnet.node.errors import HomeError
from scripnet.node.transport.broker_address import DEFAULT_BROKER, named_broker, without_login
from scripnet.protocol.documents import as_text
from scripnet.protocol.errors import BadInput

FILE = "broker"  # one line of URLs, which never have a username or a password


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
