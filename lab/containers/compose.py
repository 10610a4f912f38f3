"""Writes a Compose project that needs nothing outside its folder but the base image."""

import json
import os
import re
import secrets
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from string import Template
from typing import Any

import msgspec

from scripnet.designer import outputs
from scripnet.designer.issuance import witness_names
from scripnet.lab.containers import image
from scripnet.lab.containers.image import Bundle, pack
from scripnet.lab.containers.wheels import digest
from scripnet.lab.experiment import Experiment
from scripnet.lab.hosts.orders import HOST_VARIABLE, Setup, setups
from scripnet.lab.scenario.scenario import Scenario, start_holdings
from scripnet.protocol import limits

_RUN = ("scripnet", "run", "/data", "--broker", "mqtt://broker:1883", "--wait")
_DIRECT_PORT = 7000
_MARK = ".scripnet"
_OURS = (_MARK, ".dockerignore", "compose.yaml", "Dockerfile", "pyproject.toml", "docker", "src")
_IGNORED = "# Only what the image needs.\n*\n!pyproject.toml\n!docker\n!src\n"
_NAMED = re.compile(rb"^[ \t]*(?:export[ \t]+)?COMPOSE_PROJECT_NAME\b.*", re.MULTILINE)
_WHY_NAMED = b"\n# Keep this line: Compose finds the volumes, and so the wallets, by this name.\n"


def require_room(folder: Path, force: bool) -> list[Path]:
    """Check that a project can be written, and give the parts of the one that it would replace."""
    is_project = os.path.lexists(folder / _MARK)
    return outputs.require_room((folder / name for name in _OURS), force, lambda _: is_project)


def peers_in(folder: Path) -> int | None:
    """The size of the project that the folder holds, if it holds one."""
    file = folder / "compose.yaml"
    found = file.is_file() and re.search(rb"--peers=(\d+)", file.read_bytes())
    return int(found[1]) if found else None


def write_project(
    folder: Path,
    experiment: Experiment,
    options: Mapping[str, Any],
    force: bool = False,
    tell: Callable[[str], None] = lambda news: None,
) -> None:
    """Write the project. It holds no key, since the network is issued at the first `up`.

    `options` are those that gave the protocol. When the project is rewritten for more peers, the
    designer's container uses them to recognise the network that it issued before.
    """
    earlier = require_room(folder, force)
    scenario, source = experiment.scenario, experiment.app and experiment.app.source
    app = pack(source, tell) if isinstance(source, Path) else None
    files = image.whole_context(scenario.peers + scenario.witnesses, app, tell)
    setting = _name_setting(folder)
    files[_MARK] = (
        b"`scripnet compose --force` may replace what it wrote in this folder.\n" + setting
    )
    files[".dockerignore"] = _IGNORED.encode()
    tag = f"scripnet:compose-{digest(image.base_image(), sorted(files.items()))}"
    files["compose.yaml"] = _compose_file(tag, scenario, options, app).encode()
    with outputs.drafted(folder, earlier) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
    settings = folder / ".env"
    if setting and not (settings.exists() and _NAMED.search(settings.read_bytes())):
        with settings.open("ab") as file:  # the user's own settings may be in it
            file.write(_WHY_NAMED + setting)


def _name_setting(folder: Path) -> bytes:
    """The line of `.env` that names the project. Compose 1 takes no name in `compose.yaml`.

    Compose would otherwise name it for its folder, and take two such projects for one. A project of
    an earlier release gets no line, since its volumes are under the name that it has had.
    """
    if (mark := folder / _MARK).is_file():
        found = _NAMED.search(mark.read_bytes())
        return found[0] + b"\n" if found else b""
    words = re.findall("[a-z0-9]+", folder.resolve().name.lower())
    name = "-".join(words)[:24].rstrip("-") or "scripnet"
    return f"COMPOSE_PROJECT_NAME={name}-{secrets.token_hex(4)}\n".encode()


def _compose_file(
    tag: str, scenario: Scenario, options: Mapping[str, Any], app: Bundle | None
) -> str:
    peers, only = scenario.peers, witness_names(scenario.witnesses)
    protocol = f"--peers={peers} --tokens={scenario.tokens} --threshold={scenario.threshold}"
    protocol += f" --rho={scenario.rho} --holdings={','.join(map(str, start_holdings(scenario)))}"
    if scenario.environment:
        protocol += f" --ratio={scenario.environment.ratio} --beta={scenario.environment.beta}"
    if scenario.bytes_per_token != limits.BYTES_PER_TOKEN:
        protocol += f" --bytes-per-token={scenario.bytes_per_token}"
    if only:
        protocol += f" --witnesses={len(only)}"
    protocol += f" {shlex.quote(f'--options={json.dumps(options)}')}"
    numbers = range(1, peers + 1)
    homes = [*(f"peer{n}" for n in numbers), *only]
    services = [
        f"  peer{n}:\n    <<: *peer\n    command: {_peer_command(setup, scenario.tries, app)}\n"
        f"    environment: {{{HOST_VARIABLE}: peer{n}}}\n"
        f'    volumes: ["peer{n}:/data", "work{n}:/work"]'
        for n, setup in enumerate(setups(scenario), 1)
    ] + [
        f"  {name}:\n    <<: *member\n    command: {json.dumps(_RUN)}\n    networks: [inside]\n"
        f'    volumes: ["{name}:/data"]'
        for name in only
    ]
    assumed = {"tries": scenario.tries} | scenario.conditions.departures
    return Template((image.ROOT / "docker" / "project.yaml").read_text("utf-8")).substitute(
        image=tag,
        base=image.base_image(),
        peers=peers,
        prediction=" ".join(
            f"--{name.replace('_', '-')} {value}" for name, value in assumed.items()
        ),
        protocol=protocol,
        slots="\n".join(f"      - {home}:/peers/{n}" for n, home in enumerate(homes, 1)),
        services="\n".join(services),
        volumes="\n".join(f"  {name}:" for name in (*homes, *(f"work{n}" for n in numbers))),
    )


def _peer_command(setup: Setup, tries: int, app: Bundle | None) -> str:
    job = ["--app", app.path.replace("$", "$$")] if app else ["--ask-every", "${ASK_EVERY:-2}"]
    if tries > 1 and not app:
        job += ["--tries", str(tries)]
    if setup.direct:
        job += ["--listen", f"peer{setup.peer + 1}:{_DIRECT_PORT}"]
    job += ["--setup", msgspec.json.encode(setup).decode().replace("$", "$$")]
    return json.dumps([*_RUN, "--report", *job], ensure_ascii=False)
