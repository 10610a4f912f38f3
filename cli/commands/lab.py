"""`scripnet simulate`, `lab`, `compose` and `broker`: run a trial or a lasting network."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options, terminal
from scripnet.cli.terminal import Json, count, emit, interruptible, note, progress, say
from scripnet.cli.text.results import require_clean, show
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.lab import Result


class Starts(StrEnum):
    steady = "steady"
    even = "even"
    lopsided = "lopsided"


Roster = Annotated[
    Path | None,
    typer.Option("--roster", metavar="FILE", help="A CSV whose name column labels the peers."),
]
Mix = Annotated[
    list[str] | None,
    typer.Option(
        "--mix",
        metavar="STRATEGY=N,...",
        help="Peers that do not comply, as in free-rider=2,altruist=10%. Also hoarder, "
        "threshold-K and best-response.",
    ),
]
Start = Annotated[
    Starts,
    typer.Option(
        "--start",
        metavar="START",
        help="How tokens begin: steady (the steady state), even, or lopsided (held by as few "
        "peers as the ceiling allows).",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Write JSON, CSV and an HTML report to this folder."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier report in --out.")]
Requests = Annotated[
    bool, typer.Option("--requests", help="Also write requests.csv, a row a request, in --out.")
]


App = Annotated[
    Path | None,
    typer.Option(
        "--app", metavar="FILE", help="Run this Python file, which has `async def main(node)`."
    ),
]
Direct = Annotated[
    bool,
    typer.Option(
        "--direct",
        help="Have every peer listen, and buy files and large results without the broker.",
    ),
]
Baseline = Annotated[
    bool,
    typer.Option(
        "--baseline",
        help="Run the same seed again with tokens that never bind, and say who gained and lost.",
    ),
]


def _line(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


def line_options(
    latency: Annotated[
        str | None,
        _line(
            "TIME",
            "The round trip of each peer's line to the broker, as in 80ms. Or a range from which "
            "each draws its own, as in 20ms..200ms.",
        ),
    ] = None,
    uplink: Annotated[
        str | None, _line("RATE", "What each peer can send, as in 2Mbit or 500kB. Or a range.")
    ] = None,
    downlink: Annotated[
        str | None, _line("RATE", "What each peer can receive, as in 20Mbit. Or a range.")
    ] = None,
    uptime: Annotated[
        float | None,
        _line("NUMBER", "Stop and start peers, so that each is online for this share."),
    ] = None,
) -> None:
    """Options for peers' lines, declared for `options.takes`. `Lines.from_options` reads them."""


def live_options(
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="The broker's URL, or a cluster's with commas between. "
            "By default the lab starts its own, whatever SCRIPNET_BROKER says.",
        ),
    ] = None,
    docker: Annotated[
        bool, typer.Option("--docker", help="Run each peer in a container of its own.")
    ] = False,
    direct: Direct = False,
) -> None:
    """The options of a run in real time, declared for `options.takes`."""


def node_options(
    app: App = None,
    seconds: Annotated[
        str | None,
        typer.Option(
            "--seconds",
            metavar="SECONDS",
            help="How long the app runs, as in 90, 5m or 1h. By default 20.",
        ),
    ] = None,
    witnesses: options.Witnesses = 0,
) -> None:
    """The options that need real nodes, declared for `options.takes`."""


def run_options(
    context: typer.Context,
    peers: options.Peers = None,
    rounds: options.Rounds = 200,
    seed: options.Seed = 1,
    mix: Mix = None,
    start: Start = Starts.steady,
    roster: Roster = None,
    encoding: options.Encoding = None,
    out: Out = None,
    force: Force = False,
    requests: Requests = False,
    trace: options.Trace = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    half_life: options.HalfLife = None,
    baseline: Baseline = False,
) -> None:
    """The options of any run, declared for `options.takes`.

    Each is passed on as the keyword of that name in `lab.options.Options`.
    """


def keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The options that the user typed, as keywords for `run`, `simulate` or `sweep`.

    The others are left out, because their defaults depend on the workload.
    """
    source = given["context"].get_parameter_source
    typed = {
        name: value
        for name, value in given.items()
        if name != "context" and source(name).name != "DEFAULT"
    }
    if typed.get("requests") and "out" not in typed:
        raise BadInput("--requests adds a file to a report: give --out too")
    return typed | ({"mix": ",".join(typed["mix"])} if typed.get("mix") else {})


def unit(given: dict[str, Any]) -> str:
    """What a run's progress is counted in."""
    return "Seconds" if given.get("app") else "Requests" if given.get("trace") else "Rounds"


