"""Writes and parses MQTT PUBLISH packets at QoS 0 (MQTT 3.1.1, section 3.3).

They are nearly all of a node's traffic, and paho spends as long on one as a signature takes to
verify. paho still handles every other kind of packet.
"""

PUBLISH = 0x30  # the low bit is "retain"


def publish_header(topic: str, size: int, retain: bool) -> bytes:
    """What goes before a payload of `size` bytes."""
    name = topic.encode()
    header, remaining = bytearray([PUBLISH | retain]), 2 + len(name) + size
    while remaining > 127:
        header.append(remaining & 127 | 128)
        remaining >>= 7
    header.append(remaining)
    return bytes(header) + len(name).to_bytes(2) + name


def read_publish(data: memoryview) -> tuple[str, bytes, int] | None:
    """Topic, payload and length of the packet that `data` starts with, if it is a whole PUBLISH."""
    if len(data) < 5 or data[0] & ~1 != PUBLISH:
        return None
    remaining = 0
    for start in range(2, 6):
        remaining |= (data[start - 1] & 127) << 7 * (start - 2)
        if data[start - 1] < 128:
            break
    else:
        return None
    payload, end = start + 2 + int.from_bytes(data[start : start + 2]), start + remaining
    if not payload <= end <= len(data):
        return None
    return str(data[start + 2 : payload], "utf-8", "replace"), bytes(data[payload:end]), end
