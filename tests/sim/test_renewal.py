import pytest

from scripnet.node.witnessing.witness import Witness
from sim.oracle import Violation
from sim.renewal import Renewed
from sim.world import run


@pytest.mark.parametrize("quorum", [True, False])
def test_a_renewal_in_mid_storm_loses_and_doubles_nothing(quorum):
    worlds = [run(seed, Renewed, quorum=quorum) for seed in range(25)]
    assert any(world.oracle.bought for world in worlds) and any(world.undone for world in worlds)
    assert quorum or any(world.overlooked for world in worlds)


@pytest.mark.slow
def test_a_witness_that_votes_after_closing_is_caught(monkeypatch):
    honest = Witness._on_ask

    def heedless(self, *question):
        closed, self._wallet.closed = self._wallet.closed, False
        try:
            return honest(self, *question)
        finally:
            self._wallet.closed = closed

    monkeypatch.setattr(Witness, "_on_ask", heedless)
    with pytest.raises(Violation, match="lost in the renewal"):
        for seed in range(300):
            run(seed, Renewed)
