"""Signs a network into being: its charter, and a home with a pass and tokens for each member."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from scripnet.designer.environment import Environment, require_network
from scripnet.protocol import documents, limits
from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.documents import CharterDocument, Document, Grant, KeyDocument
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.names import folded, name_fault
from scripnet.protocol.tokens import mint

DEFAULT_POOL = 64
DEFAULT_COMMITTEE = 4


def peer_names(peers: int) -> list[str]:
    return [f"peer{number:0{len(str(peers))}}" for number in range(1, peers + 1)]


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
) -> Network:
    """Write a new network under `path`. It appears whole or not at all."""
    folder = Path(path).absolute()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ScripnetError(
            f"{path} exists already, and issuing never overwrites. Name a new folder."
        )
    _check_names(names)
    holdings = [int(holding) for holding in holdings]
    require_network(len(names), sum(holdings), threshold)

    seeds = [secrets.token_bytes(32) for _ in names]
    pool = tuple(map(_card, names[:DEFAULT_POOL], seeds))
    committee = min(DEFAULT_COMMITTEE, len(pool)) if committee is None else committee
    if not 1 <= committee <= (most := min(len(pool), limits.COMMITTEE)):
        raise BadInput(f"a committee of {committee} is not possible: it must be 1 to {most} here")
    designer_seed = secrets.token_bytes(32)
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
        bytes_per_token=limits.BYTES_PER_TOKEN,
    )
    network = Network(designer.sign(b"", charter))

    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    try:
        _write(draft / documents.CHARTER_FILE, CharterDocument(charter=network.charter))
        _write(draft / documents.DESIGNER_FILE, KeyDocument(seed=designer_seed))
        (draft / documents.HOMES).mkdir()
        serial = 0
        for done, (name, seed, holding) in enumerate(zip(names, seeds, holdings, strict=True), 1):
            card = _card(name, seed)
            tokens = tuple(mint(network, designer, serial + i, card.key) for i in range(holding))
            member = designer.sign(network.id, Pass(card))
            serial += holding
            home = draft / documents.HOMES / name
            home.mkdir(0o700)
            _write(home / documents.KEY_FILE, KeyDocument(seed=seed))
            _write(home / documents.PASS_FILE, Grant(network.charter, member, tokens))
            (home / documents.UNUSED_FILE).touch(0o600)
            if progress:
                progress(done, len(names))
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    return network


def _check_names(names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if fault := name_fault(name):
            raise BadInput(f"{name!r} cannot be a member's name: {fault}")
        if folded(name) in seen:
            raise BadInput(f"two members are named {name!r}")
        seen.add(folded(name))


def _card(name: str, seed: bytes) -> Card:
    identity = Identity(seed)
    return Card(name, identity.key, identity.seal)


def _write(path: Path, document: Document) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(documents.dump(document))
