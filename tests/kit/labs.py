"""A scenario's rounds among real nodes."""

from scripnet.lab.experiment_record import Experiment
from scripnet.lab.running.worker_pool import perform


def run_lab(scenario, broker=None, progress=None):
    finished = perform(Experiment(scenario, place="processes", broker=broker), progress)
    return finished.measurement, finished.audit
