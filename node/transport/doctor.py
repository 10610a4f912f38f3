"""Tests a broker for all that a node needs, and names each fault with its remedy."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Literal

import aiomqtt
import paho.mqtt

from scripnet.node.tasks import Signal, first_of
from scripnet.node.transport import fast_connection, tls
from scripnet.node.transport.address import Broker, Urls, brokers
from scripnet.node.transport.connection import Denied, address
from scripnet.node.transport.portable_connection import PortableConnection
from scripnet.protocol.limits import PACKET
from scripnet.protocol.topics import Topics

PATIENCE = 5.0  # seconds for a message that should come

BRANCHES = ("inbox", "presence", "seek", "found", "news", "fraud", "grant", "counters", "call")
# KiB that the broker must allow in a packet.
NEEDED = 128
GRACE = 0.5  # seconds by which a retained message may trail a live one
HERE = "this machine"  # stands for the broker's name in a finding about the installed libraries
# Seconds of extra delay that show Nagle's algorithm: half of the shortest delayed acknowledgement,
# which is Linux's.
STALL = 0.02


# A bare connection to a broker, for the checks of `scripnet doctor`.
#
# Unlike a link, it neither retries nor works around anything.


class Probe:
    def __init__(self, broker: Broker, will: aiomqtt.Will | None) -> None:
        self.heard: set[tuple[str, bytes]] = set()
        self._news = Signal()
        self.connection = PortableConnection(
            broker,
            self._hear,
            tls_context=tls.context(broker),
            identifier="scripnet" + secrets.token_hex(7),
            will=will,
        )

    async def listen(self, topic: str) -> bool:
        codes: list[object] = []

        def answer(given: list[object]) -> None:
            codes.extend(given)
            self._news.fire()

        self.connection.follow([topic], answer)
        return await self._until(lambda: bool(codes), PATIENCE) and codes[0] in (0, 1, 2)

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self.connection.send(topic, payload, retain)

    async def hears(self, topic: str, payload: bytes, patience: float | None = None) -> bool:
        return await self._until(lambda: (topic, payload) in self.heard, patience or PATIENCE)

    async def echoes(self, topic: str) -> bool:
        """Whether a new message on this topic comes back.

        A topic keeps its order, so by then all that was sent before has come or been dropped.
        """
        self.send(topic, mark := secrets.token_bytes(8))
        return await self.hears(topic, mark)

    async def vanish(self) -> None:
        """Close the socket without an MQTT disconnect, as a crash does."""
        await self.connection.end(0)

    async def _until(self, condition: Callable[[], bool], patience: float) -> bool:
        """Whether the condition comes to hold before time runs out or the broker hangs up."""

        async def met() -> None:
            while not condition():
                await self._news.wait()

        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await first_of(met(), self.connection.lost())
        return condition()

    def _hear(self, topic: str, payload: bytes, kept: bool) -> None:
        self.heard.add((topic, payload))
        self._news.fire()


@asynccontextmanager
async def probing(broker: Broker, will: aiomqtt.Will | None = None) -> AsyncIterator[Probe]:
    probe = Probe(broker, will)
    async with probe.connection:
        yield probe


@dataclass(frozen=True)
class Finding:
    broker: str
    check: str
    verdict: Literal["ok", "note", "fail"]
    detail: str
    remedy: str = ""


async def examine(urls: Urls, network: bytes | None = None) -> AsyncIterator[Finding]:
    """Yield a finding for each check. Without a `network`, the topics of a made-up one are used."""
    servers = brokers(urls)
    for broker in servers:
        tls.context(broker)  # a bad file must fail before anything is reported
    for broker in servers:
        doctor = _Doctor(broker, network)
        # Nothing after a failure of one of these would mean anything.
        basics = (doctor.login, doctor.messages, doctor.connections)
        others = (doctor.tls, doctor.retained, doctor.packets, doctor.wills, doctor.latency)
        for check in (*basics, *others):
            name = check.__name__
            try:
                finding = Finding(str(broker), name, *await check())
            except aiomqtt.MqttError as error:
                finding = Finding(str(broker), name, "fail", str(error), "See the broker's log.")
            yield finding
            if finding.verdict == "fail" and check in basics:
                break


def examine_libraries() -> Finding:
    """Whether this install's MQTT libraries are those that the fast connection knows."""
    versions = aiomqtt.__version__, paho.mqtt.__version__
    found = "aiomqtt {} and paho-mqtt {}".format(*versions)
    if versions in fast_connection.TESTED:
        return Finding(HERE, "libraries", "ok", f"{found} allow the fast connection")
    return Finding(
        HERE,
        "libraries",
        "note",
        f"with {found}, a node takes up to three times the CPU",
        "Nodes work. For the fast connection: pip install aiomqtt=={} paho-mqtt=={}".format(
            *max(fast_connection.TESTED)
        ),
    )


