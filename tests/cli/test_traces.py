import json
import re
from pathlib import Path

import pytest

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


@pytest.mark.slow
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
        (f"design {given} --plot curves.svg", "already holds"),
        (f"design {given} --columns client,server,-", "no column of times"),
        (f"issue other {given} --supply 2", "leave out --supply"),
        ("design --trace log.csv -r 5", "--half-life 90d"),
        ("design -r 5 --beta 0.9 --half-life 1d", "give --trace too"),
    ):
        code, _, error = run(line)
        assert code == 2 and fault in error, line


def table(header, row):
    """Six requests among three peers, in the form of `row`."""
    lines = (row.format(c=f"p{n % 3}", s=f"p{(n + 1) % 3}", t=1_700_000_000 + n) for n in range(6))
    return "\n".join([*filter(None, [header]), *lines, ""])


@pytest.mark.parametrize(
    ("text", "given"),
    [
        (table("round,client,server,outcome,time", "1,{c},{s},trade,{t}"), "--tries 2"),
        (
            table("Title\nTutor,Our Pupil", "{s},{c}"),
            "--tries 2 --columns client=OurPupil,server=Tutor",
        ),
        (table("", "{s} {c} {t}"), "--tries 2 --columns server,client,time"),
        (table("", "{c} {s}"), "--tries 2"),
        (table("client,tutor", "{c},{s}"), ""),
        (table("client,time", "{c},{t}"), ""),
        (table(",Time (UTC),Our Pupil,Tutor", "0,{t},{c},{s}"), ""),
        (table("", "{t} {c} {s} x y"), ""),
        (table("", "{c} {s} 2024-01-01 10:00"), ""),
        (table("Asked by,sender,server,time,created at", "{c},x,{s},{t},0"), ""),
        (table("client,server,time,time", "{c},{s},{t},0"), ""),
        (table("Pupil,server,time,when", "{c},{s},{t},0"), "--columns client=Pupil"),
        (table("client,server,time", "{c},{s},soon"), ""),
        (table("", "{c} {s} soon"), ""),
        (table("", "{c},{s},{t}"), "--columns client"),
        (table("client,server,time\nx,y,\nx", "{c},{s},{t}"), ""),
        (table("client,server,time\nx,y,0", "{c},{s},{t}"), "-r 5 --half-life 1d"),
    ],
    ids=range(17),
)
def test_the_advice_of_an_error_works_on_the_file_at_hand(run, text, given):
    Path("log").write_text(text)
    line = f"simulate --trace log --supply 1 --threshold 2 --json {given}"
    error = " ".join(run(line)[2].split())
    advice = re.findall(r"--columns \S+,\S+|--skip-bad-rows", error)[-1]
    code, out, error = run(f"{line} {advice}")
    assert code == 0, (advice, error)
    report = json.loads(out)
    assert (sorted(report["names"]), report["matches"]) == (["p0", "p1", "p2"], 6)


def test_a_design_says_what_it_read(run):
    rows = "".join(f"{client},{server},{time}\n" for client, server, time in made_up_log(300))
    Path("log.csv").write_text(f"client,server,time\np0,p1,0\n{rows}")
    line = "design --trace log.csv -r 5 --half-life 1d"
    code, _, error = run(line)
    assert code == 2 and "line 2: the time 0" in error
    code, out, _ = run(f"{line} --skip-bad-rows")
    assert code == 0 and "Bad rows skipped: 1." in out and "times run from 17" in out
    for command in ("design -r 5 --beta 0.9", "simulate --supply 1 --threshold 2"):
        code, _, error = run(f"{command} --skip-bad-rows")
        assert code == 2 and "--skip-bad-rows is for" in error


def test_every_command_that_takes_a_trace_skips_and_counts_bad_rows(run):
    rows = "".join(f"{client},{server},{time}\n" for client, server, time in made_up_log(300))
    Path("log.csv").write_text(f"client,server,time\np0,p1,0\n{rows}")
    given = "--trace log.csv -r 5 --half-life 1d"
    for command in ("simulate", "sweep supply 1,2", "issue net --peers 4"):
        code, _, error = run(f"{command} {given}")
        assert code == 2 and "line 2: the time 0" in error
        code, out, error = run(f"{command} {given} --skip-bad-rows --json")
        assert code == 0 and "skipped 1 bad row" in error
        assert command.startswith("issue") or json.loads(out)["trace"]["bad_rows"] == 1
    out = run(f"simulate {given} --skip-bad-rows")[1]
    assert "Bad rows skipped: 1." in out and "times run from 17" in out
