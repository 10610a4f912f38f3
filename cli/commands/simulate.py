"""`scripnet simulate`."""

from typing import Any

from scripnet.cli import experiment, options
from scripnet.cli.telling import long_jobs
from scripnet.cli.telling.output import Json


@options.takes(options.protocol_options, experiment.run_options)
def simulate(json: Json = False, **given: Any) -> None:
    """Simulate rounds of random matching, without starting any nodes.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.options import PEERS
    from scripnet.lab import simulate

    expected = long_jobs.simulating(given["peers"] or PEERS, given["rounds"])
    with (
        experiment.shown_if_unsaved(experiment.conclude, json),
        options.warnings_shown(),
        experiment.progress_once_begun(experiment.unit(given), expected) as advance,
    ):
        result = simulate(progress=advance, **experiment.keywords(given))
    experiment.conclude(result, json)
