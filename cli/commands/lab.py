"""`scripnet simulate`, `lab`, `compose` and `broker`: run a trial or a lasting network."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options, terminal
from scripnet.cli.terminal import Json, count, emit, interruptible, note, progress, say
from scripnet.cli.text.results import require_clean, show
from scripnet.lab.option_table import OPTIONS, named, taken_by
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.lab import Result


# `scripnet run` takes these too.
App = Annotated[Path | None, options.flag(OPTIONS["app"])]
line_options = named("latency", "uplink", "downlink", "uptime")
app_options = named("settings")

_COMPOSED_PEERS = 8
_ONE_AT_A_TIME = 15  # about how many times longer drawn demand takes than rounds on arrays


def _require_out(given: dict[str, Any]) -> None:
    """In Python a result holds its requests, but a command can only write them."""
    if "requests" in given and "out" not in given:
        raise BadInput("--requests adds a file to a report: give --out too")


def unit(given: dict[str, Any]) -> str:
    """What a run's progress is counted in."""
    one_at_a_time = any(map(given.get, ("trace", "popularity", "activity")))
    return "Seconds" if given.get("app") else "Requests" if one_at_a_time else "Rounds"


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


@options.takes(taken_by("lab"))
def lab(json: Json = False, **given: Any) -> None:
    """Run real nodes through random matching, a trace or an app, and measure their efficiency.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab import run

    _require_out(given)
    with (
        shown_if_unsaved(conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress(unit(given)) as advance,
    ):
        result = run(progress=advance, tell=note, **given)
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


@options.takes(taken_by("simulate"))
def simulate(
    # This is accepted only so that the error can say why a simulation lacks it.
    direct: Annotated[bool, typer.Option("--direct", hidden=True)] = False,
    json: Json = False,
    **given: Any,
) -> None:
    """Simulate random matching, a trace or an app, without waiting for real time.

    With an app, witnesses or a line's option, real nodes run on a virtual clock.
    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.options import PEERS
    from scripnet.lab import simulate

    _require_out(given)
    rounds = given.get("rounds", OPTIONS["rounds"].default)
    expected = terminal.simulating(given.get("peers", PEERS), rounds)
    if unit(given) == "Requests" and "trace" not in given:
        expected *= _ONE_AT_A_TIME
    with (
        shown_if_unsaved(conclude, json),
        options.warnings_shown(),
        interruptible(),
        progress_once_begun(unit(given), expected) as advance,
    ):
        result = simulate(progress=advance, direct=direct, **given)
    conclude(result, json)
    require_sound(result)


@options.takes(
    taken_by("compose"),
    [
        replace(OPTIONS["peers"], default=_COMPOSED_PEERS, help="How many, without a roster."),
        replace(OPTIONS["seed"], default=None, help="Decides which peer draws what. By default 1."),
        replace(OPTIONS["start"], default="even"),
    ],
)
def compose(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project's folder.")],
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier project.")] = False,
    json: Json = False,
    **given: Any,
) -> None:
    """Write a Compose project: a container for each peer, a broker and the live page.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.lab.containers.compose import peers_in, require_room, write_project
    from scripnet.lab.options import plan, protocol_setting
    from scripnet.lab.scenario.lines import UNSHAPED

    require_room(folder, force)
    if "roster" not in given:
        given.setdefault("peers", _COMPOSED_PEERS)
    with options.warnings_shown():
        terms = (planned := plan("compose", given)).scenario
    peers, witnesses = terms.peers, terms.witnesses
    before = peers_in(folder)
    with interruptible():
        write_project(folder, planned, protocol_setting(given), force, note)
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
    for name, traits in terms.traits.items():
        members = count(terms.memberships.count(name), "peer")
        say(f"{name}: {', '.join(filter(None, (members, traits.written)))}.")
    if terms.not_acted_out:
        flags = " and ".join(OPTIONS[name].flag for name in terms.not_acted_out)
        say(f"The peers do not act out {flags}, though the protocol and the prediction assume so.")
    if planned.app and terms.shaped:
        say(UNSHAPED)
    if witnesses:
        say(
            f"{count(witnesses, 'more member')} will only witness. Witnesses under one operator "
            "amount to trusting that operator."
        )
    say(f"Start them with: cd {shlex.quote(str(folder))} && docker compose up -d")
    say("The live page is then at http://127.0.0.1:8000")
