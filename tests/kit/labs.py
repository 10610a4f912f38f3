"""A scenario's rounds among real nodes, and an audit of their wallets."""

from scripnet.lab.experiment_record import Experiment
from scripnet.lab.measuring.audit_from_wallets import audit_running
from scripnet.lab.running.worker_pool import perform


def run_lab(scenario, broker=None, progress=None):
    finished = perform(Experiment(scenario, place="processes", broker=broker), progress)
    return finished.measurement, finished.audit


def tally(statuses):
    """Audit wallets that are at rest."""
    return audit_running(lambda: statuses)
