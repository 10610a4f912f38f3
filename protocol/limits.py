"""Limits that every node of a network must agree on."""

PACKET = 127 * 1024  # with its topic, an MQTT packet stays under 128 KiB
# Bytes in a proof of fraud. One that a client makes is smaller, and one of this size still fits in
# an envelope, in which the designer asks for it at a renewal.
PROOF = 112 * 1024
LETTERS = 32  # the most messages in one envelope
FRAME = 96 * 1024
SLICE = FRAME // 8  # the smallest part of a frame that is worth an envelope of its own
PARTS = 128  # the most parts that one `Want` asks for
WINDOW = 16  # the most frames that one `Pull` asks for
ARGUMENT = 16 * 1024 * 1024
RESULT = 64 * 1024 * 1024  # the largest result of a service that answers from memory
BYTES_PER_TOKEN = 64 * 1024 * 1024  # the default; a charter may say otherwise
NAME = 64  # UTF-8 bytes in a member's name
SERVICE_NAME = 128  # characters
EXPLANATION = 500  # characters in which a handler says why it declines
ADDRESS = 512  # characters in the address at which a user's carrier finds a seller
SERVICES = 128  # the most that one member offers
COMMITTEE = 64
POOL = 512
