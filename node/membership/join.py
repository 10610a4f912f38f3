"""Joining a network: making a key, then adding the pass that the designer signed for it."""

import asyncio
import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import filelock

from scripnet.node.discovery.presence import GAP
from scripnet.node.durability import sync_folder
from scripnet.node.errors import BrokerError, HomeError, HomeInUse, Unreachable, WalletLost
from scripnet.node.membership.network import RenewalFollower, network_history
from scripnet.node.membership.readmission import follow
from scripnet.node.membership.restore import restore
from scripnet.node.node import Node
from scripnet.node.running_peer import why_dropped
from scripnet.node.storage.home import WALLET_FILE, Home, read_document, write_document
from scripnet.node.storage.wallet import BEHIND, PAST
from scripnet.node.tasks import require_timeout
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer
from scripnet.protocol import documents
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.charter import Network
from scripnet.protocol.documents import Grant, KeyDocument
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.invitations import LaterGrant
from scripnet.protocol.keys import Identity
from scripnet.protocol.tokens import Allotment
from scripnet.protocol.topics import Calls, Topics

# This file marks a join that has saved the pass, but has yet to ask the witnesses.
UNFINISHED_FILE = "joining"
# Seconds to wait for the witnesses' presences. It is short because, in a new network, no witness is
# running yet.
PRESENCE_WAIT = 1.0
ANSWER_WAIT = 10.0  # seconds to wait for the witnesses that are online to answer


@dataclass(frozen=True)
class Joined:
    name: str
    id: str
    network: str
    holding: int
    threshold: int
    witness: bool
    changed: bool  # False if the home had joined already
    confirmed: bool  # the witnesses were asked just now, and no more were silent than may be faulty
    founding: str  # the id to join with


