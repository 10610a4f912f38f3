"""`scripnet run`, `status`, `members` and `restore`: the commands for a member's own home."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands import lab
from scripnet.cli.options import Broker, Home
from scripnet.cli.terminal import (
    Json,
    count,
    emit,
    host_and_port,
    log_warnings,
    never_blocking,
    note,
    say,
    table,
)
from scripnet.cli.text.results import say_reshared, say_unfinished
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.node.membership.status import Status


@never_blocking(serving=True)
@options.takes(lab.line_options, lab.app_options)
def run(
    home: Home,
    more: Annotated[
        list[Path] | None,
        typer.Argument(metavar="HOME", help="Further homes, to run in the same process."),
    ] = None,
    broker: Broker = None,
    wait: options.Wait = False,
    ask_every: Annotated[
        float | None, options.seconds("Also ask a random member for `echo`, this often.")
    ] = None,
    tries: Annotated[
        int | None,
        typer.Option(metavar="N", help="With --ask-every: ask up to this many members a request."),
    ] = None,
    threshold: Annotated[
        int | None,
        typer.Option(
            metavar="K",
            help="Serve while holding this many tokens or fewer, instead of the charter's "
            "threshold. -1 never serves.",
        ),
    ] = None,
    report: options.Report = False,
    app: lab.App = None,
    listen: options.Listen = None,
    advertise: options.Advertise = None,
    direct: options.Direct = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Log every trade, refusal and fraud.")
    ] = False,
    json: Json = False,
    # A Compose project gives each peer its `Setup`, as JSON, in place of the options that make one.
    setup: Annotated[str | None, typer.Option(hidden=True)] = None,
    **line: Any,
) -> None:
    """Run members that witness and sell `echo`, or run an app, until Ctrl-C.

    A member that only witnesses sells and buys nothing, whatever the options.
    """
    import asyncio
    import re
    import time
    from collections.abc import AsyncIterator
    from contextlib import nullcontext
    from functools import partial
    from random import Random

    from scripnet.lab.hosts import app as apps
    from scripnet.lab.hosts import echo, exits, orders
    from scripnet.lab.hosts.member import unattended_node
    from scripnet.lab.hosts.settings import configured
    from scripnet.lab.scenario.lines import Lines
    from scripnet.lab.scenario.strategies import DEVIANTS, conduct
    from scripnet.node import Node, tasks
    from scripnet.node.events import Event
    from scripnet.node.transport.link import wait_for_broker

    if (settings := line.pop("settings", {})) and not app:
        raise BadInput("--set gives an app a setting: give --app too")
    if app and ask_every:
        raise BadInput("an app makes its own requests: leave out --ask-every")
    if tries is not None and ask_every is None:
        raise BadInput("--tries is for the requests that --ask-every makes: give that too")
    if tries is not None and tries < 1:
        raise BadInput(f"--tries is a whole number of 1 or more, not {tries}")
    if any(re.search(r"..:/|:.*@", str(each)) and not each.is_dir() for each in more or ()):
        # The argument is not repeated in the error, since it may hold a password.
        raise BadInput("one of the homes looks like a broker's URL: give that with --broker")
    homes = [each.absolute() if app else each for each in (home, *(more or ()))]  # an app may chdir
    places = [each.resolve() for each in homes]
    if twice := [each for at, each in enumerate(homes) if places[at] in places[:at]]:
        raise BadInput(f"{twice[0]} is named twice, and a home has one node")
    if more and listen and (advertise or not listen.endswith(":0")):
        raise BadInput(
            "several homes cannot share a port: give --listen HOST:0, and no --advertise"
        )
    lines = Lines.from_options(line)
    if listen or direct:
        lines.refuse_if_slow("listen" if listen else "direct")
    if setup is None:
        setups = orders.drawn_setups(homes, lines, threshold, direct)
    elif more or direct or threshold is not None or lines != Lines():
        raise BadInput("--setup replaces --threshold, --direct and a line's options, for one home")
    else:
        setups = {homes[0]: orders.read_setup(setup, homes[0])}
    first = setups[homes[0]]
    mains: dict[Path, apps.Main] = {}
    if app:
        apps.surround(str(file := apps.check(app)))
        with apps.seeded(first.seed, first.peer) if setup else nullcontext():
            main = apps.load(file)
        for each, its in setups.items():
            mains[each] = configured(main, its.settings | settings, its.group, its.seed, its.peer)
    nodes = {
        each: unattended_node(
            its,
            broker and options.broker_url(broker, each),
            report=report,
            listen=listen,
            advertise=advertise,
        )
        for each, its in setups.items()
    }
    for node in () if app else nodes.values():
        echo.sell_echo(node)
    starting = set(nodes.values())
    loggers: list[asyncio.Task[None]] = []  # the loop alone would not keep a task alive

    async def log(who: str, events: AsyncIterator[Event]) -> None:
        async for event in events:
            note(f"{time.strftime('%H:%M:%S')} {who}{event}")

    def described(node: Node) -> dict[str, object]:
        where = {"listening": host_and_port(node.listening)} if node.listening else {}
        return {"name": node.name, "id": node.id, "holding": node.holding, **where}

    strategies = {nodes[each]: its.strategy for each, its in setups.items()}

    def ready(node: Node) -> None:
        if (strategy := strategies[node]) in DEVIANTS or strategy.startswith("threshold-"):
            node._running_peer.serving.declare(conduct(strategy, node.threshold).threshold)
        if verbose:
            who = f"{node.name}: " if more else ""
            loggers.append(asyncio.create_task(log(who, node.events())))
        if node not in starting:  # it is starting again after --uptime took it offline
            return
        starting.remove(node)
        if node.listening and not json:
            note(f"{node.name} listens for direct connections on {host_and_port(node.listening)}.")
        if json:
            if not starting:
                each = list(map(described, nodes.values()))
                emit({"members": each} if more else each[0])
        elif ended := node._running_peer.ended:
            say(f"{node.name} is running, but cannot trade: {ended}. Ctrl-C stops it.")
        elif node._home.grant.witness_only:
            say(f"{node.name} is running, and only witnesses. Ctrl-C stops it.")
        else:
            say(f"{node.name} is running with {count(node.holding, 'token')}. Ctrl-C stops it.")

    async def serve(home: Path) -> None:
        node, its, buy = nodes[home], setups[home], None
        if ask_every and conduct(its.strategy, 0).spends:
            buy = partial(echo.ask, node, ask_every, Random(f"{its.seed}/{its.peer}"), tries or 1)
        work = partial(echo.serve, node, home, ready, buy)
        if app and not node._home.grant.witness_only:
            work = partial(apps.serve, mains[home], node, home, ready)
        # Once a node has run, it waits for an absent broker when --uptime restarts it.
        patient = partial(wait_for_broker, work, lambda: wait or node not in starting)
        await (its.schedule.follow(its.peer, patient) if its.schedule else patient())

    log_warnings()
    serving = echo.together(nodes, serve)
    try:
        with suppress(asyncio.CancelledError, KeyboardInterrupt):
            tasks.run(tasks.until_signal(serving))
    finally:
        if app:
            exits.limit_hooks(orders.BLOCKED)


def status(
    home: Home,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Ask this broker which witnesses are away. Without it, a running node tells.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Show what a member holds, and which witnesses are away. Its node may be running."""
    from scripnet.node.membership.status import read_status

    if broker is None:
        found = read_status(home)
    else:
        from scripnet.node import tasks
        from scripnet.node.discovery.observer import online_witnesses

        url = options.broker_url(broker, home)
        found = read_status(home, lambda network: tasks.run(online_witnesses(network, url)))
    report = found.to_json()
    if json:
        emit(report)
        return
    serving = "yes" if report["serving"] else "no"
    table(
        [
            ("name", found.name),
            ("id", found.id),
            ("network", found.founding),
            *([("renewed as", found.network)] if found.network != found.founding else []),
            ("holding", count(len(found.held), "token")),
            ("serving", f"{serving}: {_why_serving(found)}"),
            ("witness", "yes" if found.witness else "no"),
            ("pending", count(len(found.paying), "payment")),
            ("uncollected", count(found.uncollected, "result")),
        ],
        indent="",
    )
    table(found.results)
    say_unfinished(found.downloads)
    say_reshared(found.reshared)
    if (found.spent or found.downloads) and not (found.held or found.reshared or found.closed):
        say("To earn tokens, share something, or sell again what you fetch, with `get --reshare`.")
    if found.dropped:
        say(f"This home can trade no more: {found.dropped}.")
        say("Its tokens are void, and waiting will not change that. The designer can say more.")
        say("If the designer admits this key again, `scripnet join` brings the home back.")
    elif found.closed:
        say("The designer has closed the network. No token moves until this member's node has")
        say("followed it to its successor, which it does by itself while it runs.")
    elif found.attendance:
        say(str(found.attendance))
    else:
        say("Which witnesses are away is not known: run this member's node, or give --broker URL.")
    _say_votes_held_back(found.awaited, found.doubtful)


