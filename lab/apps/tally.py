"""From the nodes' counts to a lab's measurement, and whether the model's prediction applies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from scripnet.lab.apps.messages import Counts
from scripnet.lab.measuring.measure import Measurement, Recorder
from scripnet.lab.measuring.payoffs import Accounts
from scripnet.lab.measuring.result import APP
from scripnet.lab.scenario.matching import Ints, Scenario, start_holdings

History = Sequence[tuple[int, Counts]]

_CHANCE = 0.001  # that equal demand is called unequal
_RETRIED = 0.02  # the share of requests that may be retried unremarked


def measure(scenario: Scenario, history: History, faults: int) -> Measurement:
    """An app has no rounds, so each run of as many requests as the model has in one stands in."""
    recorder, accounts, environment = Recorder(scenario), Accounts(scenario), scenario.environment
    rounds = 0
    for outcomes, holdings, bought, served in _rounds(scenario, history):
        nobody = np.zeros(len(outcomes), np.int64)  # counts do not say who met whom
        recorder.add(nobody, nobody, np.array(outcomes, np.int8), holdings)
        if environment and accounts.payoff is not None:
            ratio = scenario.population.ratios if scenario.population else environment.ratio
            gain = (bought - accounts.bought) * ratio - (served - accounts.served)
            accounts.payoff += environment.beta**rounds * gain
        accounts.bought[:], accounts.served[:] = bought, served
        rounds += 1
    return replace(
        recorder.result(),
        scenario=replace(scenario, rounds=rounds),
        accounts=accounts,
        groups=(accounts.unmatched_group(APP),),
        unlike=tuple(unlike(list(dict(history).values()), faults, scenario.tries)),
    )


def _rounds(scenario: Scenario, history: History) -> Iterator[tuple[list[int], Ints, Ints, Ints]]:
    """Each round's outcomes, then every peer's holding, purchases and sales so far."""
    holdings = start_holdings(scenario)
    bought, served = np.zeros((2, scenario.peers), np.int64)
    seen = np.zeros((scenario.peers, 4), np.int64)
    outcomes: list[int] = []
    for peer, counts in history:
        for outcome in np.repeat(range(4), counts.endings - seen[peer]).tolist():
            if len(outcomes) == scenario.pairs:
                yield outcomes, holdings, bought, served
                outcomes = []
            outcomes.append(outcome)
        seen[peer] = counts.endings
        holdings[peer], bought[peer], served[peer] = counts.holding, counts.trades, counts.served
    yield outcomes, holdings, bought, served


def unlike(peers: Sequence[Counts], faults: int, tries: int = 1) -> Iterator[str]:
    """In the model all ask and are asked equally often, have `tries`, and keep a threshold."""
    asked = [sum(peer.endings) for peer in peers]
    if _unequal(asked):
        yield f"peers asked unequally, from {min(asked):,} to {max(asked):,} times"
    reached = [peer.served + peer.declined for peer in peers]
    if _unequal(reached):
        span = f"from {min(reached):,} to {max(reached):,} times"
        yield f"peers were asked to serve unequally, {span}"
    retries = sum(peer.declined - peer.refused for peer in peers)
    if tries == 1 and retries > _RETRIED * sum(asked):
        yield f"refused requests were tried again, {retries:,} times"
    if own := sum(not peer.complies for peer in peers):
        yield f"{own:,} of {len(peers):,} peers had a strategy of their own"
    if faults:
        yield f"{faults:,} of {len(peers):,} peers failed"


def _unequal(counts: Sequence[int]) -> bool:
    """Pearson's test against equal rates."""
    from scipy.special import chdtrc

    mean = float(np.mean(counts))
    return mean > 0 and bool(chdtrc(len(counts) - 1, np.var(counts) * len(counts) / mean) < _CHANCE)
