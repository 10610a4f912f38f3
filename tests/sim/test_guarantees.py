import itertools
import re
import subprocess
import sys
from collections import Counter

import pytest

from scripnet.node.carriers.delivery import Delivery
from scripnet.protocol.messages import Letter, Offered, Secret, Voted
from scripnet.protocol.offers import secret_for
from sim.adapter import Client, Post, wallets
from sim.oracle import Violation
from sim.pieces import CHANGES
from sim.roads import LIES
from sim.world import SHAPES, founded, run


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (50, 100))]
)
def test_guarantees_hold_through_faults_and_lies(first):
    worlds = []
    for seed in range(first, first + 50):
        print("seed", seed)
        worlds.append(run(seed).oracle)
    assert sum(len(oracle.bought) for oracle in worlds) > 250
    assert any(oracle.cheats for oracle in worlds)


@pytest.mark.slow
def test_every_lie_of_a_carrier_comes_up_and_costs_nothing():
    seen = sum((run(seed, carriers=True).roads.seen for seed in range(60)), Counter())
    assert {*LIES, "sound", "odd address", "odd label"} <= seen.keys()


@pytest.mark.slow
def test_trust_in_a_carrier_is_caught(monkeypatch):
    monkeypatch.setattr(Delivery, "matches_offer", Delivery.is_whole)
    monkeypatch.setattr("sim.forger.SWARM", {})  # so only a carrier brings other bytes
    with pytest.raises(Violation, match="paid for bytes that do not match"):
        for seed in range(50):
            run(seed, carriers=True, trade=False, files=None, loss=None)


@pytest.mark.slow
def test_every_trick_with_a_piece_comes_up_and_gains_nothing():
    plan = {"pieces": True, "trade": False, "files": None, "loss": None}
    seen = sum((run(seed, **plan).oracle.seen for seed in range(40)), Counter())
    assert {*(f"file {change}" for change in CHANGES), "key withheld"} <= seen.keys()


@pytest.mark.parametrize("seed", [3891, 16636, 19095])
def test_a_saved_file_is_bought_again_only_if_a_liar_gives_it_another_name(seed):
    assert run(seed).oracle._renamed


def test_a_seed_replays_in_another_process():
    code = "from sim.world import run; print(list(run(3).oracle.owned.values()))"
    folder = __file__.rpartition("sim")[0]
    other = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
    assert other == f"{list(run(3).oracle.owned.values())}\n"


def vote_before_the_commit(monkeypatch):
    send = Post.send

    def hasty(self, to, ref, body):
        if not isinstance(body, Voted) or to == self.me:
            return send(self, to, ref, body)
        for packet in self._packets(to, [Letter(ref, body)]):
            self.link.publish(self.topics.inbox(to), packet)
        return None

    monkeypatch.setattr(Post, "send", hasty)


def quorum_one_too_small(monkeypatch):
    for shape in set(SHAPES):
        network = founded(*shape)[0]
        if network.faulty:
            monkeypatch.setattr(network, "quorum", network.quorum - 1)
    monkeypatch.setattr("scripnet.protocol.escrow.needed", lambda network: network.faulty + 1)


def second_transfer_after_a_timeout(monkeypatch):
    pending = Client._pending

    def take_back(self, purchase):
        task = self._payments._running.get(purchase.id)
        if task and self._payments.awaits_votes(purchase.token.serial):
            task.cancel()
            self._wallet.purchases.delete(purchase.id)
            self._wallet.spent.delete(purchase.token.serial)
            self._keeper.earn(purchase.token, fresh=True)
        return pending(self, purchase)

    monkeypatch.setattr(Client, "_pending", take_back)


def key_before_payment(monkeypatch):
    send = Post.send

    def careless(self, to, ref, body):
        send(self, to, ref, body)
        if isinstance(body, Offered):
            secret = secret_for(self.keyring.identity, self.network.id, to, body.offer.salt)
            send(self, to, ref, Secret(secret))

    monkeypatch.setattr(Post, "send", careless)


def no_receipt_for_the_payer(monkeypatch):
    keys = (number.to_bytes(8) for number in itertools.count())
    monkeypatch.setattr(wallets, "_receipt_key", lambda transfer: next(keys))


@pytest.mark.parametrize(
    ("plant", "verdict"),
    [
        (vote_before_the_commit, "guarantee 1: .* two owners"),
        (quorum_one_too_small, "guarantee 1: .* two owners"),
        (second_transfer_after_a_timeout, "guarantee [23]"),
        (key_before_payment, "guarantee 3: .* opened unpaid"),
        pytest.param(
            no_receipt_for_the_payer,
            "guarantee 3: .* neither result nor proof",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_planted_fault_is_caught(plant, verdict, monkeypatch):
    plant(monkeypatch)
    # Only the storm: in the other parts the same fault would get other verdicts.
    plan = {"trade": False, "files": None, "loss": None, "carriers": False, "pieces": False}
    if plant is vote_before_the_commit:
        plan["disk_faults"] = 0.3
    for seed in range(1000):
        try:
            run(seed, **plan)
        except Violation as violation:  # one fault can break several guarantees
            if re.search(verdict, str(violation)):
                return
    pytest.fail(f"no seed gave the verdict {verdict!r}")


@pytest.mark.parametrize("seed", [1068, 1159, 1165])
def test_a_full_disk_does_not_put_a_sound_witness_in_doubt(seed):
    plan = {"loss": None, "files": None, "trade": False, "carriers": False, "pieces": False}
    assert run(seed, disk_faults=0.15, **plan).oracle.bought
