"""`scripnet compose`: write a Compose project that runs a lasting network."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from scripnet.cli.options import common_options as options
from scripnet.cli.options import lab_and_simulate
from scripnet.cli.output.terminal import Json, count, emit, note, say
from scripnet.cli.signals import interruptible
from scripnet.protocol.errors import BadInput


@options.takes(options.protocol_options, lab_and_simulate.line_options)
def compose(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project's folder.")],
    peers: Annotated[int, typer.Option(metavar="N", help="How many peers.")] = 8,
    witnesses: options.Witnesses = 0,
    app: lab_and_simulate.App = None,
    direct: lab_and_simulate.Direct = False,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", help="Decides which peer draws what, from a spread or a range."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier project.")] = False,
    json: Json = False,
    **given: Any,
) -> None:
    """Write a Compose project: a container for each peer, a broker and the live page.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.checking_protocol_keywords import ProtocolOptions, keywords
    from scripnet.lab.containers import compose_project
    from scripnet.lab.options_to_experiment import plan
    from scripnet.lab.scenario.line_options import UNSHAPED

    compose_project.require_room(folder, force)
    given |= {"peers": peers, "witnesses": witnesses, "app": app, "seed": seed, "direct": direct}
    with options.warnings_shown():
        terms = (planned := plan("compose", given)).scenario
    if seed is not None and not (terms.spread or terms.lines.varied):
        raise BadInput("--seed draws from a spread or a range of lines: give one, or leave it out")
    names = ProtocolOptions.__annotations__
    protocol = keywords("compose", {name: given[name] for name in names}, names)
    before = compose_project.peers_in(folder)
    with interruptible():
        compose_project.write_project(folder, planned, protocol, force, note)
    if before and before < peers:
        note(
            f"The project had {before} peers. If its volumes hold their network, `up` admits the "
            "new peers, and the network keeps its wallets, its supply and its threshold."
        )
    elif before and before > peers:
        note(
            f"The project had {before} peers, and a network cannot shrink. If its volumes hold "
            f"theirs, write it again with --peers {before}. From there, `docker compose down -v` "
            "deletes every wallet and makes way for a smaller network."
        )
    if json:
        size = {"peers": peers, "tokens": terms.tokens, "threshold": terms.threshold}
        emit({"path": str(folder.absolute()), **size, "witnesses": witnesses})
        return
    say(f"{count(peers, 'peer')}, {count(terms.tokens, 'token')}, threshold {terms.threshold}.")
    if described := terms.lines.describe():
        say(f"Their lines: {', '.join(described)}.")
    if app and terms.lines.slow:
        say(UNSHAPED)
    if witnesses:
        say(
            f"{count(witnesses, 'more member')} will only witness. Witnesses under one operator "
            "amount to trusting that operator."
        )
    say(f"Start them with: cd {shlex.quote(str(folder))} && docker compose up -d")
    say("The live page is then at http://127.0.0.1:8000")
