import json
from pathlib import Path

from kit.self_interest import made_up_log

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
    assert code == 0 and "No supply is named as best" in out and "assumes compliance" in out
    assert "supply 2" not in out and "-r and --half-life" in out


def test_the_commands_design_from_a_log(run):
    rows = "".join(f"{client},{server},{time}\n" for client, server, time in made_up_log(600))
    Path("log.csv").write_text(f"client,server,time\n{rows}")
    given = "--trace log.csv -r 5 --half-life 1d"
    code, out, error = run(f"design {given} --json --plot curves.svg")
    plan = json.loads(out)
    assert code == 0 and "nearer in a longer log" in error
    assert "self-interested peers" in Path("curves.svg").read_text()
    text = run(f"design {given}")[1]
    assert f"Give out {plan['supply']:g} tokens" in text and f"{plan['efficiency']:.1%}" in text
    assert all(part in text for part in ("####", "cliff", "first half", "rho", "beta", "Gini"))
    issued = json.loads(run(f"issue net --peers 4 {given} --json")[1])
    assert (issued["tokens"], issued["threshold"]) == (4 * plan["supply"], plan["threshold"])
    played = json.loads(run(f"simulate {given} --mix best-response=100% --json")[1])
    assert played["efficiency"] == plan["efficiency"]
    assert "supply 2 serves self-interested peers best" in run(f"sweep supply 2,20 {given}")[1]
    for line, fault in (
        (f"design {given} --beta 0.9", "no use for --beta"),
        (f"design {given} --plot curves.svg", "exists"),
        (f"design {given} --columns client,server,-", "no column of times"),
        (f"issue other {given} --supply 2", "leave out --supply"),
        ("design --trace log.csv -r 5", "--half-life 90d"),
        ("design -r 5 --beta 0.9 --half-life 1d", "give --trace too"),
    ):
        code, _, error = run(line)
        assert code == 2 and fault in error, line
