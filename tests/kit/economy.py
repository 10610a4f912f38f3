"""The model solved the slow way, from the paper. It shares no code with the designer."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr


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
    delta = np.broadcast_to((1 - beta) / (beta * rho), able.shape)
    value, step = np.ones_like(able), np.zeros_like(able)
    least, most = np.empty_like(able), np.empty_like(able)
    with np.errstate(over="ignore"):
        for done in range(len(able) + 1):
            rows = slice(max(done - 1, 0), None)
            step[rows] = (delta[rows] * value[rows] + able[rows] * step[rows]) / willing[rows]
            value[rows] += step[rows]
            if done:
                most[done - 1] = value[done - 1]
            if done < len(able):
                least[done] = value[done]
    return least, most


def busier(willing, tries):
    """How many servers a client with a token asks, on average. Retries multiply rho by this."""
    return sum((1 - willing) ** earlier for earlier in range(tries))


def settle(ratio, beta, rho, supply, spread, tries, ceilings=80):
    """(efficiency, median threshold) after best replies from serving always, for arrays of cases.

    Peers that would go past `ceilings` are counted there. With no trade, they are 0 and -1.
    """
    ratio, beta, rho, supply = (a.ravel() for a in np.broadcast_arrays(ratio, beta, rho, supply))
    able, willing = supply / (1 + supply), np.ones(len(supply))
    tilt, median = np.log(able), np.zeros(len(supply), int)
    live = np.arange(len(supply))
    while len(live):
        rate = rho[live] * busier(willing[live], tries)
        delta = (1 - beta[live]) / (beta[live] * rate)
        value, step, least = np.ones(len(live)), 0, []
        for _ in range(ceilings):
            step = (delta * value + able[live] * step) / willing[live]
            value = np.minimum(value + step, 1e100)
            least.append(value)
            if (value > ratio[live] * np.exp(9 * spread)).all():
                break
        above = ndtr(np.log(ratio[live] / np.array(least)) / spread)
        shares = -np.diff(above, axis=0, prepend=1, append=0)
        median[live] = (above > 0.5).sum(axis=0) - 1
        room = above.sum(axis=0) > supply[live] * (1 + 1e-6)
        willing[live[~room]], median[live[~room]] = 0, -1
        live, shares = live[room], shares[:, room]
        before = willing[live] + able[live]
        tilt[live], able[live], willing[live] = _share_out(supply[live], shares, tilt[live])
        live = live[np.abs(willing[live] + able[live] - before) > 1e-10]
    return able * willing * busier(willing, tries), median


def _share_out(supply, shares, tilt):
    """(tilt, able, willing) for columns of shares by ceiling, by short Newton steps."""
    held = np.arange(len(shares))[:, None]
    for _ in range(200):
        weights = np.exp(np.minimum(tilt * held, 600))
        mass = np.cumsum(weights, axis=0)
        mean, square = (np.cumsum(weights * held**n, axis=0) / mass for n in (1, 2))
        gap = supply - (shares * mean).sum(axis=0)
        if (np.abs(gap) < 1e-9).all():
            break
        tilt = tilt + np.clip(gap / (shares * (square - mean**2)).sum(axis=0), -0.3, 0.3)
    return tilt, 1 - (shares / mass).sum(axis=0), 1 - (shares * weights / mass).sum(axis=0)


def settle_unequal(ratio, beta, rho, supply, spread, tries, popularity, activity, ceilings=60):
    """The share served after best replies from serving always, with rates on a square grid."""

    def rates(deviation):
        z = np.arange(-4.5, 4.6 + deviation, 0.2 if popularity and activity else 0.05)
        z = z if deviation else np.zeros(1)
        return np.exp(deviation * z - deviation**2 / 2), np.exp(-(z**2) / 2)

    (a, by_a), (s, by_s) = rates(activity), rates(popularity)
    weight = np.outer(by_a, by_s).ravel() / by_a.sum() / by_s.sum()
    a, s = np.repeat(a, len(s)), np.tile(s, len(a))
    held = np.arange(ceilings + 1)[:, None]

    def holdings(tilt):
        """For each ceiling and kind: the mean, and the chances of no token and of the ceiling."""
        logs = held * (tilt + np.log(s / a))
        mass = np.logaddexp.accumulate(logs)
        mean = np.exp(np.logaddexp.accumulate(logs + np.log(held + 1e-300)) - mass)
        return mean, np.exp(-mass), np.exp(logs - mass)

    able, willing, tilt = 0.0, 1.0, 0.0
    while True:
        rate = rho * busier(willing, tries)
        value, step, least = np.ones(len(a)), 0, []
        for _ in range(ceilings):
            step = ((1 - beta) / beta * value + rate * s * able * step) / (rate * a * willing)
            least.append(value := np.minimum(value + step, 1e100))
        above = ndtr(np.log(ratio / np.array(least)) / spread)
        shares = -np.diff(above, axis=0, prepend=1, append=0) * weight
        if (shares * held).sum() <= supply * (1 + 1e-6):
            return 0.0
        for _ in range(100):
            here, there = ((shares * holdings(t)[0]).sum() for t in (tilt, tilt + 1e-6))
            tilt += np.clip((supply - here) * 1e-6 / (there - here), -0.5, 0.5)
            if abs(supply - here) < 1e-4:
                break
        _, empty, full = holdings(tilt)
        before = able, willing
        able, willing = (shares * a * (1 - empty)).sum(), (shares * s * (1 - full)).sum()
        if np.allclose(before, (able, willing), rtol=0, atol=1e-6):
            return able * willing * busier(willing, tries)
