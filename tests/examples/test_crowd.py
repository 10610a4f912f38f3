"""The example swarm, with seeders, a flash crowd, leavers and a cache, runs in every place."""

import pytest

from kit.apps import SWARM
from scripnet.lab import run, simulate

SETTING = {
    "app": SWARM.with_name("crowd.py"),
    "groups": {
        "seeders": {"peers": 1, "library": 40, "tokens": 0},
        "crowd": {"peers": 2, "arrive": 3, "stay": 5},
    },
    "settings": {"cache": 2, "pause": 1},
    "peers": 4,
    "witnesses": 1,
    "seconds": 12,
    "supply": 30,
    "threshold": 200,
    "start": "even",
}
IN_DOCKER = [pytest.mark.slow, pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]


@pytest.mark.filterwarnings("ignore:This machine's CPU")
@pytest.mark.parametrize(
    "place",
    [
        "virtual",
        pytest.param("lab", marks=pytest.mark.slow),
        pytest.param("docker", marks=IN_DOCKER),
    ],
)
def test_the_crowd_comes_downloads_and_leaves(place, request):
    if place == "docker":
        request.getfixturevalue("image")
    result = simulate(**SETTING) if place == "virtual" else run(docker=place == "docker", **SETTING)
    assert not result.app["faults"] and result.audit["held"] == result.tokens
    seeders, crowd, _ = result.groups
    assert (seeders["name"], seeders["asked"]) == ("seeders", 0)
    assert crowd["asked"] and result.by_peer[0]["served"]
    assert {row["group"] for row in result.measures if row["name"] == "download"} == {
        "crowd",
        "app",
    }
    online = [row["online"] for row in result.by_round]
    assert (online[0], max(online), online[-1]) == (2, 4, 2)
