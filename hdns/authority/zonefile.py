"""A zone's ordinary records: from a zone file, or made up."""

import io
import ipaddress
import re
from collections.abc import Iterable

import dns.exception
import dns.name
import dns.rdataclass
import dns.rdataset
import dns.rdatatype
import dns.tokenizer
import dns.transaction
import dns.zone
import dns.zonefile

from hdns.addresses import Address
from hdns.authority import wire
from hdns.authority.wire import RRset
from hdns.errors import InvalidError
from hdns.mapping.pages import MAX_RRSET_BYTES, MAX_RRSET_RECORDS
from hdns.text import excerpt

NEGATIVE_TTL = 300
MAX_RECORDS = 100_000

# lower-case wire name -> type -> RRset
Records = dict[bytes, dict[int, RRset]]

_SIGNED_TYPES = ("RRSIG", "NSEC", "NSEC3", "NSEC3PARAM", "DNSKEY", "ZONEMD")
_SERVER_LABEL = re.compile(rb"ns-([0-9a-f-]+)")


def parse_zone_file(text: str, filename: str, apex: dns.name.Name) -> Records:
    stream = io.StringIO(text)
    zone = dns.zone.Zone(apex, relativize=False)
    count = 0

    def check(
        so_far: dns.transaction.Transaction, name: dns.name.Name, rdataset: dns.rdataset.Rdataset
    ) -> None:
        nonlocal count
        count += 1
        if count > MAX_RECORDS:
            raise InvalidError(f"more records than the limit of {MAX_RECORDS}")
        if dns.rdatatype.is_singleton(rdataset.rdtype) and so_far.get(name, rdataset.rdtype) not in (
            None,
            rdataset,
        ):
            raise InvalidError(f"{name}: a second {rdataset.rdtype.name} record, where there can be only one")
        if fault := _fault(name, rdataset, apex):
            raise InvalidError(f"{name}: {fault}")

    try:
        with zone.writer(replacement=True) as transaction:
            transaction.check_put_rdataset(check)
            reader = dns.zonefile.Reader(dns.tokenizer.Tokenizer(stream, "-"), dns.rdataclass.IN, transaction)
            reader.zone_origin = dns.name.root  # or names outside the zone are dropped without a word
            reader.read()
    except (dns.exception.DNSException, ValueError, KeyError) as error:
        number = text[: stream.tell()].rstrip("\n").count("\n")
        cause = _plain_cause(error, text.split("\n")[number], apex)
        raise InvalidError(f"{filename}:{number + 1}: {cause}") from None
    for needed in ("SOA", "NS"):
        if zone.get_rdataset(apex, needed) is None:
            raise InvalidError(f"{filename}: no {needed} record at {apex}")
    return {
        name.to_digestable(): {
            int(one.rdtype): RRset(int(one.rdtype), one.ttl, [rdata.to_digestable() for rdata in one])
            for one in node
        }
        for name, node in zone.nodes.items()
    }


def _plain_cause(error: Exception, line: str, apex: dns.name.Name) -> str:
    """dnspython's message with the line, and advice for the usual slips."""
    cause = re.sub(r"^-:\d+: ", "", str(error))
    if isinstance(error, InvalidError):
        return cause
    if isinstance(error, KeyError) or "non-origin SOA" in cause:
        return (
            f"this record does not belong in the zone {apex} (see --zone, --prefix, and $ORIGIN's last dot)"
        )
    if "CNAME" in cause and "compatible" in cause:
        cause = "a name with a CNAME can have no other records"
    elif "string too long" in cause:
        cause = "a string holds at most 255 bytes: split it into several"
    elif "expected EOL" in cause:
        cause = "more fields than the type has, or an unclosed parenthesis above"
    elif line.lstrip().startswith("#"):
        cause = "a comment starts with a semicolon"
    elif "unknown rdatatype" in cause and line[:1].isspace():
        cause += " (a line that starts with a space continues the name above)"
    return f"{cause.rstrip('.')}, in {excerpt(line.strip(), 60)}"


def _fault(name: dns.name.Name, rdataset: dns.rdataset.Rdataset, apex: dns.name.Name) -> str | None:
    kind = dns.rdatatype.to_text(rdataset.rdtype)
    if not name.is_subdomain(apex):
        return f"outside the zone {apex}"
    if b"*" in name.labels:
        return "wildcards are not supported, since one would answer for handles that do not exist"
    if kind == "DNAME":
        return "DNAME is not supported"
    if kind in _SIGNED_TYPES:
        return f"{kind} records cannot cover the handles: give the unsigned zone, and use --dnssec"
    if dns.rdatatype.is_metatype(rdataset.rdtype) or (kind == "DS" and name == apex):
        return f"a {kind} record cannot stand here"
    if rdataset.ttl >= 2**31:
        return "the TTL is too large"
    if (
        len(rdataset) > MAX_RRSET_RECORDS
        or sum(len(one.to_digestable()) for one in rdataset) > MAX_RRSET_BYTES
    ):
        return f"an RRset holds at most {MAX_RRSET_RECORDS} records and {MAX_RRSET_BYTES} bytes"
    return None


def make_up(apex: dns.name.Name, handle_zone: dns.name.Name, addresses: Iterable[Address]) -> Records:
    """A working SOA and NS, with the servers named as a root names them in its referrals."""
    servers = {dns.name.Name([server_label(address)]) + handle_zone: address for address in addresses}
    contact = dns.name.Name([b"hostmaster"]) + handle_zone
    lines = ["$TTL 3600", f"@ SOA {next(iter(servers))} {contact} 1 3600 60 1209600 {NEGATIVE_TTL}"]
    for name, address in servers.items():
        lines.append(f"@ NS {name}")
        if name.is_subdomain(apex):
            lines.append(f"{name} {'A' if address.version == 4 else 'AAAA'} {address}")
    return parse_zone_file("\n".join(lines), "made-up zone", apex)


def server_label(address: Address) -> bytes:
    text = ipaddress.ip_address(address.packed).exploded  # without an IPv6 scope
    return b"ns-" + re.sub("[.:]", "-", text).encode()


def server_address(label: bytes) -> Address | None:
    """Undo `server_label`."""
    if not (match := _SERVER_LABEL.fullmatch(label)):
        return None
    parts = match[1].decode().split("-")
    try:
        address = ipaddress.ip_address(("." if len(parts) == 4 else ":").join(parts))
    except ValueError:
        return None
    return address if server_label(address) == label else None


def address_rrset(address: Address, ttl: int) -> RRset:
    return RRset(wire.A if address.version == 4 else wire.AAAA, ttl, [address.packed])
