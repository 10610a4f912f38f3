"""What the model expects of a scenario's peers, if they comply."""

from scripnet.designer.model import finite_steady_state, protocol_equilibrium
from scripnet.designer.model.closed_forms import Floats
from scripnet.designer.model.unequal_ratios import finite_efficiency_unequal
from scripnet.lab.scenario.holdings_and_matching import Scenario


def exact(scenario: Scenario) -> float:
    """The long-run efficiency of these very peers."""
    tokens, tries = scenario.tokens, scenario.reach
    if (drawn := scenario.population) is None:
        return finite_steady_state.finite_efficiency(
            scenario.peers, tokens, scenario.threshold, tries=tries
        )
    if (found := finite_efficiency_unequal(drawn.thresholds, tokens, tries)) is not None:
        return found
    # The exact sum is too slow, so treat holdings as independent.
    able, willing = drawn.able_and_willing()
    return float(able * (1 - (1 - willing) ** tries))


def continuum(scenario: Scenario) -> float:
    """The efficiency of very many such peers, which is what a design promises."""
    if scenario.population:
        return scenario.population.promised
    return protocol_equilibrium.efficiency(
        scenario.supply, scenario.threshold, tries=scenario.tries
    )


def steady_state(scenario: Scenario) -> Floats:
    if scenario.population:
        return scenario.population.steady_state()
    return finite_steady_state.finite_steady_state(
        scenario.peers, scenario.tokens, scenario.threshold
    )
