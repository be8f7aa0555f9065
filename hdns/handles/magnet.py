"""Magnet links, which name an object by its content and not by its place."""

import re
from typing import Self
from urllib.parse import unquote, unquote_plus

from msgspec import Struct

from hdns.errors import InvalidError
from hdns.text import excerpt

_LINK = re.compile(r"magnet:\?([^#]*)", re.IGNORECASE)
_NUMBERING = re.compile(r"\.[0-9]+\Z")  # xt.1, xt.2
_LENGTH = re.compile(r"[0-9]{1,20}")


class Magnet(Struct, frozen=True):
    uri: str
    topics: tuple[str, ...]  # xt: URNs that hold a hash of the content
    name: str | None  # dn
    length: int | None  # xl, in bytes
    sources: tuple[str, ...]  # as: web addresses to fall back on
    trackers: tuple[str, ...]  # tr

    @classmethod
    def parse(cls, uri: str) -> Self:
        link = _LINK.match(uri := uri.strip())
        if not link:
            raise InvalidError(f"{excerpt(uri)} is not a magnet link: it does not start with magnet:?")
        fields: dict[str, list[str]] = {"xt": [], "dn": [], "xl": [], "as": [], "tr": []}
        for parameter in link[1].split("&"):
            key, _, text = parameter.partition("=")
            key = _NUMBERING.sub("", key.lower())
            if text and key in fields:
                # A plus is a space only in the name: in an address or a hash it is itself.
                fields[key].append(unquote_plus(text) if key == "dn" else unquote(text))
        return cls(
            uri=uri,
            topics=tuple(fields["xt"]),
            name=next(iter(fields["dn"]), None),
            length=next((int(text) for text in fields["xl"] if _LENGTH.fullmatch(text)), None),
            sources=tuple(fields["as"]),
            trackers=tuple(fields["tr"]),
        )
