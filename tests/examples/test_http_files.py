import json

import pytest

from kit.apps import HTTP_FILES, check_http_files, scripnet
from scripnet.lab.scenario.lines import UNSHAPED


@pytest.mark.slow
def test_the_example_sells_over_its_own_server_which_no_line_shapes(tmp_path):
    options = ["--peers=4", "--seconds=4", "--supply=2", "--threshold=3", "--uplink=1Mbit"]
    done = scripnet("lab", "--app", HTTP_FILES, *options, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    addresses = check_http_files(json.loads((tmp_path / "out/result.json").read_text()))
    assert all(address.startswith("http://127.0.0.1:") for address in addresses.values())
    assert UNSHAPED in " ".join(done.stdout.split())
