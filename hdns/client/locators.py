"""A record's locators, best first."""

import struct
from collections.abc import Iterable, Sequence

from hdns.handles import Value
from hdns.mapping.uri import uri_rdatas


def ranked(rdatas: Iterable[bytes]) -> list[str]:
    """The targets of URI records, by priority and then heaviest first."""

    def rank(rdata: bytes) -> tuple[int, int, bytes]:
        priority, weight = struct.unpack_from("!HH", rdata)
        return priority, -weight, rdata

    return [rdata[4:].decode(errors="replace") for rdata in sorted(rdatas, key=rank)]


def locators_of(values: Sequence[Value]) -> list[str]:
    """Every locator in `values`, in the default order, even past the limits of one RRset."""
    singly = (target for value in values for target in ranked(uri_rdatas([value])))
    return list(dict.fromkeys([*ranked(uri_rdatas(values)), *singly]))
