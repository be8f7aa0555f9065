"""What the command and the web pages say about a record or a failure."""

from typing import Any

from hdns.client.resolution import ERROR, HANDLE_NOT_FOUND, INVALID_HANDLE, Resolution
from hdns.errors import HdnsError, InvalidError, NotFoundError
from hdns.text import printable, without_passwords


def origin_notes(record: Resolution) -> list[str]:
    """Where a record came from, and how far to trust it."""
    if record.name is None:
        return ["From the fall-back proxy, not from DNS"]
    notes = ["DNSSEC: validated by the resolver" if record.validated else "DNSSEC: not validated"]
    if record.composed:
        notes.append("Composed by a template, not registered")
    return notes


def warnings(record: Resolution) -> list[str]:
    """What a reader of the values must not overlook. Each goes on from the handle."""
    successor = record.get("NEXT-VERSION")
    onward = f"; its successor is {successor}" if successor else ""
    found = []
    if record.withdrawn:
        found.append(f"has been withdrawn{onward}")
    elif record.obsolescence_date:
        found.append(f"is obsolete as of {record.obsolescence_date}{onward}")
    if record.omitted:
        found.append(f"has values too large for DNS, at index {', '.join(map(str, record.omitted))}")
    return found


def error_json(handle: str, error: HdnsError) -> dict[str, Any]:
    """A failure as the Handle REST API reports it."""
    code = ERROR
    if isinstance(error, NotFoundError):
        code = HANDLE_NOT_FOUND
    elif type(error) is InvalidError:  # not a loop, which is no fault of the identifier
        code = INVALID_HANDLE
    return {
        "responseCode": code,
        "handle": handle.encode(errors="backslashreplace").decode(),
        "message": printable(without_passwords(str(error))),
    }
