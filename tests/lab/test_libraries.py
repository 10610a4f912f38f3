"""The user's code may use libraries from anywhere on the import path."""

import importlib
import subprocess
import sys
import xml.dom.minidom

import pytest

from scripnet.lab import run, simulate
from scripnet.lab.scenario.pickling import is_own_file, pack

SETTING = {"peers": 4, "rounds": 5, "supply": 1, "threshold": 2}
LIBRARY = """
import threading
LOCK = threading.Lock()  # it cannot be copied, and so the library has to be imported

def allows(holding):
    with LOCK:
        return holding < 2
"""


@pytest.fixture
def library(tmp_path, monkeypatch):
    def library(folder, recorded=False):
        (place := tmp_path / folder).mkdir(parents=True)
        (place / "gatekeeper.py").write_text(LIBRARY)
        if recorded:
            (place / "gatekeeper-1.dist-info").mkdir()
            (place / "gatekeeper-1.dist-info/RECORD").write_text("gatekeeper.py,,\n")
        monkeypatch.syspath_prepend(place)
        return importlib.import_module("gatekeeper")

    yield library
    sys.modules.pop("gatekeeper", None)


@pytest.mark.parametrize("way", ["another environment", "pip --target", "PYTHONPATH"])
def test_a_library_is_imported_and_not_copied(library, tmp_path, monkeypatch, way):
    gate = library("site-packages" if "environment" in way else "libs", way == "pip --target")
    if way == "PYTHONPATH":
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "libs"))
    ours = simulate(mix={lambda demand: gate.allows(demand.holding): 4}, **SETTING)
    assert ours.efficiency == simulate(mix="threshold-1=4", **SETTING).efficiency


def test_a_file_beside_installed_libraries_is_still_the_users_own(library, tmp_path):
    assert not is_own_file(library("libs", recorded=True).__file__)
    assert is_own_file(str(tmp_path / "libs/mine.py"))


@pytest.mark.slow
@pytest.mark.parametrize(("perform", "place"), [(simulate, {"latency": "10ms"}), (run, {})])
def test_hosts_and_workers_import_what_their_parent_can(library, perform, place):
    gate = library("libs", recorded=True)
    setting = {"mix": {lambda demand: gate.allows(demand.holding): 4}, **SETTING}
    assert perform(**setting, **place).efficiency == simulate(**setting).efficiency


def test_a_submodule_that_only_an_inner_function_uses_is_imported():
    packed = pack("the app", lambda: lambda: xml.dom.minidom.parseString("<a/>"))
    code = "import sys, scripnet.lab.scenario.pickling as o; "
    code += "o.unpack('', sys.stdin.buffer.read())()()"
    subprocess.run([sys.executable, "-c", code], input=packed, check=True, timeout=60)
