import pytest

from kit.labs import tally
from scripnet.lab.measures.audit import Audit, audit_running
from scripnet.node.membership.status import Status


def wallet(granted=(), held=(), paying=(), spent=()):
    return Status("a", "", "", 3, True, [*granted], [*held], [*paying], [*spent], 0, [], [], 0)


PAID = wallet([0], spent=[(0, 1)])
PAYING = wallet([0], paying=[(0, 1)])
HOLDER = wallet(held=[(0, 1)])


@pytest.mark.parametrize(
    ("wallets", "expected", "clean"),
    [
        ([PAID, HOLDER], Audit(1, 1, 0, 0, 0), True),
        ([PAYING, HOLDER], Audit(1, 1, 0, 0, 0), True),
        ([PAYING], Audit(1, 0, 1, 0, 0), True),
        ([PAID], Audit(1, 0, 0, 0, 1), False),
        ([PAYING, wallet(spent=[(0, 2)])], Audit(1, 0, 0, 0, 1), False),
        ([PAID, HOLDER, HOLDER], Audit(1, 1, 0, 1, 0), False),
        ([PAID, HOLDER, wallet(held=[(7, 0)])], Audit(1, 1, 0, 1, 0), False),
        ([wallet([1], [(1, 0)])], Audit(2, 1, 0, 0, 1), False),
    ],
    ids=["moved", "arrived", "pending", "lost", "stale", "twice", "ungranted", "missing home"],
)
def test_each_token_is_accounted_for(wallets, expected, clean):
    assert tally(wallets) == expected
    assert expected.clean == clean


@pytest.mark.parametrize("torn", [[PAID, wallet()], [wallet([0], [(0, 0)]), HOLDER]])
def test_a_token_that_moved_during_the_reading_is_no_fault(torn):
    assert audit_running(iter([torn, [PAID, HOLDER]]).__next__) == Audit(1, 1, 0, 0, 0)


def test_other_trade_does_not_hide_a_loss():
    readings = ([PAID, wallet([1], [(1, hop)])] for hop in range(100))
    assert audit_running(readings.__next__) == Audit(2, 1, 0, 0, 1)
