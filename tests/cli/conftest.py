import pytest

from scripnet.cli.app import main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path, broker):
    """Runs a command line in this process, and gives its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCRIPNET_BROKER", broker)

    def run(line):
        monkeypatch.setattr("sys.argv", ["scripnet", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
