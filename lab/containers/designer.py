"""A Compose network's designer: it issues a network once, and moves each home to its volume."""

import argparse
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from scripnet.designer import Environment, design
from scripnet.designer.issuing import witness_names
from scripnet.lab.scenario.issuing import issue_network
from scripnet.lab.scenario.matching import Scenario
from scripnet.node.membership.network_folder import read_register
from scripnet.node.storage.home import read_document
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import BadInput, ScripnetError

# Compose 2 takes down only the peers of the active profile, and PEERS may have been higher.
_AFRESH = (
    "`docker compose --profile n16 down -v` deletes it and every wallet, "
    "so that `up` starts afresh."
)


class Named(NamedTuple):
    """A protocol that `scripnet compose` has settled already."""

    tokens: int
    threshold: int
    rho: float


def distribute(
    desk: Path,
    volumes: Path,
    peers: int,
    environment: Environment | None,
    named: Named | None = None,
    spread: float = 0.0,
    witnesses: int = 0,
) -> Network:
    """Safe to repeat, and to interrupt: peers start only after it has finished."""
    slots = sorted(volumes.iterdir(), key=lambda slot: int(slot.name))
    if not 2 <= peers <= (room := len(slots) - witnesses):
        raise BadInput(f"PEERS is 2 to {room}, not {peers}. `scripnet compose` allows more.")
    folder = desk / "net"
    names, only = [f"peer{slot.name}" for slot in slots[:peers]], witness_names(witnesses)
    if not folder.exists():
        if any(any(slot.iterdir()) for slot in slots):
            raise ScripnetError(f"the peers' volumes hold another designer's network. {_AFRESH}")
        tokens, threshold, rho = named or _designed(environment, peers, spread)
        setting = Scenario(peers, tokens, threshold, rho=rho, environment=environment, start="even")
        issue_network(folder, replace(setting, witnesses=witnesses), names)

    charter = read_document(folder / documents.CHARTER_FILE, documents.CharterDocument).charter
    members = read_register(folder, Network(charter)).members
    founders = sum(not member.witness_only for member in members)
    if (issued := len(members) - founders) != witnesses:
        raise BadInput(
            f"the volumes hold a network with --witnesses {issued}. "
            f"Write the project for that one, or {_AFRESH}"
        )
    held = founders, round(charter.supply * founders), charter.threshold
    if named and held != (peers, named.tokens, named.threshold):
        raise BadInput(
            f"the volumes hold a network of {held[0]} peers, {held[1]} tokens and threshold "
            f"{held[2]}. Write the project for that one, or {_AFRESH}"
        )
    community = founders, charter.ratio, charter.beta
    if not named and environment and community != (peers, environment.ratio, environment.beta):
        raise BadInput(
            f"the volumes hold a network with PEERS={founders} RATIO={charter.ratio} "
            f"BETA={charter.beta}. Set those, or {_AFRESH}"
        )
    homes, sent = folder / documents.HOMES, folder / "sent"
    if homes.exists():
        for slot, name in zip(slots, (*names, *only), strict=False):
            for file in (homes / name).iterdir():
                shutil.copy(file, slot)
        homes.rename(sent)  # in one step, or a second delivery could revive spent tokens
    if sent.exists():
        shutil.rmtree(sent)
    return Network(charter)


def _designed(environment: Environment | None, peers: int, spread: float) -> Named:
    if environment is None:
        raise BadInput("give --ratio and --beta, or --tokens and --threshold")
    plan = design(environment, peers=peers, spread=spread)
    assert plan.tokens is not None
    return Named(plan.tokens, plan.threshold, environment.rho)


def _check_profile(profiles: str, peers: int) -> None:
    """Too few peers would find no quorum, and too many no home."""
    if f"n{peers}" not in profiles.split(","):
        raise BadInput(
            f"PEERS={peers} needs COMPOSE_PROFILES=n{peers}, not {profiles!r}. Set PEERS in "
            "either .env or the environment, and keep the last line of .env."
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="designer")
    parser.add_argument("desk", type=Path)
    parser.add_argument("volumes", type=Path)
    parser.add_argument("--peers", type=int, required=True)
    parser.add_argument("--witnesses", type=int, default=0)
    parser.add_argument("--ratio", type=float)
    parser.add_argument("--beta", type=float)
    parser.add_argument("--rho", type=float, default=0.5)
    parser.add_argument("--spread", type=float, default=0.0)
    parser.add_argument("--tokens", type=int)
    parser.add_argument("--threshold", type=int)
    parser.add_argument("--publish", type=Path)
    parser.add_argument("--profiles")
    given = parser.parse_args()
    try:
        if given.profiles is not None:
            _check_profile(given.profiles, given.peers)
        environment = Environment(given.ratio, given.beta, given.rho) if given.ratio else None
        named = Named(given.tokens, given.threshold, given.rho) if given.tokens else None
        network = distribute(
            given.desk,
            given.volumes,
            given.peers,
            environment,
            named,
            given.spread,
            given.witnesses,
        )
        if given.publish:  # for the watcher, which must not see the designer's key
            shutil.copy(given.desk / "net" / documents.CHARTER_FILE, given.publish)
    except (ScripnetError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    charter = network.charter
    print(
        f"Network {network.id.hex()}: {given.peers} peers, "
        f"{charter.supply:g} tokens a peer, threshold {charter.threshold}."
    )
