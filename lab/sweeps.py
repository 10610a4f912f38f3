"""The public `sweep`."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Unpack

from scripnet.designer import options
from scripnet.designer.model.environment import require_whole
from scripnet.designer.options import ProtocolOptions
from scripnet.lab.interrupting import interruptible
from scripnet.lab.reporting import drawing, sweep_plot
from scripnet.lab.results import SweepResult, saving
from scripnet.lab.scenario.mix import GivenMix, spell_mix
from scripnet.lab.simulation import sweep as sweeping
from scripnet.lab.traces.keywords import given_trace
from scripnet.lab.traces.sweeping import summary, sweep_trace
from scripnet.protocol.errors import BadInput


def sweep(
    parameter: str,
    values: str | Iterable[float],
    *,
    steps: int = 21,
    peers: int | None = None,
    rounds: int | None = None,
    seed: int = 1,
    seeds: int | str | Iterable[int] | None = None,
    mix: GivenMix | None = None,
    trace: str | os.PathLike[str] | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **protocol: Unpack[ProtocolOptions],
) -> SweepResult:
    """Vary one parameter and tabulate efficiency, as `scripnet sweep` does.

    `values` lists numbers, or is text such as `"0.8..0.99"`, which gives `steps` of them. The
    protocol's keywords are those of `simulate`, each a single number. With `peers` and `rounds`
    each value is simulated too, under `mix`, with a row for each of `seeds`: a list, or how many
    to take from `seed` on. `progress` hears (values done, values). With `trace`, and perhaps
    `columns` and `encoding`, each value replays that file, and assumes that peers comply.
    """
    sizes = {"peers": peers, "rounds": rounds, "seed": seed}
    fixed = options.keywords(
        "sweep", {**sizes, **protocol}, [*sizes, *ProtocolOptions.__annotations__]
    )
    if fixed.pop("fallback", False):
        raise BadInput("--fallback is for ranges, and a sweep takes single numbers: leave it out")
    points = sweeping.points(parameter, values, steps)
    if parameter in fixed:
        raise BadInput(f"{parameter} is swept, so it cannot be fixed too. Leave out --{parameter}")
    for name in fixed.keys() & set(sweeping.PARAMETERS) - set(sweeping.WHOLE):
        fixed[name] = options.number(name, fixed[name])
    text, functions = spell_mix(mix)
    base = sweeping.Setting(**fixed, seeds=read_seeds(seeds, seed), mix=text, functions=functions)
    table, picture = (None if path is None else Path(path) for path in (csv, plot))
    _require_room(table, picture, force)
    if encoding is not None and trace is None:
        raise BadInput("--encoding describes a trace: give --trace too")
    with interruptible():
        read = given_trace(fixed | {"trace": trace, "columns": columns, "encoding": encoding})
        if read:
            rows = sweep_trace(read, base, parameter, points, progress)
        else:
            rows = sweeping.sweep(base, parameter, points, progress)
    best = summary(read, rows) if read else None
    result = SweepResult(parameter, [row.to_json() for row in rows], best)
    with saving(result):
        if table:
            sweeping.write_csv(rows, table)
        if picture:
            drawing.save(sweep_plot.plot(base, parameter, rows), picture)
    return result


def read_seeds(seeds: int | str | Iterable[int] | None, first: int) -> tuple[int, ...]:
    """From a count, a list, or text such as `5`, `1,4,9` or `1..10`."""
    if seeds is None:
        return ()
    if isinstance(seeds, str):
        if ends := re.fullmatch(r"(\d{1,30})\.\.(\d{1,30})", seeds):
            first, seeds = int(ends[1]), int(ends[2]) - int(ends[1]) + 1
        elif re.fullmatch(r"\d{1,30}(, *\d{1,30})*", seeds):
            seeds = [int(seed) for seed in seeds.split(",")] if "," in seeds else int(seeds)
        else:
            raise BadInput(
                "--seeds is a count, a list or a range, as in 5 or 1,4,9 or 1..10, "
                f"not {seeds[:40]!r}"
            )
    if not isinstance(seeds, Iterable):
        require_whole("the number of seeds", seeds, 1, sweeping.MAX_STEPS)
        require_whole("the seed", first, 0)
        seeds = range(first, first + seeds)
    chosen = list(seeds)
    require_whole("the number of seeds", len(chosen), 1, sweeping.MAX_STEPS)
    for seed in chosen:
        require_whole("a seed", seed, 0)
    return tuple(dict.fromkeys(map(int, chosen)))


def _require_room(table: Path | None, picture: Path | None, force: bool) -> None:
    drawing.require_free(filter(None, (table, picture)), force)
    if picture:
        if picture.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise BadInput(f"the plot's name must end in .png, .svg or .pdf, unlike {picture}")
        if table and table.resolve() == picture.resolve():
            raise BadInput("--csv and --plot name the same file. Give each its own")
        drawing.require_matplotlib()
