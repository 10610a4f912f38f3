"""The Compose file's designer: it issues a network once, and moves each home to its volume."""

import argparse
import shutil
import sys
from pathlib import Path

from scripnet.designer import Environment, design
from scripnet.designer.issuing import even_holdings, issue
from scripnet.node.storage.home import read_document
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import BadInput, ScripnetError

# Compose 2 takes down only the peers of the active profile, and PEERS may have been higher.
_AFRESH = (
    "`docker compose --profile n16 down -v` deletes it and every wallet, "
    "so that `up` starts afresh."
)


def distribute(desk: Path, volumes: Path, peers: int, environment: Environment) -> Network:
    """Safe to repeat, and to interrupt: peers start only after it has finished."""
    slots = sorted(volumes.iterdir(), key=lambda slot: int(slot.name))
    if not 2 <= peers <= len(slots):
        raise BadInput(
            f"PEERS is 2 to {len(slots)}, not {peers}. `scripnet lab --docker` runs more."
        )
    folder = desk / "net"
    if not folder.exists():
        if any(any(slot.iterdir()) for slot in slots):
            raise ScripnetError(f"the peers' volumes hold another designer's network. {_AFRESH}")
        plan = design(environment, peers=peers)
        assert plan.tokens is not None
        names = [f"peer{slot.name}" for slot in slots[:peers]]
        holdings = even_holdings(peers, plan.tokens)
        issue(folder, names, holdings, plan.threshold, environment=environment)

    charter = read_document(folder / documents.CHARTER_FILE, documents.CharterDocument).charter
    founders = len(charter.witnesses)  # in a network this small, all of them
    if (founders, charter.ratio, charter.beta) != (peers, environment.ratio, environment.beta):
        raise BadInput(
            f"the volumes hold a network with PEERS={founders} RATIO={charter.ratio} "
            f"BETA={charter.beta}. Set those, or {_AFRESH}"
        )
    homes, sent = folder / documents.HOMES, folder / "sent"
    if homes.exists():
        for slot in slots[:peers]:
            for file in (homes / f"peer{slot.name}").iterdir():
                shutil.copy(file, slot)
        homes.rename(sent)  # in one step, or a second delivery could revive spent tokens
    if sent.exists():
        shutil.rmtree(sent)
    return Network(charter)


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
    parser.add_argument("--ratio", type=float, required=True)
    parser.add_argument("--beta", type=float, required=True)
    parser.add_argument("--profiles", required=True)
    given = parser.parse_args()
    try:
        _check_profile(given.profiles, given.peers)
        environment = Environment(given.ratio, given.beta, 0.5)
        network = distribute(given.desk, given.volumes, given.peers, environment)
    except (ScripnetError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    charter = network.charter
    print(
        f"Network {network.id.hex()}: {given.peers} peers, "
        f"{charter.supply:g} tokens a peer, threshold {charter.threshold}."
    )
