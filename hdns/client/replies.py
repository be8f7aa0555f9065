"""What one DNS reply says: here are the records, there are none, or nothing can be told."""

from typing import NamedTuple

import dns.flags
import dns.message
import dns.name
import dns.rcode
from dns.rdatatype import NS, SOA, RdataType

from hdns.client.errors import NotServedError
from hdns.errors import UnreachableError


class Question(NamedTuple):
    name: dns.name.Name
    type: RdataType


class Reply(NamedTuple):
    rdatas: frozenset[bytes]  # of TXT the joined strings, of URI the wire form
    ttl: int
    validated: bool
    at_zone_cut: bool = False


class ReferralError(UnreachableError):
    def __init__(self, zone: dns.name.Name) -> None:
        super().__init__(f"the server only refers to the name servers of {zone}: ask those, or a resolver")
        self.zone = zone


def read_reply(message: dns.message.QueryMessage, zone: dns.name.Name) -> Reply:
    """Read a NOERROR or NXDOMAIN reply about a name under the handle zone `zone`.

    NXDOMAIN, NODATA and a compact denial (RFC 9824, which is a NODATA) all give no records.
    """
    chain = message.resolve_chaining()
    validated = bool(message.flags & dns.flags.AD)
    if chain.answer is not None:
        rdatas = (b"".join(one.strings) if hasattr(one, "strings") else one.to_wire() for one in chain.answer)
        return Reply(frozenset(rdatas), chain.minimum_ttl, validated)

    owners = {rrset.rdtype: rrset.name for rrset in message.authority}
    if (apex := owners.get(SOA)) is not None:
        if not apex.is_subdomain(zone) and not chain.cnames:
            raise NotServedError(
                f"the resolver finds no handle zone {zone} (the zone {apex} answered): "
                "name another server or zone"
            )
        return Reply(frozenset(), chain.minimum_ttl, validated, apex == message.question[0].name)
    if message.rcode() == dns.rcode.NOERROR:
        if NS in owners:
            raise ReferralError(owners[NS])
        if chain.cnames or not message.flags & (dns.flags.AA | dns.flags.RA):
            raise UnreachableError("the server gave neither an answer nor a denial")
    return Reply(frozenset(), 0, validated)  # RFC 2308 section 5: not to be cached without an SOA
