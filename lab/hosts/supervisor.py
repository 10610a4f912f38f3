"""A child process that starts a NATS server, and kills it when its own parent is gone.

NATS cannot notice by itself that the parent has died, and only Linux can signal that to it.
"""

import ctypes
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

HOST = "127.0.0.1"
BACKLOG = 32 << 20  # bytes kept for a client that does not read, before it is disconnected

# The timeouts are long because a large lab keeps every core busy, above all while it connects.
_SETTINGS = """
server_name: scripnet
listen: "{host}:-1"
max_payload: 8MB
max_pending: {backlog}
write_deadline: "60s"
jetstream {{ store_dir: "." }}
mqtt {{ listen: "{host}:{port}", js_api_timeout: "60s" }}
"""
# All the streams that NATS uses for MQTT, set as it would set them itself.
_STREAMS: dict[str, dict[str, object]] = {
    "sess": {"subjects": ["$MQTT.sess.>"], "max_msgs_per_subject": 1},
    "rmsgs": {"subjects": ["$MQTT.rmsgs.>"], "max_msgs_per_subject": 1},
    "msgs": {"subjects": ["$MQTT.msgs.>"], "retention": "interest"},
    "out": {"subjects": ["$MQTT.out.>"], "retention": "interest"},
    "qos2in": {
        "subjects": ["$MQTT.qos2.in.>"],
        "max_msgs_per_subject": 1,
        "discard": "new",
        "discard_new_per_subject": True,
    },
}
_PR_SET_PDEATHSIG = 1


def _supervise(program: str, folder: Path, port: int) -> int:
    # Try the port first, since NATS's own error for a port that it cannot use varies by platform.
    if port:
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            cause = os.strerror(error.errno or 0).lower()
            raise OSError(f"{cause}. Choose another with --port.") from None
    (folder / "nats.conf").write_text(_SETTINGS.format(host=HOST, port=port or -1, backlog=BACKLOG))
    with subprocess.Popen(
        [program, "-c", "nats.conf"],
        cwd=folder,
        # Go's spare threads spin while they look for work, on cores that the nodes need.
        env={"GOMAXPROCS": str(max(1, (os.cpu_count() or 1) // 4)), **os.environ},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        preexec_fn=_die_with_parent if sys.platform == "linux" else None,
    ) as server:
        assert server.stdout
        # NATS is always killed and never asked to stop. It has nothing to save, and a clean stop
        # would wait for its clients.
        try:
            signal.signal(signal.SIGTERM, lambda *_: server.kill())
            threading.Thread(target=_kill_when_dismissed, args=[server], daemon=True).start()
            ports = _ports(server.stdout)
            _store_in_memory(ports["client connections"])
            _answer(url=f"mqtt://{HOST}:{ports['MQTT clients']}")
            for _ in server.stdout:  # keep reading its log, or a full pipe would block NATS
                pass
            return server.wait()
        finally:
            server.kill()


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, 9)


def _kill_when_dismissed(server: subprocess.Popen[bytes]) -> None:
    with suppress(OSError):
        os.read(0, 1)  # the parent writes nothing, so this returns when its end closes
    server.kill()


def _ports(log: Iterable[bytes]) -> dict[str, int]:
    ports, line = {}, "it exited"
    for line in (raw.decode(errors="replace").strip() for raw in log):
        if found := re.search(r"Listening for (client connections|MQTT clients) .*:(\d+)$", line):
            ports[found[1]] = int(found[2])
        if len(ports) == 2:
            return ports
    raise OSError(line)


def _store_in_memory(port: int) -> None:
    """Create NATS's MQTT streams in memory. It has no setting for that, but uses existing streams.

    It then needs its folder no more, which a cleaner of temporary files may remove at any time.
    """
    with socket.create_connection((HOST, port), timeout=60) as link, link.makefile("rb") as replies:
        link.sendall(b'CONNECT {"verbose":false}\r\nSUB made 1\r\n')
        for kind, settings in _STREAMS.items():
            name = f"$MQTT_{kind}"
            body = json.dumps({"name": name, "storage": "memory", **settings})
            link.sendall(
                f"PUB $JS.API.STREAM.CREATE.{name} made {len(body)}\r\n{body}\r\n".encode()
            )
            # After a refusal NATS makes its own stream, in the folder, which serves as well.
            next((line for line in replies if line.startswith(b"{")), None)


def _answer(**fields: str) -> None:
    with suppress(OSError):  # the parent may be gone
        os.write(1, json.dumps(fields).encode() + b"\n")


if __name__ == "__main__":
    try:
        code = _supervise(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
        sys.exit(code if code >= 0 else 128 - code)
    except OSError as error:
        _answer(error=str(error))
    finally:
        # Remove the server's folder here, since a parent that was killed cannot do so.
        shutil.rmtree(sys.argv[2], ignore_errors=True)
