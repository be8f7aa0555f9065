"""Making outside text safe to show."""

import re

_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)\S*@")
_QUERY_PASSWORD = re.compile(r"(?i)([?&]\w*passw(?:or)?d=)[^&\s]*")


def printable(text: str) -> str:
    """Escape whatever could steer a terminal or break a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def excerpt(text: str, limit: int = 80) -> str:
    """Quote input in a message, however long it is."""
    return f"'{printable(text[:limit])}{'...' if len(text) > limit else ''}'"


def without_passwords(text: str) -> str:
    """Blank the passwords of the URLs in `text`."""
    return _QUERY_PASSWORD.sub(r"\1***", _URL_PASSWORD.sub(r"\1***@", text))
