import pytest
from hypothesis import settings

from kit.brokers import mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def broker():
    from scripnet.lab.live.broker import embedded_broker

    with embedded_broker() as url:
        yield url


@pytest.fixture(scope="session")
def mosquitto_url():
    with mosquitto() as server:
        yield server.url
