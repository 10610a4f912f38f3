import pytest

from kit.brokers import mosquitto, nats, rabbitmq

_RABBIT = pytest.param("rabbitmq", marks=[pytest.mark.slow, pytest.mark.xdist_group("rabbitmq")])


@pytest.fixture(scope="session")
def forgetful_url():
    with mosquitto("allow_anonymous true\nretain_available false") as server:
        yield server.url


@pytest.fixture(scope="session")
def nats_url():
    with nats() as (server,):
        yield server.url


@pytest.fixture(scope="session")
def rabbitmq_url():
    with rabbitmq() as url:
        yield url


@pytest.fixture(params=["mosquitto", "forgetful", "nats", _RABBIT])
def kind(request):
    return request.param


@pytest.fixture
def url(kind, request):
    return request.getfixturevalue(f"{kind}_url")
