"""A live network's health in words, and the commands that would mend it."""

import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from scripnet.lab.measures.diagnosis import Health, Lever, Standing
from scripnet.lab.report.blocks import Block, CommandLine, Figures, Section, TextTable
from scripnet.lab.report.diagnosis import REMEDIES
from scripnet.lab.report.numbers import counted

_ASTRAY = 0.25  # a supply that is further than this share from its design calls for a renewal
_NAMED = 5
_FEW = 30  # members that a terminal lists


class Advice(NamedTuple):
    cause: str
    finding: str
    remedy: str
    command: str | None = None  # for a POSIX shell. Words in capitals are to be filled in


class Renewing(NamedTuple):
    """How this network is renewed."""

    folder: str = "NET"
    broker: str | None = None
    closed: bool = False  # a renewal has begun, and is not finished

    def command(self, *options: str) -> str:
        folder = f"./{self.folder}" if self.folder.startswith("-") else self.folder
        broker = ("--broker", self.broker) if self.broker else ()
        return shlex.join(("scripnet", "renew", folder, *options, *broker))


def advise(health: Health, trouble: Lever | None, renewing: Renewing) -> list[Advice]:
    """What to do, the most pressing first. `trouble` is None unless too many requests fail."""
    if renewing.closed:
        finding = "A renewal has begun and is not finished, so nobody can trade."
        return [Advice("closed", finding, "If it is not running, finish it:", renewing.command())]
    # Each of these changes what the next would find, so only the first is given.
    first = _left(health, renewing) or _supply(health, renewing)
    first = first or _rules(health, trouble, renewing)
    return [it for it in (first, _unknown(health)) if it]


def _left(health: Health, renewing: Renewing) -> Advice | None:
    if not (number := health.states["left"]):
        return None
    left = [it for it in health.members if it.state == "left"]
    finding = f"Not seen for {length(health.left_after)} or more: {_names(left, number)}."
    if health.stranded is None:
        finding += " Their holdings are not known."
    else:
        partly = any(it.tokens is None or it.at_least for it in left)
        finding += f" They hold {'at least ' if partly else ''}{_of_all(health.stranded, health)}."
    if health.active < 2 or not health.states["online"]:
        return Advice("deserted", finding, "Too few members are here to renew without them.")
    remedy = "Ask them first: a member that stopped reporting, or whose clock is wrong, may be "
    remedy += "off only for the night."
    if undated := [it for it in left if it.last_seen is None]:
        remedy += f" Of {_names(undated)} nothing is known from before this watch."
    if health.unplaced:
        remedy += " More witnesses must be online for a renewal to settle every token."
    which = "them" if number == len(left) else f"the first {len(left)}"
    remedy += f" This removes {which} for good, and tops the others up to the designed supply:"
    options = (word for it in left for word in ("--remove", it.name))
    return Advice("left", finding, remedy, renewing.command(*options))


def _supply(health: Health, renewing: Renewing) -> Advice | None:
    supply, designed = health.active_supply, health.designed_supply
    if supply is None or health.counted < health.active or health.unplaced:
        return None
    if abs(supply - designed) <= max(_ASTRAY * designed, 1 / health.active):
        return None
    # One member's lie can move the mean of what is reported, but cannot make most full or dry.
    stuck = (health.full if supply > designed else health.dry) or 0
    if not stuck or (health.witnessed_at is None and 2 * stuck <= health.active):
        return None
    finding = f"The supply is {supply:,.2f} tokens a member, where {designed:,.2f} was designed."
    target = "--supply", f"{designed:.6g}"
    if supply < designed:
        return Advice("scarce", finding, "This tops up the poorest:", renewing.command(*target))
    remedy = "This takes the excess from all, in proportion to their holdings:"
    return Advice("glut", finding, remedy, renewing.command(*target, "--withdraw"))


def _rules(health: Health, trouble: Lever | None, renewing: Renewing) -> Advice | None:
    finding, dry = "Too many requests go unserved.", health.dry or 0
    # Chance alone leaves at most about 1 / (1 + supply) of the members with no token.
    lopsided = dry > 1 and dry / health.counted > 1 / (1 + health.designed_supply) + _ASTRAY
    if lopsided and health.full:
        finding = f"Tokens have piled up: of the active members {health.full:,} can earn no "
        finding, trouble = finding + f"more, and {dry:,} cannot buy.", trouble or "demand"
    if trouble is None:
        return None
    remedy = REMEDIES[trouble]
    if trouble == "demand":
        remedy = "No supply mends that for long: those who ask need something to sell. A dry "
        remedy += "member can `scripnet share` files of its own, and fetch with:"
        return Advice(trouble, finding, remedy, "scripnet get HOME NAME --reshare")
    if trouble == "supply":
        remedy += " Gather each member's `scripnet history HOME --csv FILE` in a folder, and run:"
        return Advice(trouble, finding, remedy, renewing.command("--trace", "FOLDER"))
    # Under one threshold, trade is best with the supply at half the ceiling.
    if health.designed_supply > (half := (health.threshold + 1) / 2):
        options = ["--supply", f"{half:g}", "--withdraw"]
    else:
        options = ["--threshold", str(health.threshold + 1)]
    return Advice(trouble, finding, remedy, renewing.command(*options))


