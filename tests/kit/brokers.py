"""Real Mosquitto, NATS and RabbitMQ servers on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from scripnet.lab.hosts.broker import nats_program


def need(found, what):
    """Skip for want of a tool, unless the run has promised that it is there."""
    if not found:
        if what.lower() in os.environ.get("SCRIPNET_REQUIRE", "").split(","):
            pytest.fail(f"{what} is required but was not found")
        pytest.skip(f"{what} is not available")
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, process, seconds=20):
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.01)
    raise RuntimeError(f"{process.args[0]} did not listen on port {port}")


class Mosquitto:
    def __init__(self, folder, settings):
        search = os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin"
        self.program = need(shutil.which("mosquitto", path=search), "Mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = Path(folder, "mosquitto.conf")
        self.config.write_text(
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        self.process = subprocess.Popen(
            [self.program, "-c", self.config], stderr=subprocess.DEVNULL
        )
        wait_for_port(self.port, self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def mosquitto(settings="allow_anonymous true", more_ports=()):
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(folder, settings)
        broker.start()
        try:
            for port in more_ports:
                wait_for_port(port, broker.process)
            yield broker
        finally:
            broker.kill()


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


class Nats:
    def __init__(self, folder, name, port, settings):
        program = need(nats_program() or shutil.which("nats-server"), "NATS")
        self.port, self.url = port, f"mqtt://127.0.0.1:{port}"
        self.log, config = Path(folder, f"{name}.log"), Path(folder, f"{name}.conf")
        config.write_text(
            f'server_name: {name}\nlisten: "127.0.0.1:-1"\n'
            f'jetstream {{ store_dir: "{Path(folder, name)}" }}\n'
            f'mqtt {{ listen: "127.0.0.1:{port}" }}\n{settings}\n'
        )
        self.process = subprocess.Popen([program, "-c", config, "-l", self.log])

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def nats(size=1, settings=""):
    """A list of servers, which are one cluster if there are several."""
    ports = free_ports(2 * size)
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports[size:])
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        servers = []
        for i in range(size):
            own = f"127.0.0.1:{ports[size + i]}"
            cluster = f'cluster {{ name: c, listen: "{own}", routes: [{routes}] }}'
            servers.append(Nats(folder, f"n{i}", ports[i], settings + "\n" + cluster * (size > 1)))
            stack.callback(servers[-1].kill)
        for server in servers:
            wait_for_port(server.port, server.process)
        yield servers


@contextmanager
def _running(command, **options):
    """Ends with SIGTERM, which RabbitMQ's script passes on; SIGKILL would orphan it."""
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def rabbitmq():
    """The URL of an instance that shares no folder, port or epmd with the system's."""
    # Debian's /usr/sbin/rabbitmq-server switches to the system's user and folders.
    search = "/usr/lib/rabbitmq/bin" + os.pathsep + os.environ["PATH"]
    program = need(shutil.which("rabbitmq-server", path=search), "RabbitMQ")
    port, mapper, peers = free_ports(3)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        Path(folder, "plugins").write_text("[rabbitmq_mqtt].")
        Path(folder, "env.conf").touch()
        Path(folder, "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
        )
        settings = {
            "NODENAME": "scripnet@localhost",
            "DIST_PORT": str(peers),
            "CONF_ENV_FILE": f"{folder}/env.conf",
            "CONFIG_FILE": f"{folder}/rabbitmq.conf",
            "ADVANCED_CONFIG_FILE": f"{folder}/advanced.config",
            "ENABLED_PLUGINS_FILE": f"{folder}/plugins",
            "MNESIA_BASE": f"{folder}/data",
            "LOG_BASE": f"{folder}/log",
            "SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false +S 1 +sbwt none +sbwtdcpu none "
            "+sbwtdio none -kernel inet_dist_use_interface {127,0,0,1}",
        }
        env = os.environ | {"HOME": folder, "ERL_EPMD_PORT": str(mapper)}
        env |= {f"RABBITMQ_{name}": value for name, value in settings.items()}
        options = {"env": env, "cwd": folder, "stdout": subprocess.DEVNULL}
        epmd = stack.enter_context(_running(["epmd", "-address", "127.0.0.1"], **options))
        wait_for_port(mapper, epmd)
        wait_for_port(port, stack.enter_context(_running([program], **options)), seconds=100)
        yield f"mqtt://127.0.0.1:{port}"
