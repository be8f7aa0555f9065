"""The lab's records, read with the usual tools and through a real Unbound."""

import subprocess

import dns.flags
import pytest

from hdns.mapping.txt import parse_plain
from tests.support.handle_server import lab_records
from tests.support.local import outcome
from tests.support.paths import LAB
from tests.support.programs import require
from tests.support.server import ask, hdns, name_of, serve, texts
from tests.support.unbound import unbound

NAME = "8246adba-163e5aee7b5d.t11996.21.handle.pid"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clients")
    assert hdns("import", LAB / "records" / "a.jsonl", "--db", folder / "hdns.db").returncode == 0
    with serve(folder, None) as server:
        yield server


@pytest.mark.parametrize(
    "command",
    [
        "dig @127.0.0.1 -p {port} {name} {type}",
        "kdig @127.0.0.1 -p {port} {name} {type}",
        "nslookup -port={port} -type={type} {name} 127.0.0.1",
        "host -p {port} -t {type} {name} 127.0.0.1",
    ],
    ids=lambda command: command.split()[0],
)
def test_the_usual_tools(server, command):
    def run(name, rdtype):
        program, *args = command.format(port=server.port, name=name, type=rdtype).split()
        return subprocess.run([require(program), *args], capture_output=True, text=True).stdout

    assert '"HS_ADMIN=300:111111111111:0.NA/21.T11996"' in run(NAME, "TXT")
    assert '10 1 "https://repo.example.org/object/8246adba"' in run(NAME, "URI")
    assert run("collection.t11996.21.handle.pid", "TXT").count("MEMBER=") > 90, "by TCP, after TC"
    assert "NXDOMAIN" in run(f"x{NAME}", "TXT")


def resolve(port, name, rdtype="TXT"):
    return ask("127.0.0.1", port, name, rdtype, flags=dns.flags.RD)


def test_a_strict_unbound_gets_every_record(server, tmp_path):
    with unbound(tmp_path, {"handle.pid.": server.port}) as port:
        assert outcome(resolve(port, "absent.t11996.21.handle.pid.")) == "NXDOMAIN"
        for record in lab_records("a"):
            name = name_of(record.handle)
            found = texts(resolve(port, name))
            if b"pages 2" in found:
                found += texts(resolve(port, f"_p2.{name}"))
            public = {(value.type, value.data) for value in record.values if value.permissions & 2}
            assert set(filter(None, map(parse_plain, found))) == public


def test_unbound_answers_the_second_query_from_its_cache(tmp_path):
    with serve(tmp_path, lab_records("a")) as server, unbound(tmp_path, {"handle.pid.": server.port}) as port:
        first = resolve(port, NAME)
        server.process.terminate()
        server.process.wait()
        assert texts(resolve(port, NAME)) == texts(first) != []


def test_no_secret_is_in_the_store(server):
    assert not any(b"example-only" in path.read_bytes() for path in server.folder.glob("hdns.db*"))
