import pytest

from scripnet.node.witnessing.witness import Witness
from sim.oracle import Violation
from sim.renewal import Renewed
from sim.world import run


@pytest.mark.parametrize("quorum", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_renewal_in_mid_storm_loses_and_doubles_nothing(quorum):
    missing = {"bought", "undone", *(() if quorum else ("overlooked",))}
    for seed in range(200):  # at least 25, and then until the rarer cases have come up
        world = run(seed, Renewed, quorum=quorum)
        missing -= {it for it in missing if getattr(world.oracle if it == "bought" else world, it)}
        if seed >= 24 and not missing:
            break
    assert not missing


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