@contextmanager
def progress_once_begun(label: str, expected: int) -> Iterator[Callable[[int, int], None]]:
    """A progress bar that appears only at the first report of progress.

    So a job that is refused for its options is not first announced as a long one.
    """
    with ExitStack() as stack:
        bars: list[Callable[[int, int], None]] = []

        def advance(done: int, total: int) -> None:
            if not bars:
                bars.append(stack.enter_context(progress(label, expected=expected)))
            bars[0](done, total)

        yield advance


@contextmanager
def shown_if_unsaved(show: Callable[[Any, bool], None], json: bool) -> Iterator[None]:
    from scripnet.lab.api import Unsaved

    try:
        yield
    except Unsaved as error:
        show(error.result, json)
        raise


def conclude(result: Result, json: bool) -> None:
    if json:
        emit(result.to_json())
    else:
        show(result._run)
    if result.report:
        note(f"The report is in {result.report}")


def require_sound(result: Result) -> None:
    """Raise if something went wrong in a run. Call it after the run is shown and saved."""
    if audit := result._run.audit:
        require_clean(audit)
    if (app := result._run.app) and app.faults:
        raise ScripnetError(f"the app failed at {count(len(app.faults), 'peer')}: see above")
    if (baseline := result._run.baseline) and baseline.failure:
        raise ScripnetError("the baseline failed: see above")


@options.takes(
    options.protocol_options,
    run_options,
    live_options,
    node_options,
    line_options,
)
def lab(json: Json = False, **given: Any) -> None:
    """Run real nodes through random matching, a trace or an app, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab import run

    with (
        shown_if_unsaved(conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress(unit(given)) as advance,
    ):
        result = run(progress=advance, tell=note, **keywords(given))
    conclude(result, json)
    require_sound(result)


def broker(
    port: Annotated[
        int, typer.Option(metavar="N", help="The port on 127.0.0.1; 0 takes any free one.")
    ] = 1883,
    json: Json = False,
) -> None:
    """Run an MQTT broker for this machine, until Ctrl-C."""
    from scripnet.lab.hosts.broker import serve

    def ready(url: str) -> None:
        if json:
            emit({"url": url})
        else:
            say(f"Listening on {url} (Ctrl-C stops it)")

    with suppress(KeyboardInterrupt), interruptible():
        serve(port, ready)


def _refused_options(
    direct: Annotated[bool, typer.Option("--direct", hidden=True)] = False,
) -> None:
    """Hidden options, accepted only so that the error can say why a simulation lacks them."""


@options.takes(
    options.protocol_options,
    run_options,
    node_options,
    line_options,
    _refused_options,
)
def simulate(json: Json = False, **given: Any) -> None:
    """Simulate random matching, a trace or an app, without waiting for real time.

    With an app, witnesses or a line's option, real nodes run on a virtual clock.
    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.options import PEERS
    from scripnet.lab import simulate

    expected = terminal.simulating(given["peers"] or PEERS, given["rounds"])
    with (
        shown_if_unsaved(conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress_once_begun(unit(given), expected) as advance,
    ):
        result = simulate(progress=advance, **keywords(given))
    conclude(result, json)
    require_sound(result)


@options.takes(options.protocol_options, line_options)
def compose(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project's folder.")],
    peers: Annotated[int, typer.Option(metavar="N", help="How many peers.")] = 8,
    witnesses: options.Witnesses = 0,
    app: App = None,
    direct: Direct = False,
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
    from scripnet.designer.options import ProtocolOptions, keywords
    from scripnet.lab.containers.compose import peers_in, require_room, write_project
    from scripnet.lab.options import plan
    from scripnet.lab.scenario.lines import UNSHAPED

    require_room(folder, force)
    given |= {"peers": peers, "witnesses": witnesses, "app": app, "seed": seed, "direct": direct}
    with options.warnings_shown():
        terms = (planned := plan("compose", given)).scenario
    if seed is not None and not (terms.spread or terms.lines.varied):
        raise BadInput("--seed draws from a spread or a range of lines: give one, or leave it out")
    names = ProtocolOptions.__annotations__
    protocol = keywords("compose", {name: given[name] for name in names}, names)
    before = peers_in(folder)
    with interruptible():
        write_project(folder, planned, protocol, force, note)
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
