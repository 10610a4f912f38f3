import json
from pathlib import Path

TRACE = "--trace asked.txt --columns server,client"


def test_the_commands_replay_a_trace(run):
    Path("asked.txt").write_text("2 01\n2 01\n01 2\n")
    code, out, _ = run(f"simulate {TRACE} --supply 1 --threshold 1 --json")
    report = json.loads(out)
    assert (code, report["names"], report["start"], report["trades"]) == (0, ["01", "2"], "even", 2)
    assert "Who ran dry: 1 of 2" in run(f"simulate {TRACE} --supply 1 --threshold 1")[1]
    code, _, error = run(f"simulate {TRACE} --supply 1 --threshold 1 --rounds 200")
    assert code == 2 and "leave out --rounds" in error
    code, out, _ = run(f"sweep supply 1,2 --threshold 3 {TRACE}")
    assert code == 0 and "supply 2 with threshold 3" in out and "assumes compliance" in out
