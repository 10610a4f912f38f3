"""Holdings over time, the files that requests name, a baseline's own rows, and replacing them."""

import csv
import shutil

import numpy as np
import pytest

from scripnet.lab import simulate
from scripnet.lab.measures.holdings import Holdings
from scripnet.node import BadInput

SMALL = {"peers": 8, "rounds": 10, "supply": 2, "threshold": 3}
USUAL = {"result.json", "rounds.csv", "peers.csv", "report.html", "holdings.csv"}


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def as_saved(table):
    return [{k: "" if v is None else str(v) for k, v in row.items()} for row in table]


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_holdings_are_saved_for_each_round_and_charted_by_group(tmp_path):
    result = simulate(**SMALL, mix={"free-rider": 2}, out=tmp_path)
    held = result.holdings_by_round
    assert rows(tmp_path / "holdings.csv") == as_saved(held)
    for number in range(1, 11):
        assert sum(row["holding"] for row in held if row["round"] == number) == 16
    assert [row["holding"] for row in held[-8:]] == result.holdings
    assert [row["group"] for row in held[:8]] == ["free-rider"] * 2 + ["compliant"] * 6
    chart = result.report.read_text().partition("Holdings over time")[2].partition("</section>")[0]
    assert chart.count("<polyline") == 2 and "free-rider" in chart


def test_holdings_of_a_million_peers_are_bounded_and_miss_no_group():
    kept = Holdings({"few": slice(0, 3), "many": slice(3, 1_000_000)})
    held = np.ones(1_000_000, np.int64)
    held[:3] = 1, 2, 300
    for number in range(1, 602):
        kept.add(number, held)
    ended = kept.ending(601, held)
    assert [moment.round for moment in ended.moments] == [*range(4, 601, 4), 601]
    assert ended.moments[-1].means == (101, 1)
    saved = list(ended.rows(range(1_000_000)))
    assert len(saved) == 151 * 501 and {group for _, _, group, _ in saved} == {"few", "many"}


@pytest.mark.slow
def test_a_baseline_keeps_its_rows_and_requests_name_their_files(tmp_path):
    async def main(node):
        import asyncio
        from contextlib import suppress
        from pathlib import Path

        from scripnet.lab import record
        from scripnet.node import ScripnetError

        if node.name == "peer1":
            Path("shared").mkdir()
            for number in range(3):
                Path(f"shared/=song{number}").write_text(f"la {number}")
            await node.share("shared")
            return
        await asyncio.sleep(3)
        for name in ("=song0", "=song1", "=song2", "missing"):
            with suppress(ScripnetError):
                await node.fetch(name, "got", timeout=4)
                record("got", int(name[-1]))

    setting = {"peers": 2, "seconds": 30, "supply": 1, "threshold": 5, "requests": True}
    result = simulate(app=main, **setting, start="even", baseline=True, out=tmp_path)
    free = result.baseline_run
    assert [(r["file"], r["outcome"]) for r in free.by_request] == [
        *((f"=song{number}", "trade") for number in range(3)),
        ("missing", "failed"),
    ]
    assert {row["service"] for row in free.by_request} == {"scripnet.files"}
    assert [row["file"] for row in rows(tmp_path / "requests.csv")][:2] == ["'=song0", "'=song1"]
    assert len(rows(tmp_path / "baseline_requests.csv")) == 4
    for name, table in {"rounds": free.by_round, "peers": free.by_peer}.items():
        assert rows(tmp_path / f"baseline_{name}.csv") == as_saved(table)
    assert rows(tmp_path / "baseline_measures.csv") == as_saved(free.measures)
    assert (result.recorded["got"]["values"], result.baseline_recorded["got"]["values"]) == (1, 3)
    page = result.report.read_text()
    assert "<bdi>traded</bdi></td><td>1</td><td>3</td>" in page and "trades in the baseline" in page
    simulate(**SMALL, out=tmp_path, force=True)
    assert names(tmp_path) == USUAL


def test_a_run_without_a_baseline_says_so():
    with pytest.raises(BadInput, match="baseline=True"):
        _ = simulate(**SMALL).baseline_run


def test_a_users_own_files_are_never_replaced_and_stop_no_run(tmp_path):
    own = {"holdings.csv": "stock,price\n", "measures.csv": "time,peer,group,name,value\r\n"}
    for name, text in own.items():
        (tmp_path / name).write_bytes(text.encode())
    with pytest.warns(UserWarning, match="scripnet_holdings.csv"):
        simulate(**SMALL, out=tmp_path)
    copy = shutil.copy(tmp_path / "peers.csv", tmp_path / "baseline_peers.csv")
    own["baseline_peers.csv"] = copy.read_bytes().decode()
    for seed, baseline in ((2, True), (3, True), (4, False)):
        with pytest.warns(UserWarning):
            result = simulate(**SMALL, seed=seed, baseline=baseline, out=tmp_path, force=True)
        assert {name: (tmp_path / name).read_bytes().decode() for name in own} == own
    assert names(tmp_path) == USUAL | own.keys() | {"scripnet_holdings.csv"}
    assert rows(tmp_path / "scripnet_holdings.csv") == as_saved(result.holdings_by_round)
