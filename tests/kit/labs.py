"""A scenario's rounds among real nodes, and an audit of their wallets."""

from scripnet.lab.experiment import Experiment
from scripnet.lab.measures.audit import audit_running
from scripnet.lab.runners.workers import perform


def run_lab(scenario, broker=None, progress=None):
    finished = perform(Experiment(scenario, place="processes", broker=broker), progress)
    return finished.measurement, finished.audit


def tally(statuses):
    """Audit wallets that are at rest."""
    return audit_running(lambda: statuses)
