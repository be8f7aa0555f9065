"""Hypothesis strategies for queries, good and damaged."""

import struct

import dns.name
from hypothesis import strategies as st

from hdns.handles import Value
from tests.support.local import record

RECORDS = [
    record("21.T1/a", URL="https://example.org/a", NOTE="x"),
    record("21.T1/medium", NOTE="m" * 700),
    record("21.T1/large", NOTE="l" * 3000),
    record("21.T1/many", *(Value(index, "N", b"%d" % index) for index in range(150))),
]
ZONE_LINES = "www CNAME a.t1.21\n99 NS ns.99\nns.99 A 127.0.0.2"

_BELOW = ["a.t1.21", "medium.t1.21", "large.t1.21", "_p2.many.t1.21", "b.t1.21", "21", "www", "x.99", "ns1"]
_names = st.sampled_from([f"{name}.handle.pid." for name in _BELOW] + ["handle.pid.", "example.", "."])
_options = st.one_of(
    st.tuples(st.just(10), st.one_of(st.binary(min_size=8, max_size=8), st.binary(min_size=7, max_size=41))),
    st.tuples(st.sampled_from([3, 8, 9, 11, 12, 15, 100]), st.binary(max_size=8)),
)


@st.composite
def queries(draw):
    name = dns.name.from_text(draw(_names)).to_wire()
    mask = draw(st.integers(0, 2**40))
    name = b"".join(
        name[at : at + 1].upper() if mask >> at & 1 else name[at : at + 1] for at in range(len(name))
    )
    rdtype = draw(st.sampled_from([16, 16, 16, 256, 1, 2, 6, 41, 43, 128, 252, 253, 255, 65280]))
    opt = b""
    if draw(st.integers(0, 3)):
        options = b"".join(
            struct.pack("!HH", code, len(data)) + data for code, data in draw(st.lists(_options, max_size=2))
        )
        size = draw(st.sampled_from([0, 512, 800, 1232, 4096]))
        bits = draw(st.sampled_from([0, 0, 0x8000, 0xC000, 0x4000, 0x0040, 0x10000]))
        opt = struct.pack("!xHHIH", 41, size, bits, len(options)) + options
    header = struct.pack("!HH", draw(st.integers(0, 65535)), draw(st.integers(0, 0x7FF)))
    return header + struct.pack("!HHHH", 1, 0, 0, bool(opt)) + name + struct.pack("!HH", rdtype, 1) + opt


@st.composite
def damaged(draw):
    packet = bytearray(draw(queries()))
    for _ in range(draw(st.integers(0, 3))):
        packet[draw(st.integers(0, len(packet) - 1))] = draw(
            st.sampled_from([0, 1, 2, 41, 63, 64, 0xC0, 0x0C, 255])
        )
    end = draw(st.one_of(st.none(), st.integers(0, len(packet))))
    return bytes(packet[:end]) + draw(st.one_of(st.just(b""), st.binary(max_size=300)))


packets = st.one_of(queries(), queries(), damaged(), st.binary(max_size=40))
