"""A long mixed load on loopback: queries, imports, reloads and transfers at once.

Fails on a wrong or lost answer, on memory or descriptors that grow, or if a killed worker is slow to return.
"""

import argparse
import json
import os
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import dns.message

from scripts.bench import data
from scripts.bench.servers import megabytes
from tests.support.programs import wait_until
from tests.support.server import Server, hdns, name_of, serve, texts

HANDLES, CHANGING = 20_000, 200


class Soak:
    def __init__(self, server: Server) -> None:
        self.server = server
        self.counts: Counter[str] = Counter()
        self.committed = [0.0]  # when each version of the changing handles was
        self.samples: list[tuple[float, int]] = []

    def query(self) -> None:
        tcp, number = random.random() < 0.1, random.randrange(HANDLES * 5 // 4)
        reply = self.server.ask(name_of(f"{data.PREFIX}/{data.suffix(number)}").swapcase(), tcp=tcp)
        expected = (0, data.texts(number)) if number < HANDLES else (3, [])
        assert (reply.rcode(), [text.decode() for text in texts(reply)]) == expected, reply

    def burst(self) -> None:
        """More at once than the clients above can send, and all must come back."""
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.settimeout(10)
            number = random.randrange(HANDLES)
            query = dns.message.make_query(name_of(f"{data.PREFIX}/{data.suffix(number)}"), "TXT").to_wire()
            for _ in range(100):
                udp.sendto(query, (self.server.host, self.server.port))
            assert all(data.texts(number)[0].encode() in udp.recv(512) for _ in range(100))

    def query_changing(self) -> None:
        due = sum(at < time.monotonic() - 1 for at in self.committed) - 1
        (text,) = texts(self.server.ask(f"{random.randrange(CHANGING)}.1.handle.pid."))
        assert due <= int(text.removeprefix(b"V=")) <= len(self.committed), (
            f"{text}, but version {due} is due"
        )

    def change(self) -> None:
        write_version(self.server.db, len(self.committed))
        self.committed.append(time.monotonic())

    def reload(self) -> None:
        self.server.reload()

    def transfer(self) -> None:
        with (
            socket.create_connection((self.server.host, self.server.port), 30) as tcp,
            tcp.makefile("rb") as stream,
        ):
            tcp.sendall(dns.message.make_query("handle.pid.", "AXFR").to_wire(prepend_length=True))
            left = 4 * HANDLES + CHANGING + 4
            while left > 0:
                message = stream.read(int.from_bytes(stream.read(2)))
                assert message[3] & 0xF == 0
                left -= int.from_bytes(message[6:8])
            assert left == 0

    def sample(self) -> None:
        pids = [self.server.process.pid, *self.server.workers]
        descriptors = sum(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in pids)
        self.samples.append((megabytes(pids, "Pss"), descriptors))

    def repeat(self, action: Callable[[], None], pause: float, until: float) -> None:
        while time.monotonic() < until:
            action()
            self.counts[action.__name__] += 1
            time.sleep(pause)


def write_version(db: Path, version: int) -> None:
    value = {"index": 1, "type": "V", "data": str(version)}
    lines = "\n".join(json.dumps({"handle": f"1/{number}", "values": [value]}) for number in range(CHANGING))
    result = hdns("import", "-", "--db", db, input=lines)
    assert result.returncode == 0, result.stderr


def worker_return_seconds(server: Server) -> float:
    began = time.monotonic()
    killed = server.workers
    for pid in killed:
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: len(set(server.workers) - set(killed)) == len(killed))
    assert all(server.serial() for _ in range(20))  # from as many ports, to reach each worker
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.write_records(folder / "records.jsonl", HANDLES)
        assert hdns("import", folder / "records.jsonl", "--db", folder / "hdns.db").returncode == 0
        write_version(folder / "hdns.db", 0)
        with (
            serve(folder, None, "workers = 2\nallow_transfer = '127.0.0.1'") as server,
            ThreadPoolExecutor(8) as pool,
        ):
            soak, until = Soak(server), time.monotonic() + seconds
            pauses = {soak.query: 0, soak.burst: 0.02, soak.query_changing: 0.02, soak.change: 2}
            pauses |= {soak.reload: 10, soak.transfer: 3, soak.sample: 1}
            for job in [pool.submit(soak.repeat, action, pause, until) for action, pause in pauses.items()]:
                job.result()
            back = worker_return_seconds(server)
    fifth = len(soak.samples) // 5
    # The first fifth is for the caches to fill.
    early, late = (
        [median(column) for column in zip(*part, strict=True)]
        for part in (soak.samples[fifth : 2 * fifth], soak.samples[-fifth:])
    )
    print(", ".join(f"{count:,} x {action}" for action, count in soak.counts.items()))
    print(f"memory {early[0]:.0f} MB, then {late[0]:.0f} MB; descriptors {early[1]:.0f}, then {late[1]:.0f}")
    print(f"both workers killed, and answering again after {back:.2f} s")
    sys.exit(late[0] > early[0] * 1.1 or late[1] > early[1] + 2 or back > 2)


if __name__ == "__main__":
    main()
