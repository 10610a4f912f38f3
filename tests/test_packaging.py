"""An editable install finds a folder that the list of packages lacks, but a wheel leaves it out."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_folder_of_source_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    tops = ("protocol", "designer", "node", "lab", "cli")
    folders = {
        file.parent.relative_to(ROOT) for top in tops for file in ROOT.glob(f"{top}/**/*.py")
    }
    assert len(folders) > len(tops)
    assert {".".join(("scripnet", *folder.parts)) for folder in folders} - set(listed) == set()
