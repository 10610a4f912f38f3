"""The list of commands, and how a failure becomes an exit code.

Commands import what they need when they run, so that `--help` loads no numpy, MQTT or cryptography.
"""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from scripnet.cli.commands import (
    audit,
    design,
    doctor,
    files,
    history,
    issue,
    join,
    lab,
    member,
    renew,
    sweep,
    watch,
)
from scripnet.cli.terminal import complain, pipe_closed, say
from scripnet.cli.usage import Command, refuse_stray_urls
from scripnet.protocol.errors import BadInput, ScripnetError

# In the order that a newcomer needs them.
_COMMANDS: dict[Callable[..., None], str] = {
    lab.lab: "Run a trial network of real nodes, and measure it.",
    design.design: "Find the best token supply and serving threshold.",
    design.check: "Say whether selfish peers would follow a protocol.",
    lab.simulate: "Simulate a network of any size, and measure it.",
    issue.issue: "Make a network: its charter, passes and tokens.",
    lab.compose: "Write a Compose project for a network of containers.",
    lab.broker: "Run an MQTT broker for this machine.",
    doctor.doctor: "Say whether a broker will do, and what to change.",
    member.run: "Run a member's node.",
    member.status: "Show what a member holds.",
    history.history: "List a member's requests and sales.",
    member.members: "List the other members that are online.",
    files.share: "Sell files and folders.",
    files.search: "List the files that other members share.",
    files.get: "Buy files and folders.",
    files.discard: "Forget unfinished downloads.",
    files.unshare: "Stop selling what `get --reshare` fetched.",
    join.keygen: "Make a member's own key, and print its card.",
    issue.admit: "Add members to a network.",
    join.publish: "Leave members' passes and tokens on a broker.",
    join.invite: "Print the one word that members join with.",
    join.join: "Fetch and verify a member's pass and tokens.",
    watch.watch: "Show a running network's efficiency.",
    audit.audit: "Account for every token.",
    member.restore: "Rebuild a wallet from the witnesses.",
    issue.roster: "Print today's members, as a roster.",
    renew.renew: "Change a network's witnesses, members, keys or protocol.",
    sweep.sweep: "Vary one option, and tabulate or plot efficiency.",
    sweep.figures: "Draw our versions of the paper's four figures.",
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for command, summary in _COMMANDS.items():
    app.command(cls=Command, short_help=summary)(command)


def _version() -> str:
    import tomllib
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("scripnet")
    except PackageNotFoundError:  # the Docker image holds the source, not an installed package
        project = Path(__file__).parents[1] / "pyproject.toml"
        return str(tomllib.loads(project.read_text("utf-8"))["project"]["version"])


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"scripnet {_version()}")
        raise typer.Exit


@app.callback()
def _scripnet(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Token exchange for peer-to-peer communities: design it, run it, measure it.

    To see it work: scripnet lab -r 5 --beta 0.95
    """


def main() -> None:
    # A name may have characters that the locale cannot encode.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        refuse_stray_urls(sys.argv[1:])
        app(prog_name="scripnet")
    except (ScripnetError, OSError) as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except (MemoryError, ImportError) as error:
        # The second is how a library fails to load when the address space is used up.
        if isinstance(error, ImportError) and "failed to map segment" not in str(error):
            raise
        complain("out of memory. Make the job smaller, or allow it more memory")
        sys.exit(1)
    finally:
        if pipe_closed.is_set():
            sys.exit(141)  # as a shell reports a death by SIGPIPE
