"""The exact steady state and efficiency of a finite network, with equal or unequal thresholds.

Matching is symmetric, so in the long run every allocation with nobody above the ceiling is equally
likely. That is also the distribution of independent geometric holdings, given their sum. The chance
of a sum is one Fourier coefficient, so the cost does not grow with the number of peers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.continuum import steady_state
from scripnet.designer.model.environment import require_network, require_peers, require_tries
from scripnet.designer.model.formulas import Floats, Real

Complexes = NDArray[np.inexact]  # numpy types the result of `expm1` as real

# From this many peers on, the spectrum of the sum is below rounding error past its first terms.
_MANY = 32
_TERMS = 512

_MOST_WORK = 2e8  # complex products: about a second
_MOST_TERMS = 2e6  # in one array
_MOST_RATES = 20_000  # peers with rates of their own: about a second
_BLOCK = 64  # of such peers, whose transforms are made at once

# numpy's own may differ in the last bit, and a seed repeats a run's figures to the bit.
_expm1 = np.vectorize(math.expm1, [float])


class _Spectrum:
    """The Fourier transforms of one peer's holding, from which chances of sums are found.

    Tokens and the empty places below the ceiling are symmetric, so this counts whichever are fewer.
    `anyone` is the transform over all holdings, `able` over those that can pay, and `willing` over
    those that serve. Multiplying by `pick` and summing picks out the chance of the actual total.
    """

    def __init__(self, peers: int, tokens: int, threshold: int) -> None:
        require_network(peers, tokens, threshold)
        ceiling = threshold + 1
        total = min(tokens, peers * ceiling - tokens)
        self.mirrored = total != tokens
        # Any tilt gives the same answer. This one makes the actual total the mean of the sum of
        # holdings, so that its chance is not lost in rounding error.
        self.tilt = min(float(formulas.tilt_at(total / peers, ceiling)), -1e-12)
        deviation = min(ceiling / 2, total / peers + 1, math.sqrt(ceiling * total / peers))
        # A discrete transform cannot tell apart sums that differ by its period, so the period must
        # span every sum that has a real chance.
        reach = 20 * deviation * math.sqrt(peers) + 50 * (deviation + 1)
        self.period = max(min(peers * ceiling + 1, math.ceil(reach)), ceiling + 1) | 1
        terms = self.period // 2 + 1
        index = np.arange(terms if peers < _MANY else min(terms, _TERMS))
        self.angle = 2 * np.pi * index / self.period
        z = self.tilt + 1j * self.angle
        mass = math.expm1((ceiling + 1) * self.tilt) / math.expm1(self.tilt)
        self.anyone: Complexes = np.expm1((ceiling + 1) * z) / np.expm1(z) / mass
        self.willing: Complexes = np.expm1(ceiling * z) / np.expm1(z) / mass
        self.able: Complexes = np.exp(z) * self.willing
        # Only half the spectrum is computed, since the other half is its complex conjugate. So
        # each term but the first counts twice.
        self.pick: Complexes = np.where(index, 2, 1) * np.exp(-1j * total * self.angle)


def finite_efficiency(peers: int, tokens: int, threshold: int, tries: int = 1) -> float:
    """The long-run chance that a client holds a token and one of its servers is below the ceiling.

    It asks up to `tries` different peers, or all the others if they are fewer.
    """
    require_tries(tries)
    spectrum = _Spectrum(peers, tokens, threshold)
    if (tries := min(tries, peers - 1)) > 1:
        able, willing, anyone = spectrum.able, spectrum.willing, spectrum.anyone
        if spectrum.mirrored:
            able, willing = willing, able
        rest = spectrum.pick * anyone ** (peers - 1 - tries)
        served = rest * able * (anyone**tries - (anyone - willing) ** tries)
        return float(served.real.sum() / (rest * anyone ** (tries + 1)).real.sum())
    others = spectrum.pick * spectrum.anyone ** (peers - 2)
    trade = (others * spectrum.able * spectrum.willing).real.sum()
    return float(trade / (others * spectrum.anyone**2).real.sum())


def finite_steady_state(peers: int, tokens: int, threshold: int) -> Floats:
    """The long-run share of peers that hold 0, 1, ..., threshold + 1 tokens."""
    spectrum = _Spectrum(peers, tokens, threshold)
    others = spectrum.pick * spectrum.anyone ** (peers - 1)
    holding = np.arange(threshold + 2)
    rest: NDArray[np.floating]
    if peers < _MANY:
        rest = np.fft.ifft(others, spectrum.period)[: threshold + 2].real
    else:
        rest = np.polyval(others[::-1], np.exp(2j * np.pi * holding / spectrum.period)).real
    weights = np.maximum(rest, 0) * np.exp(spectrum.tilt * holding)
    return np.asarray((weights[::-1] if spectrum.mirrored else weights) / weights.sum())


def draw_holdings(
    peers: int, tokens: int, threshold: int, random: np.random.Generator
) -> NDArray[np.int64]:
    """One allocation, drawn exactly from the steady state, in about √peers cheap attempts."""
    require_network(peers, tokens, threshold)
    shares = steady_state(tokens / peers, threshold)
    levels = np.arange(threshold + 2)
    while True:
        # All peers but one draw their holdings independently. The last gets the remaining tokens,
        # and the draw is accepted in proportion to the chance of that holding.
        counts = random.multinomial(peers - 1, shares)
        rest = tokens - int(counts @ levels)
        if 0 <= rest <= threshold + 1 and random.random() * shares.max() < shares[rest]:
            counts[rest] += 1
            return random.permutation(np.repeat(levels, counts))


# The exact efficiency of a finite network whose peers differ.
#
# With equal demand, every allocation with nobody above its own ceiling is equally likely, as above.
# If peer i asks j at a rate of aᵢ·sⱼ, each token that i holds makes an allocation sᵢ/aᵢ times as
# likely. Either way, the chance of a sum of holdings is one Fourier coefficient.


class Rates(NamedTuple):
    """How often each peer asks, and how often it is asked, in any unit."""

    asking: Floats
    asked: Floats

    @property
    def leans(self) -> Floats:
        """What each peer adds to the tilt that all have in common."""
        return np.asarray(np.log(self.asked / self.asking))


def finite_efficiency_unequal(
    thresholds: ArrayLike, tokens: int, tries: int = 1, rates: Rates | None = None
) -> float | None:
    """The long-run share of requests served, or None where it would take too long to find.

    A threshold of −1 is never to serve. With `rates`, no exact answer is known for several tries.
    """
    each = np.asarray(thresholds, float) + 1
    ceilings, counts = np.unique(each, return_counts=True)
    require_peers(peers := int(counts.sum()))
    require_tries(tries)
    tries, places = min(tries, peers - 1), int(ceilings @ counts)
    if not 0 < tokens < places:
        return 0.0
    if rates:
        return _with_rates(each, tokens, rates) if tries == 1 and peers <= _MOST_RATES else None
    # Any tilt gives the same answer. This one makes `tokens` the mean of the sum of holdings, so
    # that its chance is not lost in rounding error.
    tilt = formulas.mixed_tilt_at(tokens / peers, ceilings, counts / peers, 0.0) or 1e-12
    period = _period(ceilings, counts, tilt)
    size = (period // 2 + 1) * (tries + 1)
    if size > _MOST_TERMS or size * (tries + 20) * len(ceilings) > _MOST_WORK:
        return None
    angle = 2 * np.pi * np.arange(period // 2 + 1) / period

    # Row k sums over the ways to pick k peers that are at their ceilings. `clients` also picks one
    # further peer that can pay, and `servers` does not.
    servers: Complexes = np.zeros((tries + 1, len(angle)), complex)
    clients = np.zeros_like(servers)
    servers[0] = 1
    for ceiling, count in zip(ceilings, map(int, counts), strict=True):
        anyone, empty, full = _spectra(tilt, ceiling, angle)
        before = servers, clients
        servers, clients = np.zeros_like(servers), np.zeros_like(clients)
        for k in range(min(tries, count) + 1):
            picked = math.comb(count, k) / peers**k * full**k  # scaled, so that nothing overflows
            rest, rows = picked * anyone ** (count - k), tries + 1 - k
            servers[k:] += before[0][:rows] * rest
            clients[k:] += before[1][:rows] * rest
            if k < count:
                client = (count - k) * (anyone - empty) * picked * anyone ** (count - k - 1)
                clients[k:] += before[0][:rows] * client
    pick = _pick(tokens, angle)
    refused = clients[tries] / (math.comb(peers - 1, tries) / peers**tries)
    return float((pick @ (clients[0] - refused)).real / (pick @ servers[0]).real / peers)


def _with_rates(ceilings: Floats, tokens: int, rates: Rates) -> float | None:
    peers, (asking, asked) = len(ceilings), (rate / np.sum(rate) for rate in rates)
    tilts = own_tilts(ceilings, tokens, rates)
    period = _period(ceilings, np.ones(peers), tilts)
    if period * _BLOCK > 4 * _MOST_TERMS:
        return None
    angle = 2 * np.pi * np.arange(period // 2 + 1) / period
    # The four rows sum over the ways to pick, among the peers so far, nobody, a client that can
    # pay, a server that is willing, and both.
    sums, work = np.zeros((4, len(angle)), complex), 0
    sums[0] = 1
    for first in range(0, peers, _BLOCK):
        if (work := work + 30 * _BLOCK * len(angle)) > _MOST_WORK:
            return None
        block = slice(first, first + _BLOCK), None
        anyone, empty, full = _spectra(tilts[block], ceilings[block], angle)
        able, willing = asking[block] * (anyone - empty), asked[block] * (anyone - full)
        for own, client, server in zip(anyone, able, willing, strict=True):
            before, sums = sums, sums * own
            sums[1::2] += before[::2] * client
            sums[2:] += before[:2] * server
        # No factor is above 1, so a term that has become negligible stays so.
        counts = np.abs(sums).max(axis=0) > 1e-18
        sums, angle = sums[:, counts], angle[counts]
    chance, _, _, trade = (sums @ _pick(tokens, angle)).real
    return float(np.clip(trade / chance / (asking @ (1 - asked)), 0, 1))


def own_tilts(ceilings: Floats, tokens: int, rates: Rates) -> Floats:
    """Each peer's tilt, such that independent holdings add up to `tokens` on average."""
    peers, leans = len(ceilings), rates.leans
    tilts = leans + formulas.mixed_tilt_at(
        tokens / peers, ceilings, np.full(peers, 1 / peers), 0.0, leans
    )
    return np.where(np.abs(tilts) < 1e-12, 1e-12, tilts)


