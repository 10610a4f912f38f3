"""Connects to a Dask scheduler, for `--dask`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any

from scripnet.lab.runners.jobs import Executor
from scripnet.protocol.errors import BadInput, ScripnetError

_ANSWER = 10  # seconds for the scheduler to answer


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """A client of the scheduler at `address`, which is closed when the block ends."""
    shape = "--dask takes a scheduler's address, as in tcp://10.0.0.5:8786"
    if not address.strip():  # with no address, Dask would start a cluster of its own
        raise BadInput(shape)
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise BadInput("--dask needs Dask: pip install 'scripnet[cluster]'") from None
    with ExitStack() as stack:
        # The client is made in two steps so that one which fails to connect can be closed too.
        # Left open, it would hold up this program's exit and print a traceback.
        client = distributed.Client.__new__(distributed.Client)
        stack.callback(_close, client)
        try:
            client.__init__(address.strip(), timeout=_ANSWER, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise BadInput(f"{shape}, not {address!r:.60} ({error})") from None
        except (OSError, RuntimeError) as error:
            raise ScripnetError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        yield client


def _close(client: Any) -> None:
    with suppress(Exception):  # the error that ended the block says more
        client.close()
