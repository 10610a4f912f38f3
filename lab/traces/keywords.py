"""Which keywords go with `trace`."""

from collections.abc import Mapping
from typing import Any

from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.lab.traces.reading import ANYONE, Trace, read_trace
from scripnet.protocol.errors import BadInput

_CLASHES = {
    "peers": "a trace says who the members are",
    "roster": "a trace says who the members are",
    "rounds": "a trace is replayed once, from end to end",
    "app": "an app makes its own requests, and a trace lists them",
}


def given_trace(given: Mapping[str, Any]) -> Trace | None:
    """The trace that the keywords name, if they name one."""
    if given.get("trace") is None:
        if given.get("columns") is not None:
            raise BadInput("--columns describes a trace: give --trace too")
        return None
    for name, why in _CLASHES.items():
        if given.get(name) is not None:
            raise BadInput(f"{why}: leave out --{name} or --trace")
    trace = read_trace(given["trace"], given.get("columns"), given.get("encoding"))
    if given.get("tries") not in (None, 1) and ANYONE not in trace.servers:
        raise BadInput(
            f"--tries is for requests to any provider, but each row of {trace.file} names its "
            "server. Leave out --tries, or ignore the servers, as in --columns client,-,time"
        )
    return trace


def require_no_learners(strategies: Mapping[str, object]) -> None:
    if BEST_RESPONSE in strategies:
        raise BadInput(
            f"{BEST_RESPONSE} peers reason about random matching, which a trace is not: "
            "leave them out of --mix"
        )
