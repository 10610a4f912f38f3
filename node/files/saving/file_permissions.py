"""Gives fetched files and folders the group and mode that the user's shell would give them.

That takes work, because a download is created in the home, and the node that does the work may
belong to another command, with another umask.
"""

import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path


def own_umask() -> int:
    with suppress(OSError):
        if told := re.search(rb"Umask:\s*([0-7]+)", Path("/proc/self/status").read_bytes()):
            return int(told[1], 8)
    # Elsewhere than on Linux, the umask can be read only by setting it. It is set to 077, so that a
    # file which another thread makes in between is at worst private.
    os.umask(umask := os.umask(0o077))
    return umask


def make_folder(folder: Path, umask: int) -> None:
    """As `mkdir -p`."""
    if folder.is_dir():
        return
    if folder.parent != folder:
        make_folder(folder.parent, umask)
    inherits = has_default_acl(folder.parent)
    try:
        folder.mkdir(0o777 if inherits else 0o777 & ~umask)
    except FileExistsError:
        if not folder.is_dir():
            raise
    else:
        if not inherits:
            set_mode(folder, 0o777 & ~umask)


def set_mode(path: Path, mode: int) -> None:
    """Set the permission bits, and keep a setgid bit. A drive that has no modes may refuse."""
    with suppress(OSError):
        if (now := stat.S_IMODE(path.stat().st_mode)) & 0o777 != mode:
            path.chmod(now & ~0o777 | mode)


def make_fit(file: Path, folder: Path, umask: int) -> bool:
    """Give `file` the group and mode of a new file in `folder`. False if it must be copied."""
    if sys.platform == "win32":
        return True
    if has_default_acl(folder) or has_default_acl(file.parent):
        return False
    there = folder.stat()
    inherits = there.st_mode & stat.S_ISGID or sys.platform != "linux"  # on macOS it always does
    if file.stat().st_gid != (group := there.st_gid if inherits else os.getegid()):
        try:
            os.chown(file, -1, group)
        except OSError:  # the user is not in that group
            return False
    set_mode(file, 0o666 & ~umask)
    return True


def has_default_acl(folder: Path) -> bool:
    """Whether an access control list, and not the umask, sets the modes of new files there."""
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            return bool(os.getxattr(folder, "system.posix_acl_default"))
    return False
