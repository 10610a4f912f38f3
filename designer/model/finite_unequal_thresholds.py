"""The exact efficiency of a finite network whose peers keep different thresholds.

As in `finite_steady_state.py`, every allocation with nobody above its own ceiling is equally
likely, and the chance of a sum of holdings is one Fourier coefficient.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from scripnet.designer.model import closed_forms
from scripnet.designer.model.community_parameters import require_peers, require_tries
from scripnet.designer.model.finite_steady_state import Complexes

_MOST_WORK = 2e8  # complex products: about a second
_MOST_TERMS = 2e6  # in one array


def finite_efficiency_unequal(thresholds: ArrayLike, tokens: int, tries: int = 1) -> float | None:
    """The long-run share of requests served, or None where it would take too long to find.

    A threshold of −1 is never to serve.
    """
    ceilings, counts = np.unique(np.asarray(thresholds, float) + 1, return_counts=True)
    require_peers(peers := int(counts.sum()))
    require_tries(tries)
    tries, places = min(tries, peers - 1), int(ceilings @ counts)
    if not 0 < tokens < places:
        return 0.0
    # Any tilt gives the same answer. This one makes `tokens` the mean of the sum of holdings, so
    # that its chance is not lost in rounding error.
    tilt = closed_forms.mixed_tilt_at(tokens / peers, ceilings, counts / peers, 0.0) or 1e-12
    deviations = np.minimum(ceilings / 2, 1 / abs(tilt))
    reach = 20 * math.sqrt(counts @ deviations**2) + 50 * (deviations.max() + 1)
    period = min(places + 1, math.ceil(reach)) | 1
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
    # Only half the spectrum is computed, since the other half is its complex conjugate. So each
    # term but the first counts twice.
    pick = np.where(angle, 2, 1) * np.exp(-1j * tokens * angle)
    refused = clients[tries] / (math.comb(peers - 1, tries) / peers**tries)
    return float((pick @ (clients[0] - refused)).real / (pick @ servers[0]).real / peers)


def _spectra(
    tilt: float, ceiling: float, angle: closed_forms.Floats
) -> tuple[Complexes, Complexes, Complexes]:
    """One peer's characteristic function, and its terms for no token and for the ceiling."""
    # Holdings are counted from the likelier end, so that no weight is above 1 and none overflows.
    z, end = -abs(tilt) + 1j * angle * (1 if tilt < 0 else -1), 0 if tilt < 0 else ceiling
    scale = np.exp(1j * end * angle) * math.expm1(-abs(tilt))
    scale /= math.expm1(-(ceiling + 1) * abs(tilt))
    anyone, far = scale * np.expm1((ceiling + 1) * z) / np.expm1(z), scale * np.exp(ceiling * z)
    return (anyone, scale, far) if tilt < 0 else (anyone, far, scale)
