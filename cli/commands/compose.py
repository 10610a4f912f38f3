"""`scripnet compose`: a network that lasts, as a Compose project."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands.community import Witnesses
from scripnet.cli.commands.members import App
from scripnet.cli.stopping import interruptible
from scripnet.cli.telling.output import Json, count, emit, note, say


@options.takes(options.protocol_options)
def compose(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project's folder.")],
    peers: Annotated[int, typer.Option(metavar="N", help="How many peers.")] = 8,
    witnesses: Witnesses = 0,
    app: App = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier project.")] = False,
    json: Json = False,
    **protocol: Any,
) -> None:
    """Write a Compose project: a container for each peer, a broker and the live page.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.apps.program import check
    from scripnet.lab.containers import bundle, project

    project.require_room(folder, force)
    packed = None if app is None else bundle.pack(check(app), note)
    terms, rho = options.protocol(peers, **protocol), protocol["rho"]
    with interruptible():
        project.write_project(folder, peers, terms, rho, packed, force, note, witnesses)
    if json:
        size = {"peers": peers, "tokens": terms.tokens, "threshold": terms.threshold}
        emit({"path": str(folder.absolute()), **size, "witnesses": witnesses})
        return
    say(f"{count(peers, 'peer')}, {count(terms.tokens, 'token')}, threshold {terms.threshold}.")
    if witnesses:
        say(
            f"{count(witnesses, 'more member')} will only witness. Witnesses under one operator "
            "amount to trusting that operator."
        )
    say(f"Start them with: cd {shlex.quote(str(folder))} && docker compose up -d")
    say("The live page is then at http://127.0.0.1:8000")