def keygen(path: str | os.PathLike[str]) -> tuple[PublicKeys, bool]:
    """The home's public keys, and whether they are new. A key is never replaced."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise BadInput(f"{folder} is a file: name a folder to be the member's home")
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(0o700, parents=True, exist_ok=True)
    key = folder / documents.KEY_FILE
    if key.exists():
        return _keys(folder), False
    if (folder / documents.PASS_FILE).exists() or (folder / WALLET_FILE).exists():
        raise HomeError(f"{folder} is a home that lacks its key: put that back, or name another")
    with filelock.FileLock(folder / "lock", mode=0o600):
        if new := not key.exists():
            (folder / documents.UNUSED_FILE).touch(0o600)
            write_document(key, KeyDocument(seed=secrets.token_bytes(32)))
    for each in made:
        sync_folder(each.parent)
    return _keys(folder), new


def network_id(text: str) -> bytes | None:
    return bytes.fromhex(text) if re.fullmatch(r"\s*[0-9a-fA-F]{64}\s*", text) else None


async def join(
    path: str | os.PathLike[str],
    source: bytes | Path,
    broker: str | None,
    timeout: float = 60,
    warn: Callable[[str], None] = lambda text: None,
) -> Joined:
    """Add the pass from a file, or the one published under a network's id.

    A home that has a pass follows the renewals since, and returns if it was dropped and admitted.
    """
    require_timeout(timeout)
    if broker is not None:
        MqttLink(broker)  # a bad URL must fail before anything is written
    folder = Path(path)
    keys = _keys(folder)
    if isinstance(source, Path):
        grant, wanted, founding = _read_grant(source, keys)
    else:
        grant, wanted, founding = None, source, source
    changed = not (folder / documents.PASS_FILE).exists()
    fetched = changed and grant is None
    if changed:
        if grant is None:
            if broker is None:
                raise BadInput("joining by a network's id needs a broker")
            grant = await _fetch(wanted, keys, broker, timeout)
        changed = _install(folder, grant, unfinished=broker is not None)
    home = Home(folder)
    if changed and home.network.id != founding:
        home.note_founding(founding)
    if changed and fetched:
        wanted = home.network.id
    else:
        changed |= await _bring_up_to_date(home, wanted, grant, broker, timeout, warn)
    if grant not in (None, home.grant) and home.network.id == wanted:
        raise BadInput(f"{folder} has another pass for this network already, and keeps it")
    confirmed = False
    if _needs_restoring(home):
        if broker is None:
            raise HomeError(
                f"{folder} has its pass, but this key has been used and its wallet is missing or "
                "behind. Join again with --broker, to rebuild it from the witnesses."
            )
        await restore(folder, broker, timeout)
        changed = confirmed = True
    elif broker is not None and (folder / UNFINISHED_FILE).exists():
        changed, confirmed = True, await _confirm(home, broker, timeout)
    if broker is not None:
        (folder / UNFINISHED_FILE).unlink(missing_ok=True)
    with home.peek() as wallet:
        holding, founding = len(wallet.tokens), home.founding(wallet)
    card, network = home.card, home.network
    return Joined(
        name=card.name,
        id=card.key.hex(),
        network=network.id.hex(),
        holding=holding,
        threshold=network.charter.threshold,
        witness=card.key in network.witnesses,
        changed=changed,
        confirmed=confirmed,
        founding=founding.hex(),
    )


async def _bring_up_to_date(
    home: Home,
    wanted: bytes,
    grant: Grant | None,
    broker: str | None,
    timeout: float,
    warn: Callable[[str], None],
) -> bool:
    """Check that `wanted` names the home's community, and follow its renewals. True if any."""
    known, dropped, founding = {home.network.id}, None, home.network.id
    with suppress(WalletLost), home.peek() as wallet:
        known |= {home.network.id, *(key.removeprefix(PAST) for key, _ in wallet.notes(PAST))}
        dropped, founding = why_dropped(wallet), home.founding(wallet)
    later: list[Network] = []
    if broker is not None:
        try:
            later = (await network_history(home.network, broker))[1:]
        except BrokerError as error:  # a home may be told of a broker that is not running yet
            if dropped or wanted not in {*known, founding}:
                raise
            warn(f"cannot tell whether the network was renewed: {error}")
            return False
    known |= {network.id for network in later}
    if wanted not in known and not await _began_earlier(home, wanted, founding, broker):
        hint = "If this is a renewal of it, name its broker with --broker. " if not broker else ""
        joined = home.network.id if wanted == founding else founding
        raise BadInput(
            f"{home.path} has joined another network, {joined.hex()}. {hint}"
            "A home serves one network: `scripnet keygen` makes another."
        )
    if broker is None or not later:
        if dropped:
            raise HomeError(
                f"{dropped}. Its tokens are void. Once the designer has run `scripnet admit` and "
                "`scripnet publish`, join with the invitation or the network's id"
            )
        return False

    async def admitted(networks: list[Network]) -> Grant:
        is_given = grant and any(grant.charter == network.charter for network in networks)
        keys = PublicKeys(home.card.key, home.card.seal)
        found = grant if grant and is_given else await _fetch(networks[-1], keys, broker, timeout)
        (home.path / UNFINISHED_FILE).touch(0o600)  # this home may be a copy of one that came back
        return found

    try:
        await follow(home, later, admitted, broker, timeout)
    except HomeInUse:
        if dropped:
            raise
        warn("the network was renewed. If this home's running node does not follow, restart it")
        return False
    return True


async def _began_earlier(home: Home, wanted: bytes, founding: bytes, broker: str | None) -> bool:
    """Whether the home's network descends from `wanted`, which it was never in.

    Nobody signs the `founding` of a pass file, so it counts only if the broker shows no charter.
    """
    if broker is None:
        return wanted == founding
    with suppress(Unreachable):
        ids = {network.id for network in await network_history(wanted, broker)}
        if {founding, home.network.id} <= ids:
            home.note_founding(wanted)
        return home.network.id in ids
    return wanted == founding


def _keys(folder: Path) -> PublicKeys:
    if not (folder / documents.KEY_FILE).exists():
        raise BadInput(f"{folder} has no key: name the folder that `scripnet keygen` made")
    identity = Identity(read_document(folder / documents.KEY_FILE, KeyDocument).seed)
    return PublicKeys(identity.key, identity.seal)


def _read_grant(file: Path, keys: PublicKeys) -> tuple[Grant, bytes, bytes]:
    """The grant in a pass file, its network's id and the founding id."""
    if not file.is_file():
        raise BadInput(
            f"{file} is neither a pass file nor a network's id of 64 hex digits, nor an invitation"
        )
    try:
        with file.open("rb") as opened:
            grant = documents.read(opened, LaterGrant)
        network = grant.verify()
    except Invalid as error:
        raise BadInput(f"cannot use {file}: {error}") from None
    card = grant.member.card
    if (card.key, card.seal) != keys:
        raise BadInput(f"{file} is the pass of {card.name!r}, made for another key than this one")
    plain = Grant(grant.charter, grant.member, grant.tokens, grant.witness_only)
    return plain, network.id, grant.founding or network.id


