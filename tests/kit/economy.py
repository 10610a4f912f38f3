"""The model solved the slow way, from the paper. It shares no code with the designer."""

import numpy as np
from scipy.optimize import brentq


def population(supply, threshold, share_above=0.0):
    """(able, willing) when `share_above` of the peers use the next threshold up."""

    def group(x, ceiling):
        logs = x * np.arange(ceiling + 1)
        shares = np.exp(logs - logs.max())
        shares /= shares.sum()
        return np.array([shares @ np.arange(ceiling + 1), shares[1:].sum(), shares[:-1].sum()])

    def mix(x):
        below = (1 - share_above) * group(x, threshold + 1)
        return below + share_above * group(x, threshold + 2) if share_above else below

    return mix(brentq(lambda x: mix(x)[0] - supply, -60, 60, xtol=1e-14))[1:]


def worth(ratio, beta, rho, able, willing, serves):
    """βM(k) for a peer that serves at the holdings where `serves` is true: equations (9)."""
    size = len(serves)
    buy = rho * willing * (np.arange(size) > 0)
    sell = rho * able * np.asarray(serves, float)
    assert not sell[-1], "too few holdings"
    moves = np.diag(1 - buy - sell) + np.diag(buy[1:], -1) + np.diag(sell[:-1], 1)
    return beta * np.diff(np.linalg.solve(np.eye(size) - beta * moves, buy * ratio - sell))


def is_best_reply(ratio, beta, rho, able, willing, threshold, slack=0.0):
    """No one-shot deviation pays, as a server or as a client."""
    values = worth(ratio, beta, rho, able, willing, np.arange(threshold + 6) <= threshold)
    serving, refusing = values[: threshold + 1], values[threshold + 1 :]
    return (serving > 1 - slack).all() and (refusing < 1 + slack).all() and (values < ratio).all()


def best_reply(ratio, beta, rho, able, willing, size=200):
    """(serves, βM) by policy iteration over all Markov strategies, from never serving."""
    serves = np.zeros(size, bool)
    while True:
        values = worth(ratio, beta, rho, able, willing, serves)
        better = np.append(values > 1, False)
        if (better == serves).all():
            return serves, values
        serves = better


class Grid:
    """Protocols in rows by ceiling, 1 first. Each column is one steepness of the holdings."""

    def __init__(self, ceilings, columns):
        self.ceiling = np.arange(1, ceilings + 1)[:, None]
        weights = np.exp(
            np.sinh(np.linspace(-4, 4, columns)) / 4 * np.arange(ceilings + 1)[:, None]
        )
        mass = np.cumsum(weights, axis=0)
        self.supply = (np.cumsum(weights * np.arange(ceilings + 1)[:, None], axis=0) / mass)[1:]
        self.able, self.willing = 1 - 1 / mass[1:], mass[:-1] / mass[1:]
        self.efficiency = self.able * self.willing

    def ratio_intervals(self, beta, rho):
        return ratio_intervals(beta, rho, self.able, self.willing)


def ratio_intervals(beta, rho, able, willing):
    """System (13) run backwards from βM = c, for row i's ceiling i + 1 and for the next one."""
    delta = (1 - beta) / (beta * rho)
    value, step = np.ones_like(able), np.zeros_like(able)
    least, most = np.empty_like(able), np.empty_like(able)
    with np.errstate(over="ignore"):
        for done in range(len(able) + 1):
            rows = slice(max(done - 1, 0), None)
            step[rows] = (delta * value[rows] + able[rows] * step[rows]) / willing[rows]
            value[rows] += step[rows]
            if done:
                most[done - 1] = value[done - 1]
            if done < len(able):
                least[done] = value[done]
    return least, most
