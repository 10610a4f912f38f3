"""Importing `either_connection` runs a module's tests on the fast connection and the plain one."""

import asyncio

import pytest

from scripnet.node.transport import fast_connection

fast_only = pytest.mark.parametrize("either_connection", ["fast"], indirect=True)


@pytest.fixture(autouse=True, params=["fast", "plain"])
async def either_connection(request, monkeypatch):
    """The plain one is chosen as on Windows: by a loop that cannot watch sockets."""

    def missing(*_):
        raise NotImplementedError

    if request.param == "plain":
        for name in ("add_reader", "add_writer", "remove_reader", "remove_writer"):
            monkeypatch.setattr(asyncio.get_running_loop(), name, missing)
    elif not fast_connection.usable():
        pytest.skip("the fast connection is not used with these versions of aiomqtt and paho")
