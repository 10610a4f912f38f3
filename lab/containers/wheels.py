"""The libraries that an image needs, and their wheels for the image's Python."""

import hashlib
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata, util
from pathlib import Path
from typing import NamedTuple

from packaging.markers import Marker
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from scripnet.designer.outputs import drafted
from scripnet.lab.containers.engine import docker, output_tail
from scripnet.lab.hosts.broker import WHEEL
from scripnet.protocol.errors import BadInput, ScripnetError

# Prints the C library, and the values that a requirement's marker can ask about.
_PROBE = """
import json, os, platform, sys
print(json.dumps([platform.libc_ver(), {
    "implementation_name": sys.implementation.name,
    "implementation_version": "%d.%d.%d" % sys.implementation.version[:3],
    "os_name": os.name,
    "platform_machine": platform.machine(),
    "platform_python_implementation": platform.python_implementation(),
    "platform_release": platform.release(),
    "platform_system": platform.system(),
    "platform_version": platform.version(),
    "python_full_version": platform.python_version(),
    "python_version": "%d.%d" % sys.version_info[:2],
    "sys_platform": sys.platform,
}]))
"""
# pip's --platform and --python-version choose among a package's wheels. But pip still evaluates a
# requirement's markers, such as `sys_platform == "linux"`, for the Python that it runs on, and has
# no option to change that. This script runs pip with the markers' values for the image's Python,
# which it takes as JSON in its first argument.
_PIP = """
import json, runpy, sys
from pip._vendor.packaging.markers import Marker
answers, evaluate = json.loads(sys.argv.pop(1)), Marker.evaluate
def evaluate_there(marker, environment=None, *more, **named):
    return evaluate(marker, {**(environment or {}), **answers}, *more, **named)
Marker.evaluate = evaluate_there
runpy.run_module("pip", run_name="__main__", alter_sys=True)
"""
_SUFFIX = re.compile(r"[^\d.]")  # pip takes 3.14.0, and not 3.14.0rc1

_PINS = "fast"  # the extra that names the versions of aiomqtt and paho that cost the least CPU


class Target(NamedTuple):
    """The Python that is to install the wheels."""

    name: str
    glibc: int  # the 36 of 2.36
    markers: dict[str, str]


def target_of(base: str) -> Target:
    try:
        found = docker("run", "--rm", "--network=none", "--entrypoint=python3", base, "-c", _PROBE)
        (library, version), markers = json.loads(found)
        if tuple(map(int, markers["python_version"].split("."))) < (3, 11):
            raise ScripnetError(f"it has Python {markers['python_version']}")
        if library != "glibc":
            raise ScripnetError("it has no glibc")
        return Target(base, int(version.split(".")[1]), markers)
    except (ScripnetError, ValueError) as error:
        raise ScripnetError(
            f"{base} cannot be the base ({error}). "
            "Set SCRIPNET_BASE_IMAGE to a Debian image with Python 3.11 or later."
        ) from None


def gather(target: Target, needs: list[str], tell: Callable[[str], None]) -> list[Path]:
    """Download the wheels, or find them in the cache.

    Without pip this returns none, and the image's build downloads them itself.
    """
    if not util.find_spec("pip"):
        tell(
            "This Python has no pip to gather the libraries, so the build will fetch them itself, "
            "without your index or proxy. To avoid that, install pip here: `uv pip install pip`."
        )
        return []
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scripnet", "wheels")
    folder = cache / digest(target.glibc, target.markers, needs)
    if not folder.is_dir():
        try:
            with drafted(cache) as draft:
                _download(target, needs, draft / folder.name)
        except OSError:
            if not folder.is_dir():  # another lab may have been quicker
                raise
    return sorted(folder.glob("*.whl"))


def _download(target: Target, needs: list[str], folder: Path) -> None:
    # pip takes each of these tags alone, and adds none for an older C library.
    tags = [f"manylinux_2_{n}" for n in range(target.glibc, 4, -1)]
    tags += ["manylinux2014", "manylinux2010", "manylinux1"]
    options = [f"--platform={tag}_{target.markers['platform_machine']}" for tag in tags]
    options += [f"--python-version={_SUFFIX.split(target.markers['python_full_version'])[0]}"]
    pip = [sys.executable, "-P", "-c", _PIP, json.dumps(target.markers)]
    command = [*pip, "download", "-q", "--only-binary=:all:", f"--dest={folder}", *options, *needs]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        raise ScripnetError(f"pip cannot gather wheels for {target.name}: {output_tail(done)}")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def read(listed: Path) -> list[str]:
    """The lines of a requirements file, with `scripnet[plot]` replaced by what the extra adds."""
    needs: list[str] = []
    for number, line in _lines(listed.read_bytes()):
        try:
            need = Requirement(line)
        except InvalidRequirement:
            need = None
        if need is None or need.url:  # the error leaves the line out, as a URL may hold a password
            raise BadInput(
                f"line {number} of {listed} is not a package's name and version, "
                "as in `httpx>=0.27`. An image takes no options, paths or URLs"
            )
        if _name(need) != "scripnet":
            needs.append(line)
            continue
        known = metadata.metadata("scripnet").get_all("Provides-Extra") or []
        for extra in sorted(map(canonicalize_name, need.extras)):  # the image has scripnet itself
            if extra not in known:
                raise BadInput(
                    f"line {number} of {listed} asks for scripnet[{extra}], "
                    f"but its extras are {', '.join(known)}"
                )
            for added in _declared(extra):
                if conditions := [f"({each})" for each in (added.marker, need.marker) if each]:
                    added.marker = Marker(" and ".join(conditions))
                needs.append(str(added))
    return needs


def for_image(listed: Sequence[str], tell: Callable[[str], None]) -> list[str]:
    """scripnet's requirements and the app's.

    Their markers are kept, since only the image's Python can evaluate them.
    """
    theirs, pins = [Requirement(line) for line in listed], []
    for pin in _declared(_PINS):
        [exact] = pin.specifier
        others = [n for n in theirs if _name(n) == _name(pin) and exact.version not in n.specifier]
        if others:
            tell(
                f"The app asks for {others[0]}. With any but {pin}, "
                "a node takes up to three times the CPU."
            )
        else:
            pins.append(pin)
    needs = (*_declared(), *pins, *theirs)
    # The image has Mosquitto, so it needs no embedded broker.
    return sorted({str(need) for need in needs if _name(need) != WHEEL})


def _lines(content: bytes) -> Iterator[tuple[int, str]]:
    """Each line that says something, with its number. A backslash joins it to the next."""
    # PowerShell's `pip freeze >` writes UTF-16. `detect_encoding` recognises each UTF, with or
    # without a byte-order mark.
    text, begun = content.decode(json.detect_encoding(content), "replace"), ""
    for number, line in enumerate([*text.splitlines(), ""], 1):
        line = begun + line.partition("#")[0].rstrip()
        begun = line[:-1] if line.endswith("\\") else ""
        if line.strip() and not line.endswith("\\"):
            yield number, line.strip()


def _declared(extra: str | None = None) -> Iterator[Requirement]:
    """What scripnet always needs, or else what one of its extras adds."""
    for need in map(Requirement, metadata.requires("scripnet") or ()):
        # setuptools puts the extra last, as in `sys_platform == "linux" and extra == "fuzz"`.
        condition, _, named = str(need.marker or "").partition("extra == ")
        if (named.strip('"') or None) == extra:
            need.marker = Marker(condition.removesuffix(" and ")) if condition else None
            yield need


def _name(need: Requirement) -> str:
    return canonicalize_name(need.name)
