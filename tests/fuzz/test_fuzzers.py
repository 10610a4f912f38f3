import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from kit.brokers import need


@pytest.mark.parametrize(
    ("name", "runs"), [("decoder", 20_000), ("handlers", 300), ("direct", 3000)]
)
@pytest.mark.slow
def test_a_short_seeded_run_finds_nothing(tmp_path, name, runs):
    need(find_spec("atheris"), "atheris")
    script = Path(__file__).with_name(f"{name}.py")
    command = [sys.executable, script, tmp_path, "-seed=1", f"-runs={runs}"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(re.search(r"Done (\d+) runs", done.stderr)[1]) >= runs  # it ends a batch first
