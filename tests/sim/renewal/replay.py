"""Lives one seed in another process, which may run an earlier release."""

import json
import subprocess
import sys
from pathlib import Path


def replay(seed, plan, environment):
    """If the seed fails, its story and then the oracle's verdict, or else the traceback."""
    command = [sys.executable, Path(__file__).parents[1] / "soak.py", "--renew"]
    command += ["--seed", str(seed), "--plan", json.dumps(plan)]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True)
    return ended.stdout + ended.stderr.rpartition("Violation: ")[2]
