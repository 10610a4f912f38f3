"""Wraps a user's function as a service handler, and tells it which member is calling."""

import inspect
from collections.abc import Awaitable, Callable
from contextvars import ContextVar, copy_context
from dataclasses import dataclass

from scripnet.node.asyncio_helpers import in_thread, is_async
from scripnet.node.serving.result_as_encrypted_frames import OutgoingResult
from scripnet.protocol import files, limits
from scripnet.protocol.errors import BadInput, ScripnetError

Handler = Callable[[bytes], Awaitable[bytes | OutgoingResult]]
Function = Callable[[bytes], Awaitable[bytes] | bytes]


@dataclass(frozen=True)
class Caller:
    """The member whose request a handler is serving."""

    id: str
    name: str


CALLER: ContextVar[Caller] = ContextVar("scripnet.caller")


def caller() -> Caller:
    """Inside a handler, async or plain: the member that made the request."""
    if (found := CALLER.get(None)) is None:
        raise ScripnetError("caller() works only inside a service's handler")
    return found


def as_handler(function: Function) -> Handler:
    if not callable(function):
        raise BadInput(f"a handler is a function, not {type(function).__name__}")

    async def handle(argument: bytes) -> bytes:
        if is_async(function):
            result = function(argument)
        else:
            context = copy_context()
            result = await in_thread(lambda: context.run(call, argument))
        return await result if inspect.isawaitable(result) else result

    def call(argument: bytes) -> Awaitable[bytes] | bytes:
        try:
            return function(argument)
        except StopIteration as error:  # a future cannot carry it, and would never end
            raise RuntimeError("the handler raised StopIteration") from error

    return handle


def require_service(name: str) -> None:
    if name == files.SERVICE:
        raise BadInput(f"{name!r} is the service behind `share` and `fetch`")
    if not (isinstance(name, str) and 0 < len(name) <= limits.SERVICE_NAME and name.isprintable()):
        raise BadInput(f"a service's name is 1 to {limits.SERVICE_NAME} printable characters")