async def _fetch(wanted: bytes | Network, keys: PublicKeys, broker: str, timeout: float) -> Grant:
    observer, grants = Observer(MqttLink(broker)), dict[bytes, Grant]()

    def receive(network: Network, topic: str, payload: bytes) -> None:
        allotment = decode(payload, Allotment)
        allotment.check(network)
        if (allotment.member.card.key, allotment.member.card.seal) != keys:
            raise Invalid("another member's grant")
        # The allotment does not say whether this member only witnesses. But the designer orders the
        # register so that an allotment is empty and starts at serial 0 only for such a member: see
        # `register_order`.
        only = not (allotment.first or allotment.mints)
        grant = Grant(network.charter, allotment.member, allotment.tokens(network), only)
        grant.verify()
        grants.setdefault(network.id, grant)

    def enter(network: Network) -> None:
        observer.listen([Topics(network.id).grant(keys.key)], partial(receive, network))

    def latest_grant() -> Grant | None:
        """The grant in the newest network known. A renewal makes all earlier grants obsolete."""
        return grants.get(follower.networks[-1].id) if follower.networks else None

    follower = RenewalFollower(observer, wanted, enter)
    async with observer:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await follower.find_charter()
                while True:
                    if latest_grant():
                        await follower.catch_up()
                    if latest_grant():
                        break
                    calls = Calls(follower.networks[-1].id)
                    await observer.ask(
                        {calls.renewal: b"", calls.grant: keys.key}, latest_grant, GAP
                    )
    if grant := latest_grant():
        return grant
    missing = (
        "the network's charter, but no grant for this key. Send the designer your card, and "
        "ask it to run `scripnet admit` and `scripnet publish`"
        if follower.networks
        else "no charter for this network. Check the id and the broker, and ask the designer "
        "to run `scripnet publish`"
    )
    ignored = observer.ignored
    forged = f" Messages ignored as damaged or forged: {ignored:,}." if ignored else ""
    raise Unreachable(
        f"after {timeout:g} s the broker has shown {missing}, with --stay if the broker keeps "
        f"no retained messages.{forged}"
    )


def _install(folder: Path, grant: Grant, unfinished: bool) -> bool:
    """Write the pass into the home. False if another join got there first."""
    file = folder / documents.PASS_FILE
    with filelock.FileLock(folder / "pass.lock", mode=0o600):
        if file.exists():
            return False
        if unfinished:
            (folder / UNFINISHED_FILE).touch(0o600)
        write_document(file, grant)
        try:
            with suppress(WalletLost), Home(folder).peek():
                pass
        except HomeError:  # the wallet here is another network's
            file.unlink()
            (folder / UNFINISHED_FILE).unlink(missing_ok=True)
            raise
    return True


def _needs_restoring(home: Home) -> bool:
    try:
        with home.peek() as wallet:
            return wallet.meta.get(BEHIND) is not None
    except WalletLost:
        return True


async def _confirm(home: Home, broker: str, timeout: float) -> bool:
    """Check the new wallet with the running witnesses, and restore it if its tokens have moved.

    A home that looks unused may be a copy of one that has traded. True if the wallet was restored,
    or if enough witnesses answered.
    """
    others = home.network.witnesses.keys() - {home.card.key}
    async with Node(home.path, broker) as node:
        peer = node._peer
        await peer.post.changed.until(lambda: others <= peer.post.online, PRESENCE_WAIT)
        asked = others & peer.post.online
        peer.recovery.unheard |= asked
        peer.recovery.resume()
        await peer.post.changed.until(
            lambda: not asked & peer.recovery.unheard, min(timeout, ANSWER_WAIT)
        )
        unheard = others - (asked - peer.recovery.unheard)
        granted = {token.serial: token for token in home.grant.tokens}
        used = peer.wallet.tokens != granted
    if used:
        await restore(home.path, broker, timeout)
    return used or len(unheard) <= home.network.faulty
