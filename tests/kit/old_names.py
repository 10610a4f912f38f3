"""Gives an earlier release's code today's private names too, so that one test can run on both.

Each of today's modules stands for those of the release that define the same functions and classes.
"""

import ast
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
CLASSES = {"Desk": "DesignerFolder", "Scribe": "CommitThread", "Store": "Database"}

# This goes into the release's `scripnet/__init__.py`, followed by a call for each new module.
VIEW = """
import importlib, sys, types

def view(name, sources):
    module, homes = sys.modules.setdefault(name, types.ModuleType(name)), {}

    def home(name):
        if name not in homes and name not in vars(module) and not name.startswith("__"):
            for source in map(importlib.import_module, sources):
                if name in vars(source):
                    homes[name] = source
                    break
        return homes.get(name)

    class View(types.ModuleType):
        def __getattr__(self, name):
            if not home(name):
                raise AttributeError(name)
            return getattr(home(name), name)

        def __setattr__(self, name, value):
            vars(home(name) or self)[name] = value

        def __delattr__(self, name):
            del vars(home(name) or self)[name]

    module.__class__ = View

"""


def add_todays_names(package, folders):
    for file in package.rglob("*.py"):
        text = file.read_text("utf-8")
        _append(
            file, *(f"{new} = {was}" for was, new in CLASSES.items() if f"class {was}:" in text)
        )
    old, views = _modules(package, folders), []
    for name, (_, defined) in _modules(CHECKOUT, folders).items():
        shared = {other: len(defined & its) for other, (_, its) in old.items() if other != name}
        sources = sorted((other for other in shared if shared[other]), key=lambda it: -shared[it])
        view = f"view({name!r}, {sources!r})"
        if name not in old:
            views.append(view)
        elif sources and old[name][0].name != "__init__.py":
            _append(old[name][0], f"__import__('scripnet').{view}")
    _append(package / "__init__.py", VIEW, *views)


def _modules(root, folders):
    """By name, each module's file and the public functions and classes that it defines."""
    found = {}
    for file in (file for folder in folders for file in sorted((root / folder).rglob("*.py"))):
        name = ".".join(("scripnet", *file.relative_to(root).with_suffix("").parts))
        defined = {getattr(node, "name", "_") for node in ast.parse(file.read_bytes()).body}
        public = {CLASSES.get(each, each) for each in defined if not each.startswith("_")}
        found[name.removesuffix(".__init__")] = file, public
    return found


def _append(file, *lines):
    with file.open("a", encoding="utf-8") as text:
        text.writelines(f"{line}\n" for line in lines)
