"""The identifier itself, and the ways in which people write it."""

import re
import string
from typing import Self
from urllib.parse import unquote

from hdns.errors import InvalidError
from hdns.text import excerpt

MAX_HANDLE_BYTES = 4096  # a Handle server's SQL tables stop at 255

_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_URI = re.compile(r"(?:hdl:(?://)?|doi:\s*|info:(?:hdl|doi)/)(.*)", re.IGNORECASE | re.DOTALL)
_RESOLVER_URL = re.compile(
    r"""(?: (?:https?://)? (?:(?:dx\.|www\.)?doi\.org | hdl\.handle\.net) / (?:api/handles/)?
                (?:hdl:|doi:|info:(?:hdl|doi)/)?  # these resolvers take a URI too
          | https?://[^/]+ / (?:api/handles/|handle/)? (?=\d)  # elsewhere, only what looks like a prefix
        ) ([^?#]* (?:\#$)?)  # a last "#" is a SICI's check character, not an empty fragment
    """,
    re.IGNORECASE | re.VERBOSE,
)


def fold(text: str) -> str:
    """Lower the ASCII letters and no others, as Handle servers do when they compare."""
    return text.lower() if text.isascii() else text.translate(_ASCII_LOWER)


def check_prefix(prefix: str) -> str:
    if "/" in prefix or "" in prefix.split("."):
        raise InvalidError(f"{excerpt(prefix)} is not a prefix, such as 21.T11996")
    return prefix


class Handle:
    """`prefix/suffix`. Keeps its spelling, and compares without regard to ASCII case."""

    __slots__ = ("_folded", "_text")

    def __init__(self, text: str) -> None:
        try:
            encoded = text.encode()
        except UnicodeEncodeError:
            raise InvalidError(f"{excerpt(text)} is not a handle: it is not valid UTF-8") from None
        prefix, slash, suffix = text.partition("/")
        if not slash:
            fault = "it has no slash between prefix and suffix"
        elif not suffix:
            fault = "its suffix is empty"
        elif "" in prefix.split("."):
            fault = "its prefix has an empty segment" if prefix else "its prefix is empty"
        elif len(encoded) > MAX_HANDLE_BYTES:
            fault = f"it is longer than the limit of {MAX_HANDLE_BYTES} bytes"
        else:
            self._text = text
            self._folded = encoded.lower()
            return
        raise InvalidError(f"{excerpt(text)} is not a handle: {fault}")

    @classmethod
    def parse(cls, typed: str) -> Self:
        """Read a handle as a person gives it: bare, `hdl:`, `doi:`, `info:hdl/` or a resolver's URL."""
        text = typed.strip(" \t\r\n")
        if wrapped := _URI.match(text) or _RESOLVER_URL.match(text):
            return cls(unquote(wrapped[1], errors="surrogateescape"))
        if fold(text).startswith(("http://", "https://")):
            raise InvalidError(f"{excerpt(text)} is a URL, but not of a handle at a resolver")
        return cls(text)

    @property
    def prefix(self) -> str:
        return self._text.partition("/")[0]

    @property
    def suffix(self) -> str:
        return self._text.partition("/")[2]

    @property
    def folded(self) -> bytes:
        """The bytes by which handles compare."""
        return self._folded

    def __eq__(self, other: object) -> bool:
        return self._folded == other._folded if isinstance(other, Handle) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._folded)

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Handle({self._text!r})"
