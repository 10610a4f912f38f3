"""The roster that `scripnet roster` prints goes back into a renewal and changes nothing."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripnet.designer import issue
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.designer.renewal.changes import RequestedChanges, seats_for
from scripnet.designer.roster import read_roster, roster_text, todays_members
from scripnet.node.membership.join import keygen
from scripnet.node.membership.network import read_network, read_register
from scripnet.protocol.cards import card_text
from scripnet.protocol.names import name_fault

RISKY = ["=1+1", "+49 30", "-x", "@home", "'=x", "007", "1e5", "TRUE", "Mar-1", "a;=1", "```"]
ODD = ["name", "Lee, Al", "Zoë", "Jose\u0301", "a\xa0b", "c\u200bd", "e\ufefff", "JosÃ©", "李"]


def test_a_renewal_with_it_keeps_every_seat(tmp_path):
    cards = [card_text(keygen(tmp_path / name)[0]) for name in "ab"]
    file, net = tmp_path / "r.csv", tmp_path / "net"
    file.write_text(
        f"name,card,witness\nada,{cards[0]},\nbob,,x\ncy,{cards[1]},only\ndee,,only\neve,,x\n"
    )
    issue(net, roster=file, supply=2, threshold=3)
    admit(net, [NewMember(name) for name in RISKY + ODD])
    network = read_network(net)
    register = read_register(net, network)
    file.write_text(text := roster_text(todays_members(network, register)), "utf-8")
    listed = read_roster(file)
    seats = seats_for(RequestedChanges(listed.members, listed.witnesses), network, register)
    assert seats == seats_for(RequestedChanges(), network, register)
    assert admit(net, listed.members).admitted == []
    cells = {row[0] for row in csv.reader(io.StringIO(text))}
    assert cells.isdisjoint(RISKY) and {"ada", "Lee, Al", "Zoë", "李"} <= cells


@pytest.mark.slow
def test_any_name_is_read_back(tmp_path):
    @given(st.text("=-'`;, {}1ae\u0301\xa0\u200bÃ©\ufffd😀", max_size=6) | st.text(max_size=6))
    def check(name):
        if not name_fault(name):
            text = roster_text([{"name": name, "card": "", "witness": "yes"}])
            (file := tmp_path / "r.csv").write_text(text, "utf-8")
            assert [member.name for member in read_roster(file).members] == [name]

    check()
