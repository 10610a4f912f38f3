"""Presents a snapshot of the network as Prometheus metrics."""

from collections.abc import Iterator

from msgspec.structs import asdict
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from scripnet.lab.watch.summary import Snapshot


class Metrics(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        for family in (_watcher, _requests, _members, _health, _witnesses):
            yield from family(self._snapshot)


def _watcher(snapshot: Snapshot) -> Iterator[Metric]:
    yield InfoMetricFamily(
        "scripnet_network", "The network watched.", {"id": snapshot.reading.network}
    )
    yield from _gauge(
        "broker_connected", "1 if the watcher has a broker.", snapshot.reading.connected
    )
    yield CounterMetricFamily(
        "scripnet_ignored_messages", "Messages damaged, forged or past the limit.", snapshot.ignored
    )


def _requests(snapshot: Snapshot) -> Iterator[Metric]:
    reading = snapshot.reading
    requests = CounterMetricFamily(
        "scripnet_requests", "Requests that members report, by how they ended.", labels=["outcome"]
    )
    for outcome, number in asdict(reading.ended).items():
        requests.add_metric([outcome], number)
    yield requests
    waiting = GaugeMetricFamily(
        "scripnet_requests_waiting", "Requests that wait now, by their cause.", labels=["outcome"]
    )
    for outcome, number in asdict(reading.waiting).items():
        waiting.add_metric([outcome], number)
    yield waiting
    yield from _gauge(
        "stalled", "1 if trade has ended while requests go on.", reading.stalled is not None
    )
    yield CounterMetricFamily(
        "scripnet_requests_cut_short",
        "Requests getting on when a member's run ended. They have no outcome.",
        reading.cut_short,
    )
    for name, meaning, share in (
        ("efficiency", "The share of requests that ended in trade.", reading.efficiency),
        ("recent_efficiency", "Efficiency over the last minute.", reading.recent_efficiency),
        ("predicted_efficiency", "The prediction for this many peers.", reading.predicted),
        ("continuum_efficiency", "The prediction for very many peers.", reading.continuum),
    ):
        yield from _gauge(f"{name}_ratio", meaning, share)


def _members(snapshot: Snapshot) -> Iterator[Metric]:
    yield from _gauge(
        "members_reporting", "Members that have reported.", snapshot.reading.reporting
    )
    known = snapshot.online.members if snapshot.reading.connected else None
    yield from _gauge("members_online", "Members online, by their presences.", known)
    named = GaugeMetricFamily(
        "scripnet_member_online", "1 for each member that the page lists.", labels=["id", "name"]
    )
    for member in snapshot.online.listed:
        named.add_metric([member.id, member.name], 1)
    yield named


def _health(snapshot: Snapshot) -> Iterator[Metric]:
    if (found := snapshot.reading.health) is None:
        return
    yield from _gauge("designed_supply", "Tokens a member, as designed.", found.designed_supply)
    if not snapshot.reading.connected:
        return
    for name, meaning, value in (
        ("active_supply", "The mean known holding of active members.", found.active_supply),
        ("members_counted", "Active members whose holdings are known.", found.counted),
        ("members_full", "Active members above the threshold.", found.full),
        ("members_dry", "Active members with no token.", found.dry),
        ("members_left", "Members known to be gone for --left-after.", found.states["left"]),
        (
            "members_undated",
            "Members of which nothing tells when they ran.",
            found.states["unknown"],
        ),
        ("tokens_stranded", "Tokens known to be with members that have left.", found.stranded),
    ):
        yield from _gauge(name, meaning, value)
    for name, meaning, field in (
        ("tokens", "The holding of each member that the page lists.", "tokens"),
        ("last_seen_timestamp_seconds", "When each of those was last seen.", "last_seen"),
    ):
        named = GaugeMetricFamily(f"scripnet_member_{name}", meaning, labels=["id", "name"])
        for member in found.members:
            if (known := getattr(member, field)) is not None:
                named.add_metric([member.id, member.name], known)
        yield named
    advice = GaugeMetricFamily("scripnet_advice", "1 for each thing to do.", labels=["cause"])
    for it in snapshot.reading.advice:
        advice.add_metric([it.cause], 1)
    yield advice


def _witnesses(snapshot: Snapshot) -> Iterator[Metric]:
    if (found := snapshot.reading.attendance) is None:
        return
    for name, meaning, value in (
        ("witnesses", "Witnesses in the charter.", found.witnesses),
        ("witnesses_away", "Witnesses that are not online.", len(found.away)),
        ("tokens", "Tokens issued.", found.tokens),
        ("tokens_movable", "Tokens with a quorum of witnesses online.", found.movable),
        ("tokens_at_risk", "Movable tokens with no witness to spare.", found.at_risk),
        ("tokens_movable_ratio", "The share of tokens that can move.", found.movable_share),
        ("tokens_at_risk_ratio", "The share with no witness to spare.", found.at_risk_share),
    ):
        yield from _gauge(name, meaning, value)
    named = GaugeMetricFamily("scripnet_witness_away", "1 for each that is away.", labels=["name"])
    for name in dict.fromkeys(found.away):
        named.add_metric([name], 1)
    yield named


def _gauge(name: str, meaning: str, value: float | None) -> Iterator[Metric]:
    """What is unknown is left out, since a zero would set off alerts."""
    if value is not None:
        yield GaugeMetricFamily(f"scripnet_{name}", meaning, value)
