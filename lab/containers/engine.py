"""Runs the `docker` command, and turns its failures into errors."""

import shutil
import subprocess

from scripnet.protocol.errors import BadInput, ScripnetError

_ANSWER = 30.0  # seconds for an engine to say that it is there
_BRIDGE_PORTS = 1023  # Linux's limit, and a Docker network is one bridge


def docker(*arguments: str, stdin: bytes = b"") -> str:
    """Run `docker` and return its output.

    It runs in its own session, out of reach of Ctrl-C. If it were interrupted, the engine might
    still create something after the clean-up had run.
    """
    done = subprocess.run(
        ["docker", *arguments], input=stdin, capture_output=True, start_new_session=True
    )
    if done.returncode:
        raise ScripnetError(f"`docker {arguments[0]}` failed: {output_tail(done)}")
    return done.stdout.decode().strip()


def require_engine() -> None:
    if not shutil.which("docker"):
        raise ScripnetError(
            "there is no `docker` command here. Install Docker, or leave out --docker."
        )
    try:
        done = subprocess.run(["docker", "ps", "-q"], capture_output=True, timeout=_ANSWER)
        cause = output_tail(done) if done.returncode else None
    except subprocess.TimeoutExpired:
        cause = f"no answer in {_ANSWER:.0f} s"
    if cause:
        raise ScripnetError(
            f"cannot use the Docker engine ({cause}). Start it, or leave out --docker."
        )


def require_ports(members: int, live_page: bool) -> None:
    """Refuse more containers than one Docker network can join.

    Docker itself fails with "exchange full", and only after a thousand have started.
    """
    if members > (room := _BRIDGE_PORTS - 1 - live_page):
        others = "the broker and the live page" if live_page else "the broker"
        raise BadInput(
            f"a Docker network joins at most {_BRIDGE_PORTS:,} containers. Beside {others} that "
            f"leaves {room:,} for peers and witnesses, not {members:,}. Ask for fewer, or use "
            "`scripnet lab` without --docker, or `scripnet simulate`"
        )


def output_tail(done: subprocess.CompletedProcess[bytes]) -> str:
    lines = (done.stdout + done.stderr).decode(errors="replace").split("\n")
    said = [line.strip() for line in lines if line.strip()]
    return " ".join(said[-6:]) or f"exit code {done.returncode}"
