"""Remembers the hashes of frames, so that a sale need not repeat what indexing has just done.

A sharer that signs a wrong hash is a proven cheat, so a hash is never looked up by a frame's place
in a file. It is looked up by a GMAC of the very bytes, which many processors compute twenty times
as fast as SHA-256. Neither the key nor any GMAC leaves the process, so one nonce serves for all,
and whoever can write to a shared file still cannot make two frames collide.
"""

import threading

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.encoding import sha256
from scripnet.protocol.limits import FRAME

FRAMES = 43_690  # the number of frames in 4 GiB; their hashes take about 10 MB here

_gmac = AESGCM(AESGCM.generate_key(256))
_hashes: Cache[bytes, bytes] = Cache(FRAMES)
_writing = threading.Lock()


def frame_hash(frame: bytes) -> bytes:
    """The frame's SHA-256. Any thread may call this."""
    if len(frame) < FRAME:  # so that many small files do not push out a large one
        return sha256(frame)
    tag = _gmac.encrypt(bytes(12), b"", frame)
    if (found := _hashes.get(tag)) is None:
        found = sha256(frame)
        with _writing:
            _hashes[tag] = found
    return found