def _period(ceilings: Floats, counts: ArrayLike, tilts: Real) -> int:
    """An odd period for the transforms, which spans every sum that has a real chance."""
    deviations = np.minimum(ceilings / 2, 1 / np.abs(tilts))
    reach = 20 * math.sqrt(np.dot(counts, deviations**2)) + 50 * (deviations.max() + 1)
    return min(int(np.dot(counts, ceilings)) + 1, math.ceil(reach)) | 1


def _pick(tokens: int, angle: Floats) -> Complexes:
    # Only half the spectrum is computed, since the other half is its complex conjugate. So each
    # term but the first counts twice.
    return np.asarray(np.where(angle, 2, 1) * np.exp(-1j * tokens * angle))


def _spectra(tilt: Real, ceiling: Real, angle: Floats) -> tuple[Complexes, Complexes, Complexes]:
    """A peer's characteristic function, and its terms for no token and for the ceiling."""
    # Holdings are counted from the likelier end, so that no weight is above 1 and none overflows.
    low, steep = np.less(tilt, 0), -np.abs(tilt)
    z, end = steep + 1j * angle * np.where(low, 1, -1), np.where(low, 0, ceiling)
    scale = np.exp(1j * end * angle) * _expm1(steep) / _expm1((ceiling + 1) * steep)
    anyone, far = scale * np.expm1((ceiling + 1) * z) / np.expm1(z), scale * np.exp(ceiling * z)
    return anyone, np.where(low, scale, far), np.where(low, far, scale)
