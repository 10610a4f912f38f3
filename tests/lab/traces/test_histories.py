"""A folder of members' histories is one trace, which has each request once."""

import gzip

import pytest

from scripnet.designer.options import warnings_heard
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput


def write(folder, member, *rows, name=None):
    """A row is (minute, side, peer, outcome, want)."""
    lines = ["time,client,server,side,outcome,want,peer_id"]
    for minute, side, peer, outcome, want in rows:
        pair = f"{member},{peer}" if side == "buyer" else f"{peer},{member}"
        peer_id = f"id-{peer}" if peer and outcome != "no_token" else ""
        lines.append(f"2024-03-01T09:{minute:02}:00+00:00,{pair},{side},{outcome},{want},{peer_id}")
    (path := folder / (name or f"{member}.csv")).write_text("\n".join(lines) + "\n")
    return path


def read(path, **options):
    with warnings_heard() as heard:
        trace = read_trace(path, **options)
    names = [*trace.names, None]
    pairs = [(names[c], names[s]) for c, s in zip(trace.clients, trace.servers, strict=True)]
    return pairs, " ".join(heard)


def test_a_request_counts_once_whatever_the_clocks_say(tmp_path):
    write(tmp_path, "ada", (1, "buyer", "bob", "served", ""), (2, "buyer", "", "no_token", ""))
    write(tmp_path, "bob", (50, "seller", "ada", "served", "token 1.0"))
    write(tmp_path, "cy", (0, "seller", "ada", "refused", "token 1.0"))
    assert read(tmp_path) == ([("ada", "bob"), ("ada", None)], "")


def test_a_missing_member_is_seen_through_its_sellers(tmp_path):
    refused = [(minute, "seller", "ada", "refused", "token 1.0") for minute in (1, 2, 3)]
    piece = [(minute, "seller", "ada", "refused", "f/0") for minute in (5, 6)]
    write(tmp_path, "bob", *refused, *piece)
    write(tmp_path, "cy", *refused[:2], (3, "seller", "ada", "served", "token 1.0"), piece[0])
    pairs, warned = read(tmp_path)
    assert pairs == [("ada", "bob"), ("ada", "bob"), ("ada", "cy"), ("ada", "bob")]
    assert "lacks the history of ada." in warned


def test_sales_stand_in_for_what_a_buyer_has_cleared(tmp_path):
    write(tmp_path, "ada", (30, "buyer", "bob", "served", ""))
    write(tmp_path, "bob", *((at, "seller", "ada", "served", f"token {at}.0") for at in (1, 33)))
    trace = read_trace(tmp_path)
    assert (len(trace), trace.span.last - trace.span.first) == (2, 29 * 60)


def test_a_piece_is_one_demand_until_it_is_served(tmp_path):
    tries = [(1, "buyer", "", "no_token", "f/0"), (1, "buyer", "", "no_token", "f/1")]
    bought = [(minute, "buyer", "bob", "served", "f/0") for minute in (2, 9)]
    write(tmp_path, "ada", *tries, *bought)
    write(tmp_path, "cy", (2, "seller", "ada", "served", "f/0"))  # paid, and gave nothing
    assert read(tmp_path)[0] == [("ada", None), ("ada", "bob"), ("ada", "bob")]


def test_a_misspelt_name_makes_no_member(tmp_path):
    write(tmp_path, "ada", (1, "buyer", "bob", "no_token", ""), (2, "buyer", "bbo", "no_token", ""))
    write(tmp_path, "bob")
    assert read(tmp_path) == ([("ada", "bob"), ("ada", None)], "")


def test_copies_and_other_files_add_nothing(tmp_path):
    rows = [(minute, "buyer", "bob", "served", "") for minute in (1, 1, 2)]
    path = write(tmp_path, "ada", *rows)
    write(tmp_path, "ada", *rows[:2], name="january.csv")
    write(tmp_path, "bob")
    (tmp_path / "saved.csv").write_text(path.read_text().replace(",", ";"), "utf-8-sig")
    (tmp_path / "ada.csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04")
    (tmp_path / "roster.csv").write_text("client,server\nx,y\n")
    (tmp_path / "sub").mkdir()
    pairs, warned = read(tmp_path)
    assert pairs == [("ada", "bob")] * 3
    assert "left out: book.xlsx, roster.csv, sub." in warned
    assert read(path, columns="client=client,server=server")[0] == pairs


def test_a_bad_row_is_refused_with_its_file_and_line(tmp_path):
    with pytest.raises(BadInput, match="holds no member's history"):
        read_trace(tmp_path)
    path = write(tmp_path, "ada", (1, "buyer", "bob", "served", ""))
    path.write_text(path.read_text() + "2024-03-01,ada\n")
    with pytest.raises(BadInput, match=r"ada\.csv, line 3: it has 2 columns.*--skip-bad-rows"):
        read_trace(tmp_path)
    assert read(tmp_path, skip_bad_rows=True)[0] == [("ada", "bob")]


def test_no_row_renames_another_member(tmp_path):
    write(tmp_path, "ada", *[(1, "buyer", "bob", "served", "")] * 3)
    write(tmp_path, "bob")
    path = write(tmp_path, "eve", (59, "buyer", "bob", "served", ""))
    path.write_text(path.read_text().replace("id-bob", "ada"))
    assert read(tmp_path)[0] == [("ada", "bob")] * 3 + [("eve", "bob")]