_Outcome = tuple[Literal["ok", "note", "fail"], str, str]


class _Doctor:
    def __init__(self, broker: Broker, network: bytes | None) -> None:
        self._broker = broker
        self._named = network is not None
        self._root = Topics(network or secrets.token_bytes(32)).root

    def _topic(self, branch: str = "inbox") -> str:
        """A new topic, with more levels than a node's, so that no running node hears the test."""
        return f"{self._root}{branch}/doctor/{secrets.token_hex(8)}/probe"

    async def login(self) -> _Outcome:
        try:
            async with probing(self._broker):
                return "ok", "accepted" if self._broker.username else "none was needed", ""
        except Denied as error:
            cause, _, remedy = str(error).partition(". ")
            return "fail", cause, (remedy or "Correct that here or on the broker") + "."
        except aiomqtt.MqttError as error:
            remedy = "Check that it is running, and the URL's host, port and scheme."
            return "fail", f"cannot connect: {error}", remedy

    async def messages(self) -> _Outcome:
        branches = (*BRANCHES, "other")  # the last stands for all that later releases may add
        topics = {branch: self._topic(branch) for branch in branches}
        lost = list(branches)
        with suppress(aiomqtt.MqttError):  # some brokers hang up on a forbidden topic
            async with probing(self._broker) as probe:
                granted = [b for b, topic in topics.items() if await probe.listen(topic)]
                echoed = await asyncio.gather(*(probe.echoes(topics[b]) for b in granted))
                passed = {branch for branch, heard in zip(granted, echoed, strict=True) if heard}
                lost = [branch for branch in branches if branch not in passed]
        if not lost:
            return "ok", "what is published is received", ""
        which = "any topic" if len(lost) == len(branches) else "these topics: " + ", ".join(lost)
        root = self._root if self._named else "scripnet/NETWORK/"
        remedy = f"Let this user read and write {root}# (Mosquitto: `topic readwrite` in acl_file)."
        if not self._named:
            remedy += " If the rules name your network already, give its id with --network."
        return "fail", f"its access rules pass nothing on {which}", remedy

    async def connections(self) -> _Outcome:
        topic = self._topic()
        async with probing(self._broker) as first:
            await first.listen(topic.removesuffix("probe") + "+")
            if not await first.echoes(topic):
                remedy = "Allow subscriptions with wildcards."
                return "fail", "a filter with a wildcard receives nothing", remedy
            async with probing(self._broker) as second:
                second.send(topic, b"hello")
                if await first.hears(topic, b"hello"):
                    return "ok", "two at once hear each other", ""
        return (
            "fail",
            "two connections with this login do not hear each other",
            "Allow a login several connections (Mosquitto: `use_username_as_clientid false`).",
        )

    async def tls(self) -> _Outcome:
        if self._broker.secure:
            return "ok", "the certificate and its host name are valid", ""
        if self._broker.is_local:
            return "ok", "not used, and not needed on this machine", ""
        seen = (
            "the password and who talks to whom" if self._broker.password else "who talks to whom"
        )
        return "note", f"not used, so the path shows {seen}", "Use mqtts:// or wss://."

    async def retained(self) -> _Outcome:
        topic, exact, wild = self._topic(), False, False
        # The will clears the message even if this process is killed.
        will = aiomqtt.Will(topic, b"", retain=True)
        with suppress(aiomqtt.MqttError):
            async with probing(self._broker, will) as keeper:
                await keeper.listen(topic)
                try:
                    keeper.send(topic, b"kept", retain=True)
                    if await keeper.hears(topic, b"kept"):
                        exact = await self._is_shown(topic, topic)
                        wild = await self._is_shown(topic, topic.removesuffix("probe") + "+")
                finally:
                    keeper.send(topic, b"", retain=True)
                    await keeper.hears(topic, b"", GRACE)
        if exact and wild:
            return "ok", "kept, and shown to exact and wildcard filters", ""
        if exact:
            return "note", "kept, but not shown to wildcard filters", "Nodes work without that."
        return (
            "note",
            "not kept",
            "Nodes work without. For joining by id, keep `scripnet publish --stay` running, or "
            "turn them on (Mosquitto: `retain_available true`).",
        )

    async def _is_shown(self, topic: str, to: str) -> bool:
        async with probing(self._broker) as probe:
            await probe.listen(to)
            return await probe.echoes(topic) and await probe.hears(topic, b"kept", GRACE)

    async def packets(self) -> _Outcome:
        if await self._carries(NEEDED):
            return "ok", f"{NEEDED} KiB is enough for a node, and passes", ""
        low, high = 0, NEEDED
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if await self._carries(middle) else (low, middle)
        return (
            "fail",
            f"the limit is about {low} KiB, and a node needs {NEEDED} KiB",
            f"Raise it to {NEEDED * 1024} bytes or more (Mosquitto: `max_packet_size` and "
            "`message_size_limit`; NATS: `max_payload`).",
        )

    async def _carries(self, kib: int) -> bool:
        topic = self._topic()
        room = kib * 1024 - len(topic) - 8  # less MQTT's header
        payload = bytes(PACKET if kib == NEEDED else room)
        async with probing(self._broker) as probe:
            await probe.listen(topic)
            probe.send(topic, payload)
            return await probe.echoes(topic) and await probe.hears(topic, payload, GRACE)

    async def wills(self) -> _Outcome:
        topic = self._topic("presence")
        async with probing(self._broker) as listener:
            await listener.listen(topic)
            with suppress(aiomqtt.MqttError):
                async with probing(self._broker, aiomqtt.Will(topic, b"gone")) as probe:
                    await probe.vanish()
                if await listener.hears(topic, b"gone"):
                    return "ok", "a lost connection is announced", ""
        return (
            "fail",
            "a will is refused or never published, so members that crash seem to be online",
            "Allow last-will messages, and let this user publish them.",
        )

    async def latency(self) -> _Outcome:
        """Time a lone message and one that follows it closely, to detect Nagle's algorithm.

        That algorithm holds a second message until the first is acknowledged, and a receiver that
        also sends delays its acknowledgements. Load only adds time, so the least times are taken.
        """
        there, back = self._topic(), self._topic()
        now = asyncio.get_running_loop().time
        firsts: list[float] = []
        seconds: list[float] = []
        # Our own connections acknowledge at once on Linux, which would hide what others suffer.
        other = aiomqtt.Client(tls_context=tls.context(self._broker), **address(self._broker))
        async with probing(self._broker) as one, other:
            await other.subscribe(there)
            await one.listen(back)
            for turn in range(12):
                for times in (firsts, seconds):
                    start, mark = now(), b"%d.%d" % (turn, times is seconds)
                    one.send(there, mark)
                    try:
                        async with asyncio.timeout(PATIENCE):
                            await anext(other.messages)
                    except TimeoutError:
                        return "fail", "it lost a message", "See the broker's log and its limits."
                    times.append(now() - start)
                await other.publish(back, mark)
                await one.hears(back, mark)
        # The first turns are left out, because a new connection acknowledges at once.
        first, second = min(firsts[4:]), min(seconds[4:])
        return judge_latency(first, second)


def judge_latency(first: float, second: float) -> _Outcome:
    """Judge the seconds that a lone message takes against those of one that follows closely."""
    if second - first < STALL:
        return "ok", f"{first * 1000:.1f} ms a message", ""
    return (
        "note",
        f"{first * 1000:.1f} ms a message, but {second * 1000:.0f} ms for one that follows "
        "closely: the broker holds it back (Nagle's algorithm), which slows all but Linux",
        "Turn on TCP_NODELAY there (Mosquitto: `set_tcp_nodelay true`).",
    )
