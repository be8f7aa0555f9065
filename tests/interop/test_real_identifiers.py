import json
import socket
import struct

import dns.name

from hdns.handles import Handle
from tests.support.paths import public_samples
from tests.support.server import hdns, serve


def test_every_real_identifier_is_imported_answered_and_turned_back(tmp_path):
    text = (public_samples() / "identifiers.txt").read_text()
    identifiers = text.rstrip("\n").split("\n")
    assert len(identifiers) > 28_000

    def marker(identifier):
        return Handle(identifier).folded.hex()[-200:]

    records = (
        {"handle": one, "values": [{"index": 1, "type": "ID", "data": marker(one)}]} for one in identifiers
    )
    assert (
        hdns(
            "import", "-", "--db", tmp_path / "hdns.db", input="\n".join(map(json.dumps, records))
        ).returncode
        == 0
    )

    names = hdns("name", "-", input=text).stdout
    handles = hdns("handle", "-", input=names).stdout.rstrip("\n").split("\n")
    assert list(map(Handle, handles)) == list(map(Handle, identifiers))

    with serve(tmp_path, None) as server, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect((server.host, server.port))
        udp.settimeout(10)
        for identifier, name in zip(identifiers, names.split(), strict=True):
            udp.send(
                struct.pack("!6H", 1, 0, 1, 0, 0, 0) + dns.name.from_text(name).to_wire() + b"\0\x10\0\1"
            )
            assert udp.recv(512).endswith(f"ID={marker(identifier)}".encode()), identifier
