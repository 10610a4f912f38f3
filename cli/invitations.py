"""Reads what `join` is given, and guards the user's login from a false invitation."""

import os
import re
import sys
from pathlib import Path

from scripnet.cli.terminal import note
from scripnet.node.membership.join import network_id
from scripnet.node.transport import address
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.invitations import Invitation, mentions_invitation, read_invitation

MOST = 1024 * 1024  # the bytes of a file that are searched for an invitation


def given_network(given: str) -> Invitation | bytes | Path:
    """An invitation, given itself or in a file, a network's id, or else the path of a pass."""
    if wanted := network_id(given):
        return wanted
    if not os.path.lexists(given):
        is_path = re.fullmatch(r"\S{0,200}[./\\]\S{1,60}", given)
        if len(given) > 255 or (mentions_invitation(given) and not is_path):
            return read_invitation(given)
        return Path(given)
    try:
        with Path(given).open("rb") as file:
            # Dropping NULs and other bytes that are not ASCII also reads UTF-16 and UTF-32.
            text = file.read(MOST).decode("ascii", "ignore").replace("\0", "")
    except IsADirectoryError:
        return Path(given)
    except OSError as error:
        raise BadInput(f"cannot read {given}: {error.strerror}") from None
    if re.search(r'"scripnet"\s*:', text) or not mentions_invitation(text):
        return Path(given)
    try:
        return read_invitation(text)
    except BadInput as error:
        raise BadInput(f"cannot use {given}: {error}") from None


def guard_login(home: Path, invitation: Invitation, named: str | None) -> None:
    """Say where a login is to go, since anyone can write an invitation that names its own broker.

    At a terminal the user is asked. A script goes ahead, unless the login would travel unencrypted
    or belongs to a home that has another broker.
    """
    theirs = invitation.brokers
    if named is not None:
        if not set(ours := address.addresses(named)) <= set(theirs.split(",")):
            note(
                f"Using the broker that you named, {','.join(ours)}, not the invitation's {theirs}."
            )
        return
    found, known = address.brokers(theirs), address.remembered_addresses(home)
    if not any(broker.username for broker in found):
        return
    risk = ""
    if any(not (broker.secure or broker.is_local) for broker in found):
        risk = ", unencrypted"
    elif known and not set(theirs.split(",")) <= set(known):
        risk = f", though this home's broker is {','.join(known)}"
    where = f"the invitation sends the login in your environment to {theirs}{risk}"
    if sys.stdin and sys.stdin.isatty():
        note(f"Note: {where}. Is that your community's broker? [y/N]")
        if sys.stdin.readline().strip().lower() in ("y", "yes"):
            return
    elif not risk:
        note(f"Note: {where}.")
        return
    raise ScripnetError(
        f"nothing was sent: {where}. If you trust that broker, add --broker {theirs}"
    )
