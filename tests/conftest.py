import signal

import pytest
from hypothesis import settings

from kit.brokers import mosquitto, need

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # Under `nohup` or `&` the tests start with these signals ignored, and so would every program
    # that they start and then signal. Unlike an ignored signal, a handler is not inherited.
    for name in ("SIGINT", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(scope="session")
def broker():
    from scripnet.lab.hosts.broker import embedded_broker

    with embedded_broker() as url:
        yield url


@pytest.fixture(scope="session")
def mosquitto_url():
    with mosquitto() as server:
        yield server.url


@pytest.fixture(scope="session")
def image():
    from scripnet.lab.containers.engine import docker
    from scripnet.lab.containers.image import base_image, build_image
    from scripnet.protocol.errors import ScripnetError

    try:
        base = docker("images", "-q", base_image())
    except (ScripnetError, OSError):
        base = None
    try:
        need(base, "Docker")
    except pytest.skip.Exception:
        pytest.skip(f"no Docker engine with the image {base_image()}: see docs/docker.md")
    return build_image()
