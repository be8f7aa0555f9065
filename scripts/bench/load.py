"""One measurement with dnsperf."""

import re
import subprocess
from pathlib import Path

from scripts.bench.servers import LOAD_CPU, Server
from tests.support.programs import require


def dnsperf(server: Server, queries: Path, seconds: float, *args: str) -> list[str]:
    command = ["taskset", "-c", LOAD_CPU, require("dnsperf"), "-s", "127.0.0.1", "-p", server.port]
    return list(map(str, [*command, "-B", "-d", queries, "-l", seconds, "-t", 1, "-b", 4096, *args]))


def throughput(server: Server, queries: Path, seconds: float, rcode: str, *args: str) -> dict[str, float]:
    """As fast as it answers, with dnsperf's default of 100 queries outstanding."""
    before = server.cpu_seconds()
    output = subprocess.check_output(dnsperf(server, queries, seconds, *args), text=True)
    cpu = server.cpu_seconds() - before
    sent, completed = (int(figure(output, f"Queries {what}")) for what in ("sent", "completed"))
    assert f"{rcode} {completed} " in output and completed > 0.99 * sent, f"{server.name}:\n{output[-900:]}"
    return {
        "CPU per query, us": cpu / completed * 1e6,
        "queries a second": figure(output, "Queries per second"),
    }


def latency(server: Server, queries: Path, *args: str) -> dict[str, float]:
    """One query at a time, so that this is the time to answer and not the length of a queue."""
    # With a limit of one outstanding query dnsperf stalls, so a low rate does it instead.
    output = subprocess.check_output(dnsperf(server, queries, 1, "-v", "-Q", "1000", *args), text=True)
    times = sorted(float(time) * 1e6 for time in re.findall(r"^> [A-SU-Z].* ([\d.]+)$", output, re.MULTILINE))
    return {"p50, us": times[len(times) // 2], "p99, us": times[len(times) * 99 // 100]}


def figure(output: str, label: str) -> float:
    return float(output.partition(f"{label}:")[2].split()[0])
