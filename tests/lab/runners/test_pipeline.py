from unittest.mock import patch

import numpy as np

from scripnet.lab.hosts.orders import AskForEcho, Ended, PeerState
from scripnet.lab.runners.matches import Pipeline
from scripnet.lab.scenario.scenario import Scenario
from scripnet.node.stats import RequestRecord


class Refusing:
    """Answers the newest question first, and notes which were open at each answer."""

    patience, ids = 1, range(7)

    def __init__(self):
        self.open, self.seen, self.pool = [], [], self

    def tell(self, peer, order):
        self.open.append((peer, order.server if isinstance(order, AskForEcho) else -order.holding))

    def wait(self, until, seconds):
        self.seen.append(sorted(self.open))
        self.on_news(self.answer(*self.open.pop()))
        return True

    def answer(self, peer, other):
        return Ended(peer, RequestRecord(1.0, "refused", None, 0.1, 0, 0), 1)

    def play(self, holdings, matches):
        with patch(
            "scripnet.lab.runners.matches.start_holdings",
            lambda _: np.array(holdings),
        ):
            return list(Pipeline(self, Scenario(len(holdings), sum(holdings), 5)).play(matches))


def test_requests_wait_only_for_those_that_share_a_peer():
    matches = [(0, [1]), (2, [3]), (1, [4, 2]), (5, [6]), (3, [0]), (6, []), (4, [5])]
    ended = (nodes := Refusing()).play([1] * 7, matches)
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

    def answer(self, peer, other):
        traded = Ended(peer, RequestRecord(1.0, "trades", None, 4.0, 0, 0), 0)
        return PeerState(peer, -other) if other < 0 else traded


def test_a_server_that_escrow_may_stand_in_for_is_paid_before_it_buys():
    ended = (nodes := Slow()).play([1, 0, 0], [(0, [1]), (1, [2])])
    assert nodes.seen == [[(0, 1)], [(1, -1)], [(1, 2)], [(2, -1)]]
    assert [each.holdings for each in ended] == [{0: 0, 1: 1}, {1: 0, 2: 1}]
