"""Runs what the README and the guides tell a reader to run."""

import os
import re
import runpy
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
COPY = re.compile(r"^<!-- copy: (\S+) -->$", re.MULTILINE)  # a file that the reader is told to copy


def blocks(page, *languages):
    found = BLOCK.findall(page.read_text())
    return [(kind, body) for excuse, kind, body in found if kind in languages and not excuse]


def script(page):
    steps = [
        body if kind == "sh" else f"python - <<'BLOCK'\n{body}BLOCK\n"
        for kind, body in blocks(page, "sh", "python")
    ]
    steps[:0] = (
        f"cp {shlex.quote(str(ROOT / file))} .\n" for file in COPY.findall(page.read_text())
    )
    if page.name == "README.md":
        (demo,) = re.findall(r"\$\(BIN\)/(scripnet lab .*)", (ROOT / "Makefile").read_text())
        steps.append(demo + "\ntest -s build/demo/report.html\n")
    return "".join(steps)


@pytest.mark.timeout(300)
@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(script, PAGES)], ids=lambda page: page.name)
def test_a_page_runs_as_written(page, tmp_path, broker):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (tmp_path / "log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", script(page)],
            cwd=tmp_path,
            env={**os.environ, "PATH": path, "SCRIPNET_BROKER": broker},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        code = shell.wait()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "log").read_text()
    assert code == 0 and "Traceback" not in output, output
    if page.name == "community.md":  # whose point is that members keep their own keys
        assert not list((tmp_path / "net").rglob("key"))
    for _, shown in blocks(page, "text"):
        for part in shown.split("...\n"):
            assert part in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_escapes_by_having_no_language(page):
    for _, body in blocks(page, ""):
        assert not body.startswith("scripnet ")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / name if name else page).exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\(([^)#]+)", PAGES[0].read_text()))
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} <= linked


def api_page():
    return runpy.run_path(str(ROOT / "docs/generate_api.py"))["render"]()


def test_the_api_page_is_up_to_date():
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == api_page(), "run `make docs`"


def test_the_api_page_picks_up_a_new_public_name(monkeypatch):
    monkeypatch.setattr("scripnet.designer.blocks", blocks, raising=False)
    monkeypatch.setattr("scripnet.designer.__all__", ["blocks"])
    assert "blocks(page, *languages)" in api_page()
