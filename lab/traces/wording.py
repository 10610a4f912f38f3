"""What a replay means, in the words that the terminal and the report share."""

from collections.abc import Sequence

from scripnet.lab.traces.departure import Stuck
from scripnet.lab.traces.result import Replayed

Table = tuple[Sequence[str], list[Sequence[str]]]


def verdict(run: Replayed) -> str:
    return (
        f"{run.efficiency:.1%} of the trace's requests ended in trade. For equal peers that meet "
        f"at random, the model predicts {run.predicted:.1%}."
    )


def figures(run: Replayed) -> dict[str, str]:
    return {
        "replayed": f"{run.efficiency:.1%}",
        "the most that any scheme could serve": f"{run.trace.bound:.1%}",
        "the same, on earned tokens alone": f"{run.trace.bound_earned:.1%}",
        "predicted for equal peers": f"{run.predicted:.1%}",
    }


def notes(run: Replayed) -> list[str]:
    said = [
        "At one token a request, a peer can buy no more than it starts with and is asked to "
        f"serve. So with these starting tokens, no scheme serves more than {run.trace.bound:.1%}.",
        "A replay assumes that peers keep to their thresholds, and ask as they did in the trace.",
    ]
    if run.trace.skipped:
        said.append(f"Rows skipped because the client is the server: {run.trace.skipped:,}.")
    if run.trace.any_provider:
        said.append(
            f"Requests to any provider: {run.trace.any_provider:,}. Their servers were drawn "
            "at random, and do not count as being asked."
        )
    return said


def inequality(run: Replayed) -> Table:
    sides = {"asking": run.trace.asking, "being asked": run.trace.serving}
    return ("", "share of the busiest tenth", "Gini", "peers that never"), [
        (side, f"{it.top_tenth:.1%}", f"{it.gini:.2f}", f"{it.never:,}")
        for side, it in sides.items()
    ]


def stuck(run: Replayed) -> dict[str, Table]:
    """By title, the peers that lost the most requests at each end."""

    def table(lost: str, peers: Sequence[Stuck]) -> Table:
        rows = ((p.name, f"{p.lost:,}", f"{p.asked:,}", f"{p.was_asked:,}") for p in peers)
        return ("name", lost, "asked", "was asked"), [*rows]

    trace, peers = run.trace, run.scenario.peers
    full = "sat full or declined" if run.scenario.deviants else "sat full"
    tables = {
        f"Who ran dry: {trace.dry_peers:,} of {peers:,} peers": table("no token", trace.ran_dry),
        f"Who {full}: {trace.full_peers:,} of {peers:,} peers": table("refused", trace.sat_full),
    }
    return {title: found for title, found in tables.items() if found[1]}
