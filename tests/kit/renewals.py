"""`scripnet renew` in a process of its own."""

import asyncio
import json
import subprocess
import sys

from kit.networks import parts, until

# A member that is away is waited for briefly, as nothing here is on a slow line.
IMPATIENT = """
from scripnet.cli import app
from scripnet.cli.commands import renew
from scripnet.designer.folder import DesignerFolder
from scripnet.node.renewal import inquiry
import os
inquiry.SILENCE, renew.LINGER = 1.5, 3
{}
app.main()
"""


async def command(net, broker, *options, typed="", first="", release=None):
    """`release` is the environment of an earlier release, whose `renew` then runs."""
    words = [sys.executable, "-P", "-c", IMPATIENT.format(first), "renew", net, "--broker", broker]
    return await asyncio.to_thread(
        subprocess.run, [*words, *options], input=typed, capture_output=True, text=True, env=release
    )


async def renew(net, broker, *options, roster=None, release=None):
    if roster:
        (file := net.parent / "roster.csv").write_text(roster)
        options = (*options, "--roster", file)
    done = await command(net, broker, "--yes", "--json", *options, release=release)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


async def followed(report, *nodes):
    def there(node):
        return (
            parts(node).post.network.id.hex() == report["network"]
            and not node._running_peer._moving
        )

    await until(lambda: all(map(there, nodes)))


async def archived(*witnesses):
    await until(lambda: all(parts(node).archive_keeper.is_complete for node in witnesses))
