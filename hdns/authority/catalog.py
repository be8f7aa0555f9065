"""The catalog zone (RFC 9432), which tells secondaries what zones there are."""

import hashlib
from collections.abc import Iterable

import dns.name

from hdns.authority.zonefile import Records, parse_zone_file


def catalog_records(apex: dns.name.Name, members: Iterable[dns.name.Name]) -> Records:
    lines = ["$TTL 0", "@ SOA invalid. invalid. 1 3600 60 2147483646 0", "@ NS invalid.", 'version TXT "2"']
    for member in members:
        # A member whose label changed would be dropped and fetched anew, so it follows from the name.
        label = hashlib.sha256(member.to_digestable()).hexdigest()[:32]
        lines.append(f"{label}.zones PTR {member}")
    return parse_zone_file("\n".join(lines), "catalog", apex)
