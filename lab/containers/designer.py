"""What the `designer` container of a Compose project does at each `up`.

It issues the network the first time, admits any new peers later, and moves each new home into its
member's volume. All of that code is here. The Compose files run it through
`lab/docker_designer.py`, which is only an entry point that calls `main`.
"""

import argparse
import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from scripnet.designer import Environment, design, options
from scripnet.designer.admission import admit
from scripnet.designer.folder import locked_folder, sync, sync_tree
from scripnet.designer.issuance import witness_names
from scripnet.designer.members import NewMember
from scripnet.designer.model.environment import DEPARTURES, Conditions
from scripnet.lab.scenario.scenario import Scenario, issue_network
from scripnet.protocol import documents, limits
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.errors import BadInput, ScripnetError

# The advice that ends several errors. It names the largest profile, n16, because Compose 2 takes
# down only the peers of the active profile, and an earlier `up` with a higher PEERS may have
# started more.
_AFRESH = (
    "`docker compose --profile n16 down -v` deletes it and every wallet, "
    "so that `up` starts afresh."
)
# The file that records how many peers the network was issued with. It is written when new peers are
# first admitted.
_FOUNDERS = "founders"


class Named(NamedTuple):
    """A protocol that `scripnet compose` has settled already."""

    tokens: int
    threshold: int
    rho: float
    options: Mapping[str, Any] | None = None  # the `ProtocolOptions` that it came from
    holdings: Sequence[int] = ()  # what each peer starts with; without them, all start evenly
    bytes_per_token: int = limits.BYTES_PER_TOKEN


def distribute(
    designer_folder: Path,
    volumes: Path,
    peers: int,
    environment: Environment | None,
    named: Named | None = None,
    conditions: Conditions | None = None,
    witnesses: int = 0,
) -> Network:
    """Issue the network or admit new peers to it, and put each new home in its volume.

    It is safe to repeat or interrupt, since a new peer starts only after this has finished.
    """
    slots = sorted(volumes.iterdir(), key=lambda slot: int(slot.name))
    if not 2 <= peers <= (room := len(slots) - witnesses):
        raise BadInput(f"PEERS is 2 to {room}, not {peers}. `scripnet compose` allows more.")
    folder = designer_folder / "net"
    names = [f"peer{slot.name}" for slot in slots[:peers]]
    volume_of = dict(zip((*names, *witness_names(witnesses)), slots, strict=False))
    if not folder.exists():
        if any(any(slot.iterdir()) for slot in slots):
            raise ScripnetError(f"the peers' volumes hold another designer's network. {_AFRESH}")
        terms = named or _designed(environment, peers, conditions or Conditions())
        tokens, threshold, rho, _, holdings, size = terms
        setting = Scenario(peers, tokens, threshold, rho=rho, environment=environment, start="even")
        setting = replace(setting, witnesses=witnesses, bytes_per_token=size)
        issue_network(folder, setting, names, holdings=holdings)
        sync_tree(designer_folder)

    with locked_folder(folder) as opened:  # opening it finishes any interrupted admission
        network, members = opened.network, opened.register.members
    present = {each.allotment.member.card.name for each in members if not each.witness_only}
    if (issued := len(members) - len(present)) != witnesses:
        raise BadInput(
            f"the volumes hold a network with --witnesses {issued}. "
            f"Write the project for that one, or {_AFRESH}"
        )
    if peers < len(present):
        setting_name = "--peers " if named else "PEERS="
        raise BadInput(
            f"the volumes hold a network of {len(present)} peers, which can grow but not shrink: "
            f"the others' tokens and votes would be lost. Go back to {setting_name}{len(present)} "
            f"or more, or {_AFRESH}"
        )
    record = designer_folder / _FOUNDERS
    founders = int(record.read_text()) if record.exists() else len(present)
    _require_same_protocol(network.charter, founders, peers, environment, named)
    if newcomers := [name for name in names if name not in present]:
        if taken := [name for name in newcomers if any(volume_of[name].iterdir())]:
            raise ScripnetError(
                f"the volume of {taken[0]}, which is new to this network, is not empty. "
                "Nobody was admitted. Remove that volume with `docker volume rm`, then run `up`."
            )
        (draft := record.with_suffix(".new")).write_text(f"{founders}\n")
        sync(draft)
        draft.replace(record)
        sync(designer_folder)
        admit(folder, [NewMember(name) for name in newcomers])
    _deliver(folder, volume_of)
    return network


