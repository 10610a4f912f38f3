import random

import pytest

from kit.brokers import mosquitto
from kit.networks import homes, until
from kit.processes import processes
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node.membership.status import read_status

KILLS = 100
TRADES_BETWEEN = 3


@pytest.mark.slow
async def test_a_hundred_kills_of_nodes_and_broker_lose_nothing(tmp_path):
    rng = random.Random(3)
    paths = homes(tmp_path / "net", [4] * 6, 7)
    with mosquitto() as broker, processes(tmp_path, broker.url) as nodes:

        async def trading():
            goal = len(nodes.events("bought")) + TRADES_BETWEEN
            await until(lambda: len(nodes.events("bought")) >= goal)

        for path in paths:
            nodes.start(path, buying=True)
        kills = broker_kills = 0
        while kills < KILLS:
            await trading()
            victims = rng.sample([*paths, broker], min(rng.randint(1, 3), KILLS - kills))
            for victim in victims:
                broker.kill() if victim is broker else nodes.kill(victim)
            kills += len(victims)
            broker_kills += broker in victims
            for victim in victims:
                broker.start() if victim is broker else nodes.start(victim, buying=True)
        await trading()
        nodes.stop_buying()
        await until(lambda: set(map(str, nodes.pids.values())) <= set(nodes.events("idle")))
        await until(lambda: not any(s.paying or s.uncollected for s in map(read_status, paths)), 60)
        for path in paths:
            nodes.kill(path)

    assert broker_kills >= 10
    assert "ERROR" not in nodes.log() and "Traceback" not in nodes.log(), nodes.log()
    assert audit(tmp_path / "net") == Audit(issued=24, held=24, pending=0, duplicated=0, lost=0)
    # Each hop is one payment and each request is unique, so every payment got its own result.
    results = {*nodes.events("bought"), *nodes.events("collected")}
    assert len(results) == sum(hop for path in paths for _, hop in read_status(path).held)
    assert results <= {request.upper() for request in nodes.events("served")}
    assert nodes.events("collected"), "no kill fell between a payment and its result"
    print(f"{len(results)} trades, {len(nodes.events('collected'))} collected, {broker_kills=}")
