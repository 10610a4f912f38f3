"""Limits that every node of a network must agree on."""

PACKET = 127 * 1024  # with its topic, an MQTT packet stays under 128 KiB
LETTERS = 32  # in one envelope
FRAME = 96 * 1024
SLICE = FRAME // 8  # the least part of a frame that is worth an envelope
PARTS = 128  # in one `want`
WINDOW = 16  # frames in one `pull`
ARGUMENT = 16 * 1024 * 1024
RESULT = 64 * 1024 * 1024  # of a service that answers from memory
BYTES_PER_TOKEN = 64 * 1024 * 1024  # the default; a charter may say otherwise
NAME = 64  # UTF-8 bytes in a member's name
SERVICE_NAME = 128  # characters
EXPLANATION = 500  # characters in which a handler says why it declines
ADDRESS = 512  # characters in which a seller says where its own carrier finds it
SERVICES = 128  # a member
COMMITTEE = 64
POOL = 512
