"""From the keywords at one value of a sweep to its experiment, and what the model says of it."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from scripnet import designer
from scripnet.designer import NoEquilibrium
from scripnet.designer.model.continuum import efficiency
from scripnet.designer.model.environment import (
    DEPARTURES,
    MAX_THRESHOLD,
    require_supply,
    require_threshold,
)
from scripnet.designer.model.finite import finite_efficiency
from scripnet.designer.options import warnings_heard
from scripnet.designer.search.cliffs import ratio_cliff
from scripnet.designer.search.optimal import require_margin, whole_tokens
from scripnet.designer.search.spread import judge
from scripnet.lab.experiment import Experiment
from scripnet.lab.option_table import Scope, named, refuse_real_time
from scripnet.lab.options import plan
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.supplies import usual_threshold
from scripnet.lab.sweeps.table import COLUMNS, Row
from scripnet.protocol.errors import BadInput

_FOR_THE_MODEL = (Scope.PROTOCOL, Scope.MEMBERS)
_STEERING = ("method", "margin")
_TENTHS = range(1, 10)


class SweepPoint(NamedTuple):
    row: Row
    """The value's row, with only the model's columns filled in so far."""
    experiment: Experiment | None = None
    """None if the sweep runs nothing, or no protocol allows trade."""


def prepare(given: Mapping[str, Any], live: bool) -> list[SweepPoint]:
    """Plan the sweep's point at one value, and return it as a list of one.

    If a trace is given a threshold and nothing settles the supply, the list has nine points with
    different supplies, from which the caller chooses the best.
    """
    scenario = outline(given, live)
    _require_sense(given, scenario, live)
    if _follows_trace(given) and "supply" in given and "threshold" not in given:
        given = {**given, "threshold": usual_threshold(given["supply"])}
    if scenario.environment or "supply" in given or "threshold" not in given:
        point = _point(given, scenario, live)
        if "app" in given:  # the model is of random matching, which an app seldom resembles
            point.row.update(efficiency=None, predicted=None)
        return [point]
    supplies = [(given["threshold"] + 1) * tenth / 10 for tenth in _TENTHS]
    with warnings_heard():  # drop the warnings, which are about supplies the user never gave
        return [_point({**given, "supply": supply}, scenario, live) for supply in supplies]


def outline(given: Mapping[str, Any], live: bool) -> Scenario:
    """The scenario at one value, planned with a placeholder for the protocol.

    This checks the other options even at a value that has no protocol, and says how many peers
    there are and what is at stake for them.
    """
    if not live:
        refuse_real_time(given, "for a sweep of labs, add --live")
    with warnings_heard():  # drop the warnings, which are about the placeholder
        return plan("run" if live else "simulate", _with_protocol(given, 1, 1)).scenario


def runs(given: Mapping[str, Any], live: bool) -> bool:
    """Whether there is a workload. Without one a sweep has only the model's columns."""
    return live or any(name in given for name in ("rounds", "trace", "app"))


def _follows_trace(given: Mapping[str, Any]) -> bool:
    """Whether the trace, and not the model, settles what is left open of the protocol."""
    return "trace" in given and "half_life" in given and "beta" not in given


def _with_protocol(given: Mapping[str, Any], supply: float, threshold: int) -> dict[str, Any]:
    kept = {name: value for name, value in given.items() if name not in _STEERING}
    return kept | {"supply": supply, "threshold": threshold}


def _require_sense(given: Mapping[str, Any], scenario: Scenario, live: bool) -> None:
    """Check what `outline` does not: the protocol, and whether there is anything to run."""
    idle = [option.flag for option in named(*given) if option.scope not in _FOR_THE_MODEL]
    if idle and not runs(given, live):
        raise BadInput(f"{idle[0]} is for a run, and there is none: add --peers and --rounds")
    if "rounds" in given and not (live or "peers" in given or "roster" in given):
        raise BadInput("simulated rounds need a network: add its size, as in --peers 100")
    stated = "threshold" in given and ("supply" in given or "trace" in given)
    if not (scenario.environment or stated or _follows_trace(given)):
        raise BadInput(
            "no protocol is given. Give -r and --beta, or --supply and --threshold, apart from "
            "the one that is swept"
        )
    designs = scenario.environment or (_follows_trace(given) and "threshold" not in given)
    if ("supply" in given or not designs) and given.keys() & _STEERING:
        raise BadInput("a method or margin steers a design, but a supply leaves none to make")
    for name, require in (
        ("supply", require_supply),
        ("threshold", require_threshold),
        ("margin", require_margin),
    ):
        if name in given:
            require(given[name])


