import itertools
import multiprocessing
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from scripnet.designer.admission import admit
from scripnet.designer.issuance import issue
from scripnet.designer.members import NewMember
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node import BadInput
from scripnet.node.storage.home import Home
from scripnet.protocol.cards import PublicKeys


@pytest.fixture
def net(tmp_path):
    issue(tmp_path / "net", ["ada", "bob", "cy"], [3, 2, 2], 4)
    return tmp_path / "net"


def test_admissions_at_once_keep_the_supply_on_target_and_reuse_no_serial(net):
    with ThreadPoolExecutor(3) as pool:
        done = list(pool.map(lambda i: admit(net, [NewMember(f"new{i}")]), range(6)))
    totals = sorted((one.peers, one.tokens) for one in done)
    assert totals == [(4, 9), (5, 12), (6, 14), (7, 16), (8, 19), (9, 21)]
    assert audit(net) == Audit(21, 21, 0, 0, 0)


def test_a_fault_admits_nobody(net):
    card = Home(net / "peers/bob").card
    members = [NewMember("ok"), NewMember("ADA", line=3), NewMember("w", witness=True)]
    with pytest.raises(BadInput, match=r"(?s)line 3: the name.*witness.*also that of .*'bob'"):
        admit(net, [*members, NewMember("twin", PublicKeys(card.key, card.seal))])
    assert audit(net) == Audit(7, 7, 0, 0, 0)


def test_a_name_stays_taken_and_its_tokens_counted_when_its_home_is_gone(net):
    shutil.rmtree(net / "peers/cy")
    assert audit(net) == Audit(7, 5, 0, 0, 2, unseen=("cy",))
    with pytest.raises(BadInput, match="taken"):
        admit(net, [NewMember("cy")])


def test_a_grown_roster_admits_only_the_newcomers(net):
    done = admit(net, [NewMember("ada", witness=True, line=2), NewMember("dee", line=3)])
    assert [(new.name, new.tokens) for new in done.admitted] == [("dee", 2)]


def die_at(step, net, members):
    steps = itertools.count()

    def fatal(call):
        return lambda *a, **k: os._exit(9) if next(steps) == step else call(*a, **k)

    for name in ("mkdir", "fsync", "rename", "replace", "rmdir", "unlink"):
        setattr(os, name, fatal(getattr(os, name)))
    admit(net, members)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_a_crash_at_any_step_is_finished_or_undone_by_the_next_admission(net, tmp_path):
    members, outcomes = [NewMember("dee", line=2), NewMember("eve", line=3)], set()
    for step in itertools.count():
        copy = shutil.copytree(net, tmp_path / str(step))
        child = multiprocessing.get_context("fork").Process(
            target=die_at, args=(step, copy, members)
        )
        child.start()
        child.join()
        if child.exitcode == 0:
            break
        assert child.exitcode == 9
        outcomes.add(len(admit(copy, members).admitted))
        assert audit(copy) == Audit(12, 12, 0, 0, 0)
    assert outcomes == {0, 2}
