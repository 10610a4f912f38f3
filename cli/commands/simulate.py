"""`scripnet simulate`: measure a network without waiting for real time."""

from typing import Annotated, Any

import typer

from scripnet.cli.options import experiment
from scripnet.cli.options import shared as options
from scripnet.cli.output import long_job_notice
from scripnet.cli.output.terminal import Json
from scripnet.cli.signals import interruptible


def _refused_options(
    direct: Annotated[bool, typer.Option("--direct", hidden=True)] = False,
) -> None:
    """Hidden options, accepted only so that the error can say why a simulation lacks them."""


@options.takes(
    options.protocol_options,
    experiment.run_options,
    experiment.node_options,
    experiment.line_options,
    _refused_options,
)
def simulate(json: Json = False, **given: Any) -> None:
    """Simulate random matching, a trace or an app, without waiting for real time.

    With an app, witnesses or a line's option, real nodes run on a virtual clock.
    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.protocol_options import PEERS
    from scripnet.lab import simulate

    expected = long_job_notice.simulating(given["peers"] or PEERS, given["rounds"])
    with (
        experiment.shown_if_unsaved(experiment.conclude, json),
        options.warnings_shown(),
        interruptible(),
        experiment.progress_once_begun(experiment.unit(given), expected) as advance,
    ):
        result = simulate(progress=advance, **experiment.keywords(given))
    experiment.conclude(result, json)
    experiment.require_sound(result)