def _point(given: Mapping[str, Any], outlined: Scenario, live: bool) -> SweepPoint:
    peers = outlined.peers if runs(given, live) or given.keys() & {"peers", "roster"} else None
    row = {name: given.get(name) for name in COLUMNS}
    row |= {name: given[name] for name in DEPARTURES if name in given}
    row |= {"rho": outlined.rho, "peers": peers, "note": "", "seed": None}
    row["efficiency"] = outlined.free_service  # what is left if no protocol allows trade
    supply, threshold, experiment = given.get("supply"), given.get("threshold"), None
    try:
        # A single run designs both the supply and the threshold for its peers, or is given both.
        if supply is not None or threshold is not None or peers is None:
            supply, threshold = _protocol(given, outlined, peers)
            if threshold is None or supply >= threshold + 1:
                return SweepPoint(row | _no_trade(outlined, supply, threshold))
            given = _with_protocol(given, given.get("supply", supply), threshold)
        if peers:
            experiment = plan("run" if live else "simulate", given)
            supply, threshold = experiment.scenario.supply, experiment.scenario.threshold
            row["tokens"] = experiment.scenario.tokens
    except NoEquilibrium as error:
        return SweepPoint(row | {"equilibrium": False, "note": str(error)})
    assert supply is not None and threshold is not None
    row |= _model(outlined, supply, threshold, peers)
    return SweepPoint(row, experiment if runs(given, live) else None)


def _protocol(
    given: Mapping[str, Any], outlined: Scenario, peers: int | None
) -> tuple[float, int | None]:
    """Work out the supply or threshold that is not given. A threshold of None means no trade."""
    supply, threshold = given.get("supply"), given.get("threshold")
    if supply is not None and threshold is not None:
        return supply, threshold
    environment, conditions = outlined.environment, outlined.conditions
    assert environment
    if supply is None:
        method, margin = given.get("method", "optimal"), given.get("margin")
        designed = designer.design(
            environment, method, margin, peers, threshold=threshold, **asdict(conditions)
        )
        return designed.supply, designed.threshold
    if peers:  # a run will have whole tokens, and the threshold must suit those
        supply = whole_tokens(peers, supply, MAX_THRESHOLD) / peers
    if conditions.departures:
        return supply, judge(environment, supply, conditions).threshold
    found = designer.equilibria(environment, supply, mixed=False, tries=conditions.tries)
    return supply, found[-1].threshold if found else None


def _no_trade(outlined: Scenario, supply: float, threshold: int | None) -> Row:
    note = "the supply fills every peer: nobody serves"
    if threshold is None:
        note = "no threshold is worth serving up to"
    elif outlined.conditions.departures:
        note = "the supply is above the charter's ceiling"
    row = {"supply": supply, "threshold": threshold, "equilibrium": False, "note": note}
    return row | {"collapse_ratio": _cliff(outlined, supply)}


def _model(outlined: Scenario, supply: float, threshold: int, peers: int | None) -> Row:
    environment, conditions, tries = outlined.environment, outlined.conditions, outlined.tries
    row: Row = {"supply": supply, "threshold": threshold}
    row["collapse_ratio"] = _cliff(outlined, supply)
    if environment and conditions.departures:  # then this threshold is only the charter's
        judged = judge(environment, supply, conditions, peers=peers)
        row |= {name: getattr(judged, name) for name in ("efficiency", "equilibrium", "predicted")}
        return row | {"note": "" if judged.equilibrium else "thresholds fall until trade stops"}
    row["efficiency"] = efficiency(supply, threshold, tries)
    if environment:
        checked = designer.check(environment, supply, threshold, tries=tries)
        row |= {"equilibrium": checked.equilibrium, "margin_kept": checked.margin}
    if peers:
        row["predicted"] = finite_efficiency(peers, round(supply * peers), threshold, tries=tries)
    return row


def _cliff(outlined: Scenario, supply: float) -> float | None:
    if (environment := outlined.environment) is None:
        return None
    if outlined.conditions.departures:
        ratio = ratio_cliff(environment, supply, outlined.conditions)
    else:
        ratio = designer.collapse_ratio(environment, supply, tries=outlined.tries)
    return ratio if math.isfinite(ratio) else None
