"""`scripnet simulate`: measure a network without waiting for real time."""

from typing import Annotated, Any

import typer

from scripnet.cli.options import common_options as options
from scripnet.cli.options import lab_and_simulate
from scripnet.cli.output import long_job_notice
from scripnet.cli.output.terminal import Json
from scripnet.cli.signals import interruptible


def _refused_options(
    direct: Annotated[bool, typer.Option("--direct", hidden=True)] = False,
) -> None:
    """Hidden options, accepted only so that the error can say why a simulation lacks them."""


@options.takes(
    options.protocol_options,
    lab_and_simulate.run_options,
    lab_and_simulate.node_options,
    lab_and_simulate.line_options,
    _refused_options,
)
def simulate(json: Json = False, **given: Any) -> None:
    """Simulate random matching, a trace or an app, without waiting for real time.

    With an app, witnesses or a line's option, real nodes run on a virtual clock.
    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.checking_protocol_keywords import PEERS
    from scripnet.lab import simulate

    expected = long_job_notice.simulating(given["peers"] or PEERS, given["rounds"])
    with (
        lab_and_simulate.shown_if_unsaved(lab_and_simulate.conclude, json),
        options.warnings_shown(),
        interruptible(),
        lab_and_simulate.progress_once_begun(lab_and_simulate.unit(given), expected) as advance,
    ):
        result = simulate(progress=advance, **lab_and_simulate.keywords(given))
    lab_and_simulate.conclude(result, json)
    lab_and_simulate.require_sound(result)
