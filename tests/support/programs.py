"""Finding, starting and stopping outside programs."""

import contextlib
import itertools
import os
import random
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest


def unavailable(reason):
    """Skip the test, or fail it where everything is meant to be installed."""
    (pytest.fail if os.environ.get("HDNS_REQUIRE_PROGRAMS") else pytest.skip)(reason)


def require(program):
    """The path of an outside program."""
    postgresql = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    path = shutil.which(program, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *postgresql]))
    return path or unavailable(f"{program} is not installed")


def _own_ports():
    """No two test processes share a port, since one is bound well after it is picked."""
    number = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    count = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = list(range(10_000 + number % count, 32_000, count))
    random.SystemRandom().shuffle(ports)  # for two runs at once
    return itertools.cycle(ports)


_PORTS = _own_ports()


def free_port():
    """A port that is free for UDP and TCP, below the range that the kernel gives to clients."""
    while True:
        port = next(_PORTS)
        with (
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            contextlib.suppress(OSError),
        ):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port


def wait_until(condition, seconds=20, what="the condition"):
    """Poll until `condition()` is true, and return its result."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return result


def let_a_second_pass():
    """In steps, so that a pause of the whole machine, in which no server runs either, counts as one step."""
    for _ in range(10):
        time.sleep(0.1)


@contextlib.contextmanager
def running(command, log, **options):
    """Run a program for the length of a `with` block, its output appended to the file `log`."""
    with Path(log).open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_until_listening(host, port, log):
    def accepts():
        with contextlib.suppress(OSError), socket.create_connection((host, port), 1):
            return True
        return False

    try:
        wait_until(accepts)
    except AssertionError:
        pytest.fail(f"nothing listens on {host}:{port}:\n{Path(log).read_text()}")
