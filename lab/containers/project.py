"""Writes a Compose project that needs nothing outside its folder but the base image."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from string import Template

from scripnet.designer.choosing.terms import Terms
from scripnet.designer.issuing import witness_names
from scripnet.lab.containers import image
from scripnet.lab.containers.bundle import Bundle
from scripnet.protocol.errors import BadInput

_MARK = ".scripnet"
_OURS = (_MARK, ".dockerignore", "compose.yaml", "Dockerfile", "pyproject.toml", "docker", "src")
_IGNORED = "# Only what the image needs.\n*\n!pyproject.toml\n!docker\n!src\n"


def require_room(folder: Path, force: bool) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise BadInput(f"{folder} is not a folder")
    taken = [name for name in _OURS if os.path.lexists(folder / name)]
    if taken and _MARK not in taken:
        raise BadInput(
            f"{folder} already holds {', '.join(taken)}, which `compose` did not write and even "
            "--force leaves alone. Name another folder"
        )
    if taken and not force:
        raise BadInput(f"{folder} already holds a project. Name another folder, or give --force")


def write_project(
    folder: Path,
    peers: int,
    terms: Terms,
    rho: float,
    app: Bundle | None = None,
    force: bool = False,
    tell: Callable[[str], None] = lambda news: None,
    witnesses: int = 0,
) -> None:
    """It holds no key: the designer's container issues the network at the first `up`."""
    require_room(folder, force)
    only = witness_names(witnesses)
    files = image.whole_context(peers + witnesses, app, tell)
    files[_MARK] = b"`scripnet compose --force` may replace what it wrote in this folder.\n"
    files[".dockerignore"] = _IGNORED.encode()
    tag = f"scripnet:compose-{image.digest(image.base_image(), sorted(files.items()))}"
    files["compose.yaml"] = _compose_file(tag, peers, terms, rho, app, only).encode()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as draft:
        for name, content in files.items():
            (path := Path(draft, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        for name in _OURS:
            if (folder / name).is_dir() and not (folder / name).is_symlink():
                shutil.rmtree(folder / name)
            Path(draft, name).replace(folder / name)


def _compose_file(
    tag: str, peers: int, terms: Terms, rho: float, app: Bundle | None, only: list[str]
) -> str:
    protocol = f"--peers={peers} --tokens={terms.tokens} --threshold={terms.threshold} --rho={rho}"
    if terms.environment:
        protocol += f" --ratio={terms.environment.ratio} --beta={terms.environment.beta}"
    if only:
        protocol += f" --witnesses={len(only)}"
    job = ["--app", app.path.replace("$", "$$")] if app else ["--ask-every", "${ASK_EVERY:-2}"]
    if terms.tries > 1 and not app:
        job += ["--tries", str(terms.tries)]
    run = ["scripnet", "run", "/data", "--broker", "mqtt://broker:1883"]
    command = [*run, "--report", *job]
    numbers = range(1, peers + 1)
    homes = [*(f"peer{n}" for n in numbers), *only]
    services = [
        f'  peer{n}:\n    <<: *peer\n    volumes: ["peer{n}:/data", "work{n}:/work"]'
        for n in numbers
    ] + [
        f"  {name}:\n    <<: *member\n    command: {json.dumps(run)}\n    networks: [inside]\n"
        f'    volumes: ["{name}:/data"]'
        for name in only
    ]
    return Template((image.ROOT / "docker" / "project.yaml").read_text("utf-8")).substitute(
        image=tag,
        base=image.base_image(),
        peers=peers,
        tries=terms.tries,
        protocol=protocol,
        command=json.dumps(command, ensure_ascii=False),
        slots="\n".join(f"      - {home}:/peers/{n}" for n, home in enumerate(homes, 1)),
        services="\n".join(services),
        volumes="\n".join(f"  {name}:" for name in (*homes, *(f"work{n}" for n in numbers))),
    )
