"""The names, groups and modes with which files arrive."""

import os
import stat
import struct
from pathlib import Path

import pytest

from scripnet.lab import local_network
from scripnet.node.control import jobs
from scripnet.node.files.fetch import sharers
from scripnet.node.files.fetch.target import TargetNames


@pytest.fixture
async def offer(broker, tmp_path, monkeypatch):
    """Shares the folder `Runs` with these files, and gives a buyer."""
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    async with local_network(2, broker=broker, tokens=[20, 0], threshold=30) as (ada, bob):

        async def offer(contents):
            for name, data in contents.items():
                (path := tmp_path / "Runs" / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
            await bob.share(tmp_path / "Runs")
            return ada

        yield offer


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


async def test_no_name_holds_the_bytes_of_another(offer, tmp_path):
    kept = ["-5.csv", "5.csv", "-20C/a", "20C/a", "AC\\DC", "why?", "a_", "d_/x", "n (2)", "_-rf"]
    changed = {"a\x01": "a_ (2)", "a\x02": "a_ (3)", "d\x01/x": "d_ (2)/x", "-rf": "_-rf (2)"}
    changed["n"] = "n (3)"  # the user has an `n`, and `n (2)` is the name of another that comes
    ada = await offer({name: name.encode() for name in [*kept, *changed]})
    (runs := tmp_path / "in/Runs").mkdir(parents=True)
    (runs / "n").write_bytes(b"mine")
    expected = {changed.get(name, name): name.encode() for name in [*kept, *changed]}
    for _ in range(2):
        news = []
        await jobs.do(
            ada,
            jobs.FetchJob(["Runs/"], bytes(runs.parent), None),
            news.append,
        )
        assert (tree(runs), ada.holding) == (expected | {"n": b"mine"}, 20 - len(expected))
        assert dict(news[-1].renamed) == {f"Runs/{k}": bytes(runs / v) for k, v in changed.items()}


async def test_files_that_are_listed_alike_both_arrive(offer, tmp_path):
    ada = await offer({os.fsdecode(b"caf\xe8"): b"1", os.fsdecode(b"caf\xe9"): b"2"})
    assert sorted(tree(await ada.fetch("Runs/", tmp_path / "in")).values()) == [b"1", b"2"]


def test_a_changed_name_avoids_those_that_a_disk_may_take_for_it(tmp_path):
    layout = TargetNames(tmp_path)
    layout._has_windows_rules = True
    layout.reserve([("d", "caf\xe9?"), ("D", "CAFE\u0301_"), ("d", "caf\xe9_ (2)")])
    assert next(layout.places(("d", "caf\xe9?"))).name == "caf\xe9_ (3)"


@pytest.mark.parametrize("umask", [0o077, 0o002])
async def test_files_get_the_askers_umask_and_the_folders_group(offer, tmp_path, umask):
    ada = await offer({"a": b"twin", "sub/b": b"twin"})
    groups = [4321] if os.getuid() == 0 else os.getgroups()
    (team := tmp_path / "team").mkdir()
    os.chown(team, -1, group := groups[-1] if groups else os.getgid())
    team.chmod(0o2770)
    await jobs.do(
        ada,
        jobs.FetchJob(["Runs/"], bytes(team / "new"), None, umask=umask),
        [].append,
    )
    for path in team.rglob("*"):
        mode = (0o2777 if path.is_dir() else 0o666) & ~umask
        assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (group, mode)


async def test_a_folders_default_access_list_outranks_the_umask(offer, tmp_path):
    ada = await offer({"a": b"1"})
    (team := tmp_path / "team").mkdir()
    owner_group_other = [(0x01, 7), (0x04, 7), (0x20, 0)]
    entries = b"".join(struct.pack("<HHi", *entry, -1) for entry in owner_group_other)
    try:
        os.setxattr(team, "system.posix_acl_default", struct.pack("<I", 2) + entries)
    except (AttributeError, OSError):
        pytest.skip("this disk keeps no access lists")
    await jobs.do(
        ada,
        jobs.FetchJob(["Runs/"], bytes(team), None, umask=0o077),
        [].append,
    )
    assert [(team / it).stat().st_mode & 0o777 for it in ("Runs", "Runs/a")] == [0o770, 0o660]


async def test_a_tilde_is_the_users_folder(offer, tmp_path, monkeypatch):
    ada = await offer({"a": b"1"})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    assert await ada.fetch("a", "~/in/") == tmp_path / "me/in/a"
    assert await ada.share("~/in/") == 1
    assert await ada.fetch("a", "./~") == Path("~/a")
