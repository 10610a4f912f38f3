"""On a virtual clock, so that times are exact."""

import asyncio

import pytest

from scripnet.lab import simulate
from scripnet.lab.hosts.shaping import ShapedLink
from scripnet.lab.virtual.clock import VirtualLoop
from scripnet.node.transport.link import HEADER


class Mirror:
    """A broker that sends back what is followed."""

    connected = True

    def __init__(self):
        self.topics, self.published = set(), []

    async def open(self, will):
        self.on_connect()

    async def close(self):
        self.connected = False

    def subscribe(self, topic):
        self.topics.add(topic)

    def publish(self, topic, payload, retain):
        self.published.append(payload)
        if topic in self.topics:
            self.on_message(topic, payload)


def virtually(work):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(work)


@pytest.mark.parametrize(
    ("line", "arrivals"),
    [
        ({"latency": 0.08}, [0.08, 0.08, 0.08]),
        ({"uplink": 80_000}, [0.1, 0.2, 0.3]),
        ({"downlink": 40_000}, [0.2, 0.4, 0.6]),
        ({"latency": 0.08, "uplink": 80_000, "downlink": 160_000}, [0.23, 0.33, 0.43]),
    ],
)
def test_packets_queue_for_the_rate_and_travel_for_the_delay(line, arrivals):
    async def send_three():
        link, heard, now = ShapedLink(Mirror(), line), [], asyncio.get_running_loop().time
        link.on_message = lambda topic, payload: heard.append((payload[0], now()))
        await link.open()
        link.subscribe("t")
        for number in range(3):
            link.publish("t", bytes([number]) * (1000 - 1 - HEADER))
        await asyncio.sleep(5)
        return heard

    assert virtually(send_three()) == [(n, pytest.approx(at)) for n, at in enumerate(arrivals)]


def test_the_last_words_leave_before_the_link_closes():
    async def say_goodbye():
        link = ShapedLink(broker := Mirror(), {"uplink": 8000, "latency": 0.2})
        await link.open()
        link.publish("t", bytes(100_000))
        link.publish("t", b"goodbye")
        await link.close()
        return broker.published[-1], asyncio.get_running_loop().time()

    assert virtually(say_goodbye()) == (b"goodbye", pytest.approx(1.1))


def test_the_slowest_rates_do_not_change_how_requests_end():
    setting = {"peers": 4, "rounds": 2, "supply": 2, "threshold": 3}
    result = simulate(uplink="8kbit", downlink="8kbit", **setting)
    assert (result.failed, result.holdings) == (0, simulate(**setting).holdings)
