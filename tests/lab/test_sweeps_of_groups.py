"""What a sweep must not confuse when it has groups and settings."""

from pathlib import Path

import pytest

from scripnet.lab import sweep
from scripnet.lab.hosts.settings import configured
from scripnet.lab.options import plan
from scripnet.lab.runners.fingerprint import fingerprint
from scripnet.lab.sweeps.values import find_varied, spell
from scripnet.protocol.errors import BadInput

APP = """
from pathlib import Path

async def main(node, load=""):
    (Path(__file__).parent / load).read_text()
"""
NETWORK = {"peers": 4, "supply": 2, "threshold": 4}


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app").mkdir()
    (path := tmp_path / "app" / "app.py").write_text(APP)
    return path


@pytest.mark.parametrize("by_group", [False, True])
@pytest.mark.parametrize("outside", [False, True])
def test_a_file_that_a_setting_names_is_part_of_the_hash(app, tmp_path, by_group, outside):
    data = (tmp_path if outside else app.parent) / "load.csv"
    own = {"load": str(data) if outside else data.name}
    given = {"groups": {"a": {"peers": 1, **own}}} if by_group else {"settings": own}

    def hashed():
        return fingerprint(plan("simulate", {"app": app, **NETWORK, **given}))

    data.write_text("1")
    before = hashed()
    (app.parent / "results.csv").write_text("not read by the app")
    assert hashed() == before
    data.write_text("22")
    assert hashed() != before


def test_a_module_that_a_function_imports_is_part_of_the_hash(tmp_path, monkeypatch):
    async def main(node):
        import late_helper  # noqa: F401

    def hashed(source):
        (tmp_path / "late_helper.py").write_text(source)
        return fingerprint(plan("simulate", {"app": main, **NETWORK}))

    monkeypatch.syspath_prepend(tmp_path)
    assert hashed("K = 1") == hashed("K = 1") != hashed("K = 2")


@pytest.mark.parametrize("groups", [{"low": 1, "high": 1}, {"line": 1, "line_low": 1}])
def test_a_group_cannot_take_the_columns_of_an_interval(app, groups):
    with pytest.raises(BadInput, match="ends of an interval"):
        sweep("load", ["a"], app=app, groups=groups, seeds=2, **NETWORK)


def test_false_and_none_do_not_arrive_as_text():
    def main(node, strict=None, policy="lru", folder=Path("x"), sizes=frozenset()):
        return strict, policy, folder, sizes

    settings = {"strict": "false", "policy": "None", "folder": "None", "sizes": "[1, 2]"}
    assert configured(main, settings, "", 1, 0)(None) == (False, None, None, frozenset({1, 2}))


def test_a_stay_in_a_trace_is_shown_in_rounds():
    varied = find_varied("crowd.stay", {"trace": "log.csv", "groups": {"crowd": 1}})
    assert spell(varied.unit, varied.read("60").cell) == "60"
