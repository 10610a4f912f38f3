import numpy as np

from scripnet.lab.live.instructions import Report
from scripnet.lab.live.pipeline import Pipeline


class Refusing:
    """Answers the newest question first, and notes which were open at each answer."""

    def __init__(self):
        self.open, self.seen = [], []

    def ask(self, client, server):
        self.open.append((client, server))

    def hear(self):
        self.seen.append(sorted(self.open))
        return self.open.pop()[0], Report(outcome="REFUSED", holdings=[1])


def test_requests_wait_only_for_those_that_share_a_peer():
    matches = [(0, [1]), (2, [3]), (1, [4, 2]), (5, [6]), (3, [0]), (6, []), (4, [5])]
    ended = list(Pipeline(nodes := Refusing(), np.ones(7, np.int64)).play(matches))
    assert [(each.client, each.tried) for each in ended] == [(c, len(s)) for c, s in matches]
    assert nodes.seen == [
        [(0, 1), (2, 3), (5, 6)],
        [(0, 1), (2, 3)],
        [(0, 1)],
        [(1, 4), (3, 0)],
        [(1, 2), (3, 0)],
        [(3, 0), (4, 5)],
        [(3, 0)],
    ]


class Slow(Refusing):
    """Every trade is slow enough to have gone through escrow."""

    def expect(self, peer, holding):
        self.open.append((peer, -holding))

    def hear(self):
        self.seen.append(sorted(self.open))
        peer, other = self.open.pop()
        traded = Report(outcome="TRADE", timing=(1.0, 4.0), holdings=[0])
        return peer, Report(holdings=[-other]) if other < 0 else traded


def test_a_server_that_escrow_may_stand_in_for_is_paid_before_it_buys():
    ended = list(Pipeline(nodes := Slow(), np.array([1, 0, 0])).play([(0, [1]), (1, [2])]))
    assert nodes.seen == [[(0, 1)], [(1, -1)], [(1, 2)], [(2, -1)]]
    assert [each.holdings for each in ended] == [{0: 0, 1: 1}, {1: 0, 2: 1}]
