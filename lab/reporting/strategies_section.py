"""The section on strategies: what each group asked for and got, and in rounds what it earned."""

from scripnet.lab.measuring.app_requests_over_time import Timed
from scripnet.lab.measuring.counts_beside_prediction import Measurement
from scripnet.lab.measuring.payoffs import lone_value
from scripnet.lab.reporting.number_wording import estimate, percent
from scripnet.lab.reporting.summary_blocks import Block, Payoff, Payoffs, Section, TextTable
from scripnet.lab.scenario.strategies import COMPLIANT, DEVIANTS, NEVER
from scripnet.lab.traces.measuring_replay_outcomes import Replayed

_MOST_CHOICES = 5


def by_strategy(run: Measurement) -> Section:
    rows = [
        [g.strategy, f"{g.peers:,}", f"{g.asked:,}", percent(g.share)]
        + [estimate(trades, 1) for trades in (g.bought, g.served)]
        for g in run.groups
    ]
    intervals = any(g.bought.interval or g.served.interval for g in run.groups)
    shown: list[Block] = [
        TextTable(("strategy", "peers", "asked", "got", "mean bought", "mean served"), rows),
        "Got is the share of a group's requests that ended in trade. Means are for one peer"
        + (", with 95% intervals over this run's peers." if intervals else "."),
    ]
    if intervals:
        shown.append(
            "They leave out luck that a whole group shares, so a large group's are too narrow. "
            "A sweep with --seeds measures the noise between runs."
        )
    page_only = not (run.scenario.mix or isinstance(run, Timed))
    if isinstance(run, Timed | Replayed):
        return Section("Trades by strategy", shown, page_only=page_only)
    return Section("Payoff by strategy", shown + _payoffs(run), page_only=page_only)


def _payoffs(run: Measurement) -> list[Block]:
    scenario = run.scenario
    if scenario.environment is None:
        return ["Payoffs need a benefit and a discount: give -r and --beta."]
    rows = {
        g.strategy: Payoff(g.strategy, estimate(g.payoff), *g.payoff, g.computed)
        for g in run.groups
        if g.payoff
    }
    for name in (COMPLIANT, *DEVIANTS):
        if name not in rows and (value := lone_value(scenario, name, run.rounds)) is not None:
            rows[name] = Payoff(name, "not in this run", None, None, value)
    shown: list[Block] = [
        Payoffs(sorted(rows.values(), key=lambda row: row.strategy != COMPLIANT)),
        "A peer's mean payoff, discounted to the first round, in units of one service's cost.",
    ]
    if (left := scenario.environment.beta**run.rounds) > 0.01:
        shown.append(
            f"Rounds after the last would carry {left:.0%} of the weight. Tokens left over count "
            "for nothing, which flatters peers that do not serve."
        )
    if any(row.computed is not None for row in rows.values()):
        shown.append(
            "Computed is what the Bellman equations give one such peer among very many compliant "
            "ones. A small network, or one where many deviate, departs from it."
        )
    if run.learned:
        common = sorted(run.learned.items(), key=lambda choice: -choice[1])[:_MOST_CHOICES]
        total = sum(run.learned.values())
        choices = ", ".join(
            f"{'never serve' if threshold == NEVER else threshold} ({peers / total:.1%})"
            for threshold, peers in common
        )
        shown.append(f"The best-responding peers' commonest final thresholds: {choices}.")
    return shown
