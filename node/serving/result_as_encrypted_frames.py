"""A result at the server, which gives it out as encrypted frames."""

import asyncio

from scripnet.protocol import frames


class OutgoingResult:
    """A result held in memory. A subclass serves the pieces of files from disk."""

    checked = False  # true for a piece of a file, which the client can check against the file's id

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self.data = data
        # The last frame is cached, since a result of one frame is first hashed and then sent.
        self._last = b"", 0, b""

    @property
    def is_resumable(self) -> bool:
        """Whether a buyer may have kept some of its frames, and so needs the same offer again."""
        return self.checked and frames.frame_count(self.size) > 1

    def frame(self, secret: bytes, index: int) -> bytes:
        if self._last[:2] != (secret, index):
            plain = frames.frame_of(self.data, index)
            self._last = secret, index, frames.crypt(secret, index, plain)
        return self._last[2]

    async def root(self, secret: bytes) -> bytes:
        leaves = []
        for index in range(frames.frame_count(self.size)):
            if index:
                await asyncio.sleep(0)  # votes must not wait on a large result
            leaves.append(frames.leaf(self.frame(secret, index)))
        return frames.root(leaves)

    def close(self) -> None:
        """Called when the sale is over, so that a subclass can release what it holds."""
