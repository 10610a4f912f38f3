"""Issues a new network: signs its charter, and a pass and tokens for each member."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from scripnet.designer import folder as folders
from scripnet.designer.members import (
    NewMember,
    Taken,
    deliver,
    enrol,
    new_seed,
    register_order,
    write,
)
from scripnet.designer.model.environment import Environment, require_network, require_whole
from scripnet.designer.outputs import drafted
from scripnet.protocol import documents, limits
from scripnet.protocol.cards import PublicKeys
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.documents import CharterDocument, KeyDocument, Register, Registered
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.tokens import allot

DEFAULT_POOL = 64
DEFAULT_COMMITTEE = 4


def peer_names(peers: int) -> list[str]:
    return [f"peer{number:0{len(str(peers))}}" for number in range(1, peers + 1)]


def witness_names(witnesses: int) -> list[str]:
    require_whole("the number of witnesses", witnesses, 0, limits.POOL)
    return [f"witness{number}" for number in range(1, witnesses + 1)]


def even_holdings(peers: int, tokens: int) -> list[int]:
    each, extra = divmod(tokens, peers)
    return [each + (index < extra) for index in range(peers)]


def issue(
    path: str | os.PathLike[str],
    names: Sequence[str],
    holdings: Sequence[int],
    threshold: int,
    *,
    environment: Environment | None = None,
    rho: float = 0.5,
    committee: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    cards: Mapping[str, PublicKeys] | None = None,
    witnesses: Sequence[str] | None = None,
    only: Sequence[str] = (),
    bytes_per_token: int = limits.BYTES_PER_TOKEN,
    sync: bool = False,
    new_seed: Callable[[], bytes] = new_seed,
) -> Network:
    """Write a new network under `path`. It appears whole or not at all.

    A member named in `cards` keeps its own key and gets a pass file; any other gets a whole home.
    `only` names further members, which only witness and hold nothing.
    `witnesses` names the pool. By default it is `only` if given, or else the first 64 `names`.
    With `sync` the files are synced to survive a power cut. A throwaway network can do without.
    """
    folder = Path(path).absolute()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ScripnetError(
            f"{path} exists already, and issuing never overwrites. Name a new folder."
        )
    cards, everyone = cards or {}, [*names, *only]
    if strangers := sorted({*cards, *(witnesses or ())}.difference(everyone)):
        raise BadInput(f"{strangers[0]!r} has a card or is a witness, but is not a member")
    taken = Taken()
    for name in everyone:
        taken.require(NewMember(name, cards.get(name)))
    require_whole("the bytes a token buys", bytes_per_token, 1, 2**62)
    holdings = [int(holding) for holding in holdings]
    require_network(len(names), sum(holdings), threshold)

    chosen = (only or names[:DEFAULT_POOL]) if witnesses is None else witnesses
    if not 1 <= len(chosen) <= limits.POOL:
        raise BadInput(f"a network has 1 to {limits.POOL} witnesses, not {len(chosen):,}")
    enrolled = {name: enrol(NewMember(name, cards.get(name)), new_seed) for name in chosen}
    pool = tuple(card for card, _ in enrolled.values())
    committee = min(DEFAULT_COMMITTEE, len(pool)) if committee is None else committee
    if not 1 <= committee <= (most := min(len(pool), limits.COMMITTEE)):
        raise BadInput(f"a committee of {committee} is not possible: it must be 1 to {most} here")
    designer_seed = new_seed()
    designer = Identity(designer_seed)
    charter = Charter(
        designer=designer.key,
        ratio=float(environment.ratio) if environment else None,
        beta=float(environment.beta) if environment else None,
        rho=float(environment.rho if environment else rho),
        supply=sum(holdings) / len(names),
        threshold=threshold,
        witnesses=pool,
        committee=committee,
        bytes_per_token=bytes_per_token,
    )
    network = Network(designer.sign(b"", charter))

    made = [folder, *(parent for parent in folder.parents if not parent.exists())]
    with drafted(folder.parent) as aside:
        (draft := aside / folder.name).mkdir(0o700)
        write(draft / documents.CHARTER_FILE, CharterDocument(charter=network.charter))
        write(draft / documents.DESIGNER_FILE, KeyDocument(seed=designer_seed))
        (draft / documents.HOMES).mkdir()
        serial, members = 0, []
        shares = [*zip(names, holdings, strict=True), *((name, 0) for name in only)]
        idle = [False] * len(names) + [True] * len(only)
        for at in register_order([holding for _, holding in shares], idle):
            name, holding = shares[at]
            card, seed = enrolled.get(name) or enrol(NewMember(name, cards.get(name)), new_seed)
            allotment = allot(network, designer, card, serial, holding)
            serial += holding
            deliver(draft, network, allotment, seed, idle[at])
            members.append(Registered(allotment, own_key=seed is None, witness_only=idle[at]))
            if progress:
                progress(len(members), len(everyone))
        write(draft / documents.REGISTER_FILE, Register(tuple(members)))
        if sync:
            folders.sync_tree(draft)
    if sync:
        for new in made:
            folders.sync(new.parent)
    return network
