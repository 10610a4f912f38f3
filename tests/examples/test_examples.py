import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
ENDINGS = {
    "paid_service.py": ["b'HELLO' 2 4"],
    "file_sharing.py": [
        "ada got 5 of 5 files",
        "bob got 5 of 5 files",
        "cy got 5 of 5 files",
        "rider got 2 of 5 files",
    ],
    "web_app.py": ["200 HELLO", "200 HELLO", "HTTP Error 402: Payment Required"],
    "custom_strategy.py": [
        "cy is refused: ada is not serving just now; nothing was paid",
        "bob gets b'HELLO'",
    ],
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example_runs_as_it_is(name, tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines()[-len(ENDINGS[name]) :] == ENDINGS[name]
    assert list(tmp_path.iterdir()) == []
