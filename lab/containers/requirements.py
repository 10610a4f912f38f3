"""The libraries that an image needs: scripnet's own, and those that an app lists."""

import json
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path

from packaging.markers import Marker
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from scripnet.lab.live.embedded_broker import WHEEL
from scripnet.protocol.errors import BadInput

_PINS = "fast"  # the extra that names the versions of aiomqtt and paho that cost the least CPU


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
