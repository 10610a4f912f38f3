"""The numbers that a network was designed with, and whether a later supply still suits them."""

from pathlib import Path
from typing import Any

from scripnet.designer.folder import read_document, replace_document
from scripnet.designer.model.environment import Conditions, Environment, Ranges, as_ranges
from scripnet.designer.search.cliffs import supply_cliff
from scripnet.protocol.charter import Charter
from scripnet.protocol.documents import DESIGN_FILE, Design, Intent
from scripnet.protocol.errors import BadInput, ScripnetError


def of_model(community: Environment | Ranges, conditions: Conditions) -> Design:
    ranges = as_ranges(community)
    return Design(ranges.ratio, ranges.beta, ranges.rho, conditions.tries, conditions.departures)


def options_of(design: Design) -> dict[str, Any]:
    """The options that would make such a design again, from the model."""
    given = {"ratio": design.ratio, "beta": design.beta, "rho": design.rho, "tries": design.tries}
    return given | design.departures


def remember(folder: Path, design: Design) -> None:
    replace_document(folder / DESIGN_FILE, design)


def remembered(folder: Path, rules: Charter | Intent) -> Design | None:
    """The numbers behind a charter, or behind a renewal that is unfinished.

    Releases 1 to 3 keep only the ratio, beta and rho, in the charter. So those count if there is no
    file, or if such a release has renewed the network with other numbers since it was written.
    """
    design = rules.design if isinstance(rules, Intent) else None
    if design is None and (folder / DESIGN_FILE).exists():
        design = read_document(folder / DESIGN_FILE, Design)
        _require_sound(design, folder / DESIGN_FILE)
    if rules.ratio is None or rules.beta is None or (design and design.beta is None):
        return design
    signed = Environment(rules.ratio, rules.beta, rules.rho)
    if design and (ranges := _ranges(design)) and ranges.middle == signed:
        return design
    return of_model(signed, Conditions())


def cliff_warning(design: Design, supply: float) -> str | None:
    """What to tell the designer if self-interested members would stop trading at this supply."""
    past = f"a supply of {supply:.3g} is past the cliff"
    if (ranges := _ranges(design)) is None:
        if design.cliff is None or supply < design.cliff:
            return None
        return (
            f"{past}. In the log that this network was designed from, trade all but stops at "
            f"{design.cliff:g} tokens a peer if members look after themselves."
        )
    low, conditions = ranges.low, Conditions(tries=design.tries, **design.departures)
    if (cliff := supply_cliff(low, supply, conditions)) is None:
        return None
    numbers = f"ratio {low.ratio:g}, beta {low.beta:g}, rho {low.rho:g}"
    numbers += f", {conditions.words}" if conditions.departures else ""
    where = f"above {cliff:.3g} tokens a peer" if cliff else "at any supply"
    return (
        f"{past}. By this network's numbers ({numbers}), all trade stops {where} if members look "
        "after themselves."
    )


def _require_sound(design: Design, file: Path) -> None:
    try:
        _ranges(design), Conditions(tries=design.tries, **design.departures)
    except (BadInput, TypeError) as error:
        raise ScripnetError(f"cannot use {file}: {error}. It may be deleted") from None


def _ranges(design: Design) -> Ranges | None:
    return None if design.beta is None else Ranges(design.ratio, design.beta, design.rho)