def _require_same_protocol(
    charter: Charter,
    founders: int,
    peers: int,
    environment: Environment | None,
    named: Named | None,
) -> None:
    if not named:
        if environment and (charter.ratio, charter.beta) != (environment.ratio, environment.beta):
            raise BadInput(
                f"the volumes hold a network with RATIO={charter.ratio} BETA={charter.beta}, "
                f"which cannot change. Set those, or {_AFRESH}"
            )
        return
    if named.bytes_per_token != charter.bytes_per_token:
        raise BadInput(
            f"the volumes hold a network with --bytes-per-token {charter.bytes_per_token}, which "
            f"cannot change. Write the project with that, or {_AFRESH}"
        )
    if (named.tokens, named.threshold) == (round(charter.supply * peers), charter.threshold):
        return
    tokens = round(charter.supply * founders)
    if named.options and peers != founders:
        # The same options can give another protocol for more peers, so they are tried on the
        # number that the charter was made for.
        first = options.protocol(founders, named.options)
        if (first.tokens, first.threshold) == (tokens, charter.threshold):
            return
    raise BadInput(
        f"the volumes hold a network issued with {founders} peers, {tokens} tokens and threshold "
        f"{charter.threshold}, whose protocol cannot change. Write the project with --supply "
        f"{charter.supply:.10g} --threshold {charter.threshold}, or {_AFRESH}"
    )


def _deliver(folder: Path, volume_of: Mapping[str, Path]) -> None:
    """Move each home that still waits in the network's folder into its member's volume."""
    homes, sent = folder / documents.HOMES, folder / "sent"
    for name, volume in volume_of.items():
        if sent.exists():  # an interrupted run left it
            shutil.rmtree(sent)
        if (home := homes / name).exists():
            for file in home.iterdir():
                sync(Path(shutil.copy(file, volume)))
            sync(volume)
            # One atomic rename marks the home as delivered. Copying it again later could bring back
            # tokens that its member had spent by then.
            home.rename(sent)
            sync(homes)
            shutil.rmtree(sent)
    if homes.exists() and not any(homes.iterdir()):
        homes.rmdir()


def _designed(environment: Environment | None, peers: int, conditions: Conditions) -> Named:
    if environment is None:
        raise BadInput("give --ratio and --beta, or --tokens and --threshold")
    plan = design(environment, peers=peers, **asdict(conditions))
    assert plan.tokens is not None
    return Named(plan.tokens, plan.threshold, environment.rho)


def _check_profile(profiles: str, peers: int) -> None:
    """Require the Compose profile to start exactly `peers` peers.

    With fewer, tokens would lack a quorum, and with more, some peers would have no home.
    """
    if f"n{peers}" not in profiles.split(","):
        raise BadInput(
            f"PEERS={peers} needs COMPOSE_PROFILES=n{peers}, not {profiles!r}. Set PEERS in "
            "either .env or the environment, and keep the last line of .env."
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="designer")
    parser.add_argument("designer_folder", type=Path)
    parser.add_argument("volumes", type=Path)
    parser.add_argument("--peers", type=int, required=True)
    parser.add_argument("--witnesses", type=int, default=0)
    parser.add_argument("--ratio", type=float)
    parser.add_argument("--beta", type=float)
    parser.add_argument("--rho", type=float, default=0.5)
    for name in DEPARTURES:
        parser.add_argument(f"--{name.replace('_', '-')}", type=float)
    parser.add_argument("--tokens", type=int)
    parser.add_argument("--threshold", type=int)
    parser.add_argument("--holdings", type=lambda text: [*map(int, text.split(","))], default=[])
    parser.add_argument("--bytes-per-token", type=int, default=limits.BYTES_PER_TOKEN)
    parser.add_argument("--options", type=json.loads)
    parser.add_argument("--publish", type=Path)
    parser.add_argument("--profiles")
    given = parser.parse_args()
    try:
        if given.profiles is not None:
            _check_profile(given.profiles, given.peers)
        environment = Environment(given.ratio, given.beta, given.rho) if given.ratio else None
        terms = given.tokens, given.threshold, given.rho, given.options, given.holdings
        named = Named(*terms, given.bytes_per_token) if given.tokens else None
        network = distribute(
            given.designer_folder,
            given.volumes,
            given.peers,
            environment,
            named,
            options.conditions(vars(given)),
            given.witnesses,
        )
        # The container that serves the live page gets its own copy of the charter, because it must
        # not see the folder with the designer's key.
        if given.publish:
            shutil.copy(given.designer_folder / "net" / documents.CHARTER_FILE, given.publish)
    except (ScripnetError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    charter = network.charter
    print(
        f"Network {network.id.hex()}: {given.peers} peers, "
        f"{charter.supply:g} tokens a peer, threshold {charter.threshold}."
    )
