import ipaddress

import pytest

from hdns.authority.zonefile import parse_zone_file, server_address, server_label
from hdns.errors import InvalidError
from tests.support.local import ZONE_HEAD
from tests.support.server import ZONE


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("*.21 TXT x", r"\*.21.handle.pid.: wildcards"),
        ("a.*.21 TXT x", "wildcards"),
        ("old DNAME new", "old.handle.pid.: DNAME"),
        ("a NSEC b A", "use --dnssec"),
        ("example.org. A 127.0.0.1", "handle.pid."),
        ("sub SOA a b 1 1 1 1 1", "does not belong"),
        ("ns1 CNAME other", "a CNAME can have no other"),
        ("a A 300.0.0.1", "300.0.0.1"),
        ("@ SOA other hostmaster 2 1 1 1 1", "a second SOA"),
        ("# note", "semicolon"),
        (" www A 127.0.0.1", "starts with a space"),
        ("a TXT " + "x" * 256, "split it"),
        ("a BOGUS x", "BOGUS"),
        ("a CH TXT x", "class"),
        ("$INCLUDE other", "INCLUDE"),
        ("$GENERATE 1-200 a TXT $", "at most 100 records"),
        ("a" * 64 + " A 127.0.0.1", "63 octets"),
    ],
)
def test_what_cannot_be_served_is_refused_by_line(line, message):
    with pytest.raises(InvalidError, match=f"^z.zone:6: .*{message}"):
        parse_zone_file(f"{ZONE_HEAD}\n{line}\n\nlast A 127.0.0.1\n", "z.zone", ZONE)


@pytest.mark.parametrize(("text", "missing"), [("", "SOA"), ("@ 60 SOA a b 1 1 1 1 1", "NS")])
def test_soa_and_ns_are_needed(text, missing):
    with pytest.raises(InvalidError, match=f"no {missing} record"):
        parse_zone_file(text, "z.zone", ZONE)


def test_a_server_name_spells_its_address_in_one_way():
    for address in map(ipaddress.ip_address, ["127.0.0.11", "::1", "2001:db8::"]):
        assert server_address(server_label(address)) == address
    assert server_label(ipaddress.ip_address("127.0.0.11")) == b"ns-127-0-0-11"
    assert [server_address(label) for label in (b"ns-127-0-0", b"ns-127-0-0-011", b"ns---1", b"ns1")] == [
        None
    ] * 4