def _unknown(health: Health) -> Advice | None:
    full = [it for it in health.members if it.state == "unknown" and health.condition(it) == "full"]
    if not (full and health.dry):
        return None
    held = _of_all(sum(it.tokens or 0 for it in full), health)
    return Advice(
        "unknown",
        f"Full, and not seen by this watch: {_names(full)}. They hold {held}.",
        "No report tells when they last ran, so they may be off only for the night. Ask them. "
        "`scripnet renew NET --remove NAME` removes one that has left.",
    )


def what_to_do(advice: Sequence[Advice], page: bool) -> Section:
    said: list[Block] = []
    for it in advice:
        said.append(it.remedy if page else f"{it.finding} {it.remedy}")
        if it.command:
            said.append(CommandLine(it.command) if page else f"  {it.command}")
    return Section("What to do", said)


def holdings(health: Health, why_not: str, today: float, page: bool) -> Section:
    """`why_not` says why the witnesses have not told the holdings, if they have not."""
    among = f"among {counted(health.active, 'active member')}"
    if health.counted < health.active:
        among = f"among {health.counted:,} of {counted(health.active, 'active member')}"
    supply = "unknown" if health.active_supply is None else f"{health.active_supply:,.2f}"
    figures = [
        ("supply", supply, among if health.counted else ""),
        ("designed", f"{health.designed_supply:,.2f}", "tokens a member"),
        ("full", _number(health.full), f"over {counted(health.threshold, 'token')}"),
        ("dry", _number(health.dry), "no token"),
        ("left", f"{health.states['left']:,}", f"for {length(health.left_after)}"),
    ]
    rows = [_row(it, health, today) for it in health.members[: None if page else _FEW]]
    table = [TextTable(("name", "last seen", "tokens", ""), rows, 2)] if rows else []
    notes = " ".join(_notes(health, len(rows), why_not, today))
    return Section("Who holds the tokens", [Figures(figures), *table, notes])


def verdict(health: Health) -> str:
    """What to say when there is no advice, which may be only for lack of knowledge."""
    if not health.counted:
        return "Whether the economy is healthy is not known, since no member's holding is."
    if health.counted < health.active or health.states["unknown"]:
        return "What is known calls for no change, but some holdings or absences are not known."
    return "Nobody has left, and the holdings call for no change."


def _notes(health: Health, listed: int, why_not: str, today: float) -> Iterator[str]:
    if (members := sum(health.states.values())) > listed:
        yield f"These are {listed:,} of {members:,}: first those who have left, or are full or dry."
    if health.witnessed_at is None:
        yield f"Holdings are known only where members report them: {why_not}."
    else:
        yield f"The witnesses told the holdings {length(today - health.witnessed_at)} ago."
    if health.unplaced:
        yield f"Too few of them answered to place {counted(health.unplaced, 'token')}."
    if health.issued is None:
        yield "A member of which the broker keeps nothing is not listed."
    if unknown := health.states["unknown"]:
        yield f"Nothing tells when {counted(unknown, 'member')} last ran; such count as active."


def _row(member: Standing, health: Health, today: float) -> tuple[str, ...]:
    seen = "unknown" if member.last_seen is None else f"{length(today - member.last_seen)} ago"
    tokens = _number(member.tokens) + (" or more" if member.at_least else "")
    marks = (it for it in (member.state, health.condition(member)) if it in ("left", "full", "dry"))
    return member.name, "online" if member.state == "online" else seen, tokens, ", ".join(marks)


def length(seconds: float) -> str:
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(int(seconds / size), unit)
    return counted(max(0, round(seconds)), "second")


def _number(number: int | None) -> str:
    return "unknown" if number is None else f"{number:,}"


def _names(members: Sequence[Standing], number: int = 0) -> str:
    names = ", ".join(it.name for it in members[:_NAMED])
    more = max(number, len(members)) - _NAMED
    return f"{names} and {more:,} more" if more > 0 else names


def _of_all(tokens: int, health: Health) -> str:
    if health.issued is None:
        return counted(tokens, "token")
    return f"{tokens:,} of {counted(health.issued, 'token')}"
