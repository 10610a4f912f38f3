"""A whole network inside one program, for trying things out and for tests."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from scripnet.designer.issuance import issue, peer_names
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.lab.hosts.processes import scratch_folder
from scripnet.node import BadInput, Node
from scripnet.node.tasks import in_thread
from scripnet.protocol import documents, limits


@asynccontextmanager
async def local_network(
    peers: int | Sequence[str] = 4,
    *,
    tokens: int | Sequence[int] = 3,
    threshold: int = 5,
    bytes_per_token: int = limits.BYTES_PER_TOKEN,
    broker: str | None = None,
    report: bool = False,
) -> AsyncIterator[list[Node]]:
    """Connected nodes of a throwaway network, on an embedded broker unless `broker` names one.

    `peers` is a number or a list of names. `tokens` is what each starts with, or a list of that.
    With `report`, the nodes publish how their requests end.
    """
    names = peer_names(peers) if isinstance(peers, int) else list(peers)
    holdings = [tokens] * len(names) if isinstance(tokens, int) else list(tokens)
    if len(holdings) != len(names):
        raise BadInput(f"{len(names)} peers need {len(names)} holdings, not {len(holdings)}")
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(scratch_folder()) / "net"
        issue(folder, names, holdings, threshold, bytes_per_token=bytes_per_token)
        url = broker or await in_thread(lambda: stack.enter_context(embedded_broker()))
        nodes = [Node(folder / documents.HOMES / name, url, report=report) for name in names]
        for node in nodes:
            await stack.enter_async_context(node)
        yield nodes