def _why_serving(found: "Status") -> str:
    from scripnet.lab.scenario.strategies import ALWAYS

    rule = found.rule
    if found.closed:
        return "it is no longer a member" if found.dropped else "the network is closed"
    if found.witness_only:
        return "it only witnesses"
    if rule.own_strategy:
        if rule.answer is None:
            return "its node's own strategy decides, and has not been asked yet"
        did = "served" if rule.answer else "declined"
        return f"its node's own strategy decides, and {did} the latest request"
    when = f"serves while holding {rule.threshold} or fewer"
    if rule.threshold == found.threshold:
        return f"it {when}"
    when = {-1: "never serves", ALWAYS: "serves whatever it holds"}.get(rule.threshold, when)
    return f"its running node {when}; the charter's threshold is {found.threshold}"


def members(home: Home, broker: Broker = None, json: Json = False) -> None:
    """List the other members that are online, and what they sell. It costs nothing."""
    import asyncio

    import msgspec

    from scripnet.node import tasks
    from scripnet.node.control import handover, jobs

    def show(news: jobs.News) -> None:
        assert isinstance(news, jobs.OnlineNews)
        if json:
            emit({"members": msgspec.to_builtins(news.members)})
        elif not news.members:
            say("No other member is online.")
        else:
            rows = [
                (each.name, "yes" if each.witness else "no", ", ".join(each.services) or "nothing")
                for each in news.members
            ]
            table([("name", "witness", "sells"), *rows], indent="")

    log_warnings()
    try:
        with never_blocking():
            tasks.run(tasks.until_signal(handover.perform(home, broker, jobs.MembersJob(), show)))
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def restore(
    home: Home,
    broker: Broker = None,
    timeout: Annotated[float, options.TIMEOUT] = 60,
    yes: Annotated[
        bool, typer.Option("--yes", help="Restore a wallet that is sound, without asking.")
    ] = False,
    json: Json = False,
) -> None:
    """Rebuild a lost, damaged or old wallet from the witnesses. It needs only the key and pass.

    If the wallet is sound it asks first: a restored witness can freeze trade while one is away.
    With no terminal it goes ahead if the other witnesses are online.
    """
    from dataclasses import asdict

    from scripnet.node import tasks
    from scripnet.node.membership import restore as restoring

    url = options.broker_url(broker, home)
    if warning := tasks.run(restoring.warning(home, url)):
        note(warning.words)
        if not yes:
            _confirm_restoring(warning.away)
    found = tasks.run(restoring.restore(home, url, timeout))
    if json:
        emit(asdict(found))
        return
    votes = f", and a witness's votes on {count(found.votes, 'token')}" if found.votes else ""
    say(f"Restored: the wallet holds {count(found.holding, 'token')}{votes}.")
    if found.kept:
        say(f"The damaged wallet is kept in {found.kept}.")
    if found.unheard:
        say(f"No answer from {', '.join(found.unheard)}. The node asks again whenever it runs.")
    _say_votes_held_back(found.awaited, found.doubtful)


def _confirm_restoring(away: list[str]) -> None:
    """Ask at a terminal. Without one, go ahead unless a witness is away."""
    if not (sys.stdin and sys.stdin.isatty()):
        if away:
            raise ScripnetError(
                "nothing was changed: a witness is away, and there is no terminal to ask. "
                "Give --yes to go on"
            )
        return
    note("This cannot be undone. Restore it all the same? [y/N]")
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ScripnetError("nothing was changed. Answer yes, or give --yes, to restore")


def _say_votes_held_back(awaited: list[str], doubtful: int | None) -> None:
    if awaited:
        say(
            f"This witness does not vote yet on tokens that it shares with {', '.join(awaited)}: "
            "it may have forgotten votes, and waits to hear from them."
        )
    if doubtful is not None:
        moved = f"{count(doubtful, 'token')}, and of " if doubtful else ""
        say(
            f"This witness may have forgotten a vote on the next transfer of {moved}any token that "
            "has never moved. It holds such a vote back unless a second one could do no harm, so "
            "that transfer may need all the other witnesses."
        )
