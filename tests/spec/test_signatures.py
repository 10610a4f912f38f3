import json

import pytest
from spec import client, edges

from scripnet.protocol.keys import verifies

VECTORS = json.loads(edges.FILE.read_text())


@pytest.mark.parametrize("check", [verifies, client.is_signed], ids=["node", "client"])
def test_every_edge_gets_the_verdict_of_the_specification(check):
    def verdict(vector):
        return check(*(bytes.fromhex(vector[part]) for part in ("key", "message", "signature")))

    assert {vector["valid"] for vector in VECTORS} == {True, False}
    assert [vector["case"] for vector in VECTORS if verdict(vector) != vector["valid"]] == []
