import os
import subprocess
import sys
from collections import Counter

import pytest

from scripnet.designer.renewal import successor
from scripnet.node.witness.witness import Witness
from scripnet.protocol.ledger import Ledger
from sim.oracle import Violation
from sim.renewal.world import run


def test_renewals_among_faults_and_lies_lose_and_make_no_token():
    seen = sum((run(seed, rich=False).oracle.seen for seed in range(12)), Counter())
    assert {"renewals", "killed", "stopped", "forced"} <= seen.keys()


def test_a_payment_begun_in_a_closed_network_is_undone_and_its_token_made_good():
    assert {"undone", "repaid"} <= run(918).oracle.seen.keys()


@pytest.mark.slow
def test_the_rarer_cases_come_up_and_end_well():
    seen = sum((run(seed).oracle.seen for seed in range(12, 150)), Counter())
    assert {"astray", "withheld", "repaid", "cheats", "collected"} <= seen.keys()
    assert {"opened", "restored", "void"} <= seen.keys()
    assert seen["archive_missed"] <= 2  # of about 200 chances, so witnesses do fetch it at once


@pytest.mark.slow
def test_a_debt_follows_a_token_that_is_spent_by_those_who_missed_the_renewal():
    plan = {"liar": False, "rich": False, "renewals": 1, "mishap": None, "off": 9, "force": True}
    seen = sum((run(seed, **plan).oracle.seen for seed in range(40)), Counter())
    assert {"debts_moved", "repaid"} <= seen.keys()


@pytest.mark.slow
def test_withdrawals_are_in_proportion_with_sleepers_and_a_liar():
    seen = sum((run(seed, withdraw=True, rich=False).oracle.seen for seed in range(80)), Counter())
    assert {"withdrawn_from_a_liar", "withdrawn_from_a_sleeper", "repaid", "killed"} <= seen.keys()


@pytest.mark.slow
@pytest.mark.parametrize("spared", [max, min])
def test_a_withdrawal_that_is_out_of_proportion_is_caught(monkeypatch, spared):
    def unfair(holdings, seats, target):
        before = list(holdings)
        while sum(holdings) > target:
            holdings[holdings.index(spared(filter(None, holdings)))] -= 1
        return +Counter({s.former: a - b for s, a, b in zip(seats, before, holdings, strict=True)})

    monkeypatch.setattr(successor, "_withdraw", unfair)
    with pytest.raises(Violation, match=r"(gets|keeps) \d+ (tokens )?of"):
        for seed in range(100):
            run(seed, withdraw=True, rich=False, liar=False, mishap=None)


@pytest.mark.slow
def test_a_rich_holder_is_renewed():
    assert run(0, rich=True, liar=False, mishap=None).oracle.seen["renewals"]


@pytest.mark.slow
def test_a_seed_replays_in_another_process():
    code = "from sim.renewal.world import run; print([run(seed).diary for seed in range(10)])"
    environment = {**os.environ, "PYTHONHASHSEED": "1"}
    folder = __file__.rpartition("sim")[0]
    other = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
    assert other.decode() == f"{[run(seed).diary for seed in range(10)]}\n"


def votes_after_the_closing(monkeypatch):
    honest = Witness._on_ask

    def heedless(self, *question):
        closed, self._wallet.closed = self._wallet.closed, False
        try:
            return honest(self, *question)
        finally:
            self._wallet.closed = closed

    monkeypatch.setattr(Witness, "_on_ask", heedless)


def settles_unreported_tokens(monkeypatch):
    monkeypatch.setattr(Ledger, "unreported", lambda _: [])


def believes_any_rival(monkeypatch):
    monkeypatch.setattr(Ledger, "_may_have_quorum", lambda *_: True)


def hears_no_claims(monkeypatch):
    monkeypatch.setattr(Ledger, "add_overlooked", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "verdict"),
    [
        (votes_after_the_closing, "voted after its last account"),
        (settles_unreported_tokens, r"token \d+ goes to m"),
        (believes_any_rival, r"token \d+ goes to"),
        (hears_no_claims, "never made good"),
    ],
)
def test_a_planted_fault_is_caught(plant, verdict, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(Violation, match=verdict):
        for seed in range(300):
            run(seed, rich=False)
