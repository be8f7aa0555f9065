"""The 18 tests of RFC 8906 section 8, run with dig as the RFC gives them."""

import re
import subprocess

import pytest

from tests.support.local import record
from tests.support.programs import require
from tests.support.server import serve

PLAIN, EDNS0, EDNS1 = (
    "+noedns +noad +norec",
    "+nocookie +edns=0 +noad +norec",
    "+nocookie +edns=1 +noednsneg +noad +norec",
)

# section, arguments, status, header flags, whether the SOA is answered, EDNS flags (None: no OPT)
CASES = [
    ("8.1.1", f"{PLAIN} soa", "NOERROR", "qr aa", True, None),
    ("8.1.2", f"{PLAIN} type1000", "NOERROR", "qr aa", False, None),
    ("8.1.3.1", f"{PLAIN} +cd soa", "NOERROR", "qr aa cd", True, None),
    ("8.1.3.2", "+noedns +norec +ad soa", "NOERROR", "qr aa", True, None),
    ("8.1.3.3", f"{PLAIN} +zflag soa", "NOERROR", "qr aa", True, None),
    ("8.1.3.4", "+noedns +noad +rec soa", "NOERROR", "qr aa rd", True, None),
    ("8.1.4", f"{PLAIN} +opcode=15 +header-only", "NOTIMP", "qr", False, None),
    ("8.1.5", f"{PLAIN} +tcp soa", "NOERROR", "qr aa", True, None),
    ("8.2.1", f"{EDNS0} soa", "NOERROR", "qr aa", True, ""),
    ("8.2.2", f"{EDNS1} soa", "BADVERS", "qr", False, ""),
    ("8.2.3", f"{EDNS0} +ednsopt=100 soa", "NOERROR", "qr aa", True, ""),
    ("8.2.4", f"{EDNS0} +ednsflags=0x40 soa", "NOERROR", "qr aa", True, ""),
    ("8.2.5", f"{EDNS1} +ednsflags=0x40 soa", "BADVERS", "qr", False, ""),
    ("8.2.6", f"{EDNS1} +ednsopt=100 soa", "BADVERS", "qr", False, ""),
    ("8.2.7", "+norec +dnssec +bufsize=512 +ignore dnskey", "NOERROR", "qr aa", False, " do"),
    ("8.2.8", f"{EDNS0} +dnssec soa", "NOERROR", "qr aa", True, " do"),
    ("8.2.9", f"{EDNS1} +dnssec soa", "BADVERS", "qr", False, " do"),
    (
        "8.2.10",
        "+edns=0 +noad +norec +cookie +nsid +expire +subnet=0.0.0.0/0 soa",
        "NOERROR",
        "qr aa",
        True,
        "",
    ),
]


@pytest.mark.parametrize("python_loop", [False, True], ids=["compiled", "Python"])
@pytest.mark.parametrize("cache_megabytes", [0, 32], ids=["cold", "warm"])
def test_section_8(tmp_path, cache_megabytes, python_loop):
    dig = require("dig")
    with serve(tmp_path, [], f"cache_megabytes = {cache_megabytes}", python_loop=python_loop) as server:
        for section, args, status, flags, has_soa, edns_flags in CASES * (2 if cache_megabytes else 1):
            output = subprocess.check_output(
                [dig, "@127.0.0.1", "-p", str(server.port), "handle.pid.", *args.split()], text=True
            )
            edns = re.search(r"EDNS: version: 0, flags:(.*?);", output)
            found = (
                re.search(r"status: (\w+)", output)[1],
                re.search(r";; flags: (.*?);", output)[1],
                bool(re.search(r"ANSWER SECTION:\n.*\sSOA\s", output)),
                edns and edns[1],
            )
            assert found == (status, flags, has_soa, edns_flags), section
            assert not re.search("MBZ|OPT=100|malformed|extra bytes", output), section
            assert ("opcode: RESERVED15" in output) == (section == "8.1.4")


def test_a_truncated_reply_keeps_its_opt_record(tmp_path):
    """Section 8.2.7 as it is meant: with an answer that does not fit."""
    with serve(tmp_path, [record("1/a", NOTE="x" * 450)], "dnssec = 'keys'") as server:
        args = f"@127.0.0.1 -p {server.port} +norec +dnssec +bufsize=512 +ignore txt a.1.handle.pid."
        output = subprocess.check_output([require("dig"), *args.split()], text=True)
    assert re.search(r"status: NOERROR.*flags: qr aa tc;.*EDNS: version: 0, flags: do;", output, re.DOTALL)
