"""The code of an earlier release, taken from this checkout's history."""

import ast
import asyncio
import io
import os
import subprocess
import sys
import tarfile
from contextlib import asynccontextmanager
from pathlib import Path

from kit.brokers import need
from kit.old_names import add_todays_names

COMMITS = {1: "b6c952e", 2: "c6433f3", 3: "1c27827"}
FOLDERS = ["protocol", "designer", "node", "lab", "cli"]


def environment_of(release, folder):
    """Unpack a release. In the environment that this gives, `import scripnet` finds that code."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", COMMITS[release], *FOLDERS]
    try:
        archive = subprocess.run(command, capture_output=True).stdout
    except FileNotFoundError:
        archive = b""
    with tarfile.open(fileobj=io.BytesIO(need(archive, "history"))) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        files.extractall(Path(folder, "scripnet"))
    add_todays_names(Path(folder, "scripnet"), FOLDERS)
    return {**os.environ, "PYTHONPATH": str(folder)}


class OldNodes:
    """Nodes of an earlier release in a process of their own. They sell `shout`."""

    def __init__(self, process):
        self._process = process

    async def do(self, name, expression):
        """Await an expression in which `node` is that member's node."""
        self._process.stdin.write(f"{name} {expression}\n".encode())
        answer = await self._process.stdout.readline()
        assert answer, "the earlier release's process has ended"
        return ast.literal_eval(answer.decode())


_HOST = """
import asyncio, contextlib, inspect, sys
import scripnet.node
from scripnet.node import Node

async def shout(request):
    return request.upper()

async def main(code, broker, *homes):
    assert scripnet.node.__file__.startswith(code)
    async with contextlib.AsyncExitStack() as stack:
        nodes = {node.name: node for node in (Node(home, broker) for home in homes)}
        for node in nodes.values():
            node.service("shout")(shout)
            await stack.enter_async_context(node)
        while line := await asyncio.to_thread(sys.stdin.readline):
            name, _, expression = line.partition(" ")
            value = eval(expression, {"node": nodes[name]})
            value = await value if inspect.isawaitable(value) else value
            print(repr(value if isinstance(value, bytes | int) else str(value)), flush=True)

asyncio.run(main(*sys.argv[1:]))
"""


@asynccontextmanager
async def old_nodes(environment, homes, broker):
    arguments = ["-P", "-c", _HOST, environment["PYTHONPATH"], broker, *homes]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "limit": 2**24}
    process = await asyncio.create_subprocess_exec(
        sys.executable, *arguments, env=environment, **pipes
    )
    try:
        await (nodes := OldNodes(process)).do(Path(homes[0]).name, "0")
        yield nodes
    finally:
        process.stdin.close()
        await process.wait()
