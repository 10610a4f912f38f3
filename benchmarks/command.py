"""What one whole `scripnet` command costs, in a process of its own."""

import json
import os
import subprocess
import sys
import time


def cost_of(*arguments, python=sys.executable):
    """Its seconds, seconds of CPU, peak megabytes, and the JSON that it printed."""
    line = [python, "-P", "-m", "scripnet.cli", *arguments]
    began = time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        sys.exit(f"{' '.join(line)} failed")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return seconds, usage.ru_utime + usage.ru_stime, megabytes, json.loads(output)
