"""Logs warnings about a shared path, and forwards them to the command that shares it."""

import logging
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from pathlib import Path

from scripnet.node.asyncio_helpers import log
from scripnet.protocol.shortened_lists import first_few


def warn(root: Path, text: str, paths: list[str] | None = None) -> None:
    if paths:
        text += ": " + first_few(map(repr, paths))
    log.warning("%s", text, extra={"shared_path": root})


@contextmanager
def forwarded(roots: Container[Path], tell: Callable[[str], None]) -> Iterator[None]:
    """While the block runs, `tell` also gets the warnings about these paths."""

    def forward(record: logging.LogRecord) -> bool:
        if getattr(record, "shared_path", None) in roots:
            tell(record.getMessage())
        return True

    log.addFilter(forward)
    try:
        yield
    finally:
        log.removeFilter(forward)
