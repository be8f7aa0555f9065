"""The 10320/loc type: several copies of one object (Handle.Net technical manual, chapter 12)."""

import math
from typing import NamedTuple

from hdns.errors import InvalidError
from hdns.handles.safexml import parse_xml


class Location(NamedTuple):
    href: str
    score: float = 0.0
    weight: float = 1.0
    country: str = ""
    addresses: str = ""  # comma-separated networks


def parse_locations(data: bytes) -> list[Location]:
    """The locations that a client can go to. XML that cannot be read has none."""
    try:
        root = parse_xml(data)
    except InvalidError:
        return []
    return [
        Location(
            href=element.attrib["href"],
            score=_number(element.get("score", ""), default=0.0),
            weight=max(_number(element.get("weight", ""), default=1.0), 0.0),
            country=element.get("country", ""),
            addresses=element.get("addresses", ""),
        )
        for element in root.iterfind("{*}location")
        if element.get("href") and element.get("http_role", "").lower() != "conneg"
    ]


def _number(text: str, default: float) -> float:
    try:
        number = float(text)
    except ValueError:
        return default
    return number if math.isfinite(number) else default
