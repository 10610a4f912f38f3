import paho.mqtt.client as paho
import pytest

from scripnet.node.transport.connection import publish_header, read_publish


def by_paho(topic, payload, retain):
    client, sent = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client._sock = object()
    client._packet_queue = lambda command, packet, *rest: sent.append(bytes(packet))
    client._send_publish(0, topic.encode(), payload, 0, retain)
    client._sock = None
    return sent[0]


@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("remaining", [5, 127, 128, 16_383, 16_384, 2_097_151, 2_097_152])
def test_framing_is_pahos_on_both_sides_of_each_length_boundary(remaining, retain):
    payload = b"x" * (remaining - 5)
    packet = publish_header("a/b", len(payload), retain) + payload
    assert packet == by_paho("a/b", payload, retain)
    assert read_publish(memoryview(packet + b"next")) == ("a/b", payload, len(packet))
    for cut in (0, 1, 2, 3, 4, 5, len(packet) - 1):
        assert read_publish(memoryview(packet[:cut])) is None


@pytest.mark.parametrize(
    "packet",
    [
        b"\x32\x05\x00\x01a\x00\x01",
        b"\x90\x03\x00\x01\x00",
        b"\x30\x03\x00\x09a",
        b"\x30" + b"\xff" * 9,
    ],
    ids=["QoS 1", "SUBACK", "topic past the end", "endless length"],
)
def test_anything_else_is_left_to_paho(packet):
    assert read_publish(memoryview(packet)) is None
