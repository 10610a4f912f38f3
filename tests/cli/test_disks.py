"""What is synced, and homes that cannot be written to."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PureWindowsPath

import pytest

from kit.networks import homes
from scripnet.designer import folder
from scripnet.node.storage.database import read_only_uri
from scripnet.node.storage.home import Home

ISSUE = "issue a/net --supply 2 --threshold 3 --peers 3"
READER = """
import json, os, sys
from scripnet.lab.measures.audit import audit
from scripnet.node.membership.status import read_status
homes = sys.argv[2:]
assert not any(os.access(home, os.W_OK) for home in homes)
print(json.dumps([audit(sys.argv[1]).held, *(len(read_status(home).held) for home in homes)]))
"""


@pytest.mark.parametrize("line", [ISSUE, "admit a/net new", "keygen b/home"])
def test_all_that_is_made_is_synced_with_its_folder(run, tmp_path, monkeypatch, line):
    if line != ISSUE:
        run(ISSUE)
    before, synced = set(tmp_path.rglob("*")), set()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino))
    assert run(line)[0] == 0
    made = {path for path in set(tmp_path.rglob("*")) - before if path.stat().st_size}
    assert made and not [p for p in made if not {p.stat().st_ino, p.parent.stat().st_ino} <= synced]


def test_a_large_network_is_synced_with_its_disk(run, monkeypatch):
    calls, real = [], folder._sync_disk
    monkeypatch.setattr(folder, "FEW", 5)
    monkeypatch.setattr(folder, "_sync_disk", lambda top: calls.append(real(top)) or calls[-1])
    assert run(ISSUE)[0] == 0 and calls == [True]


def test_a_read_only_copy_is_read_with_its_log_and_left_as_it_is(tmp_path):
    members, copy = homes(tmp_path / "net", [2, 2, 2, 2], 3), tmp_path / "copy"
    with Home(members[0]).open():
        pass
    with Home(members[1]).open() as one, Home(members[2]).open() as other:
        for wallet in (one, other):  # a change that is in the log alone
            wallet.database.db.execute(
                "DELETE FROM tokens WHERE key = (SELECT min(key) FROM tokens)"
            )
        shutil.copytree(tmp_path / "net", copy)
    copies = [copy / "peers" / home.name for home in members]
    (copies[2] / "wallet.db-shm").unlink()
    for path in (copy, *copy.rglob("*")):
        path.chmod(0o500 if path.is_dir() else 0o400)

    def contents():
        return {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}

    before = contents()
    powerless = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.getuid() == 0)
    printed = subprocess.check_output([*powerless, sys.executable, "-c", READER, copy, *copies])
    assert json.loads(printed) == [6, 2, 1, 1, 2]
    assert contents() == before


def test_sqlite_takes_the_uri_of_a_network_path(tmp_path):
    """Linux reads //tmp/x as /tmp/x, so the first folder can stand for a server."""
    with closing(sqlite3.connect(file := tmp_path / "a #1?.db")) as db:
        db.execute("PRAGMA user_version = 7")
    remote = PureWindowsPath(f"/{file}")
    assert not remote.as_uri().startswith("file:///")
    with closing(sqlite3.connect(read_only_uri(remote), uri=True)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (7,)
