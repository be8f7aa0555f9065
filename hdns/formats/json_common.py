"""A quick way through the record that nearly every file holds. handle_json reads all others."""

from functools import lru_cache
from typing import Literal

import msgspec
from msgspec import Struct

from hdns.formats.handle_json import data_from_json, permissions_from_json, seconds_from_text
from hdns.handles import Handle, Record, Value
from hdns.handles.record import DEFAULT_PERMISSIONS, DEFAULT_TTL


class _Strict(Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    """An unknown field may change the meaning, so it sends the record the long way."""


class _Admin(_Strict, frozen=True):
    handle: str
    index: int
    permissions: str


class _String(_Strict, frozen=True, tag_field="format", tag="string"):
    value: str


class _AdminData(_Strict, frozen=True, tag_field="format", tag="admin"):
    value: _Admin


class _Value(_Strict, frozen=True):
    index: int
    type: str
    data: str | _String | _AdminData
    ttl: int = DEFAULT_TTL
    timestamp: str | None = None
    permissions: str | None = None


class _Record(_Strict, frozen=True, rename="camel"):
    handle: str
    values: list[_Value]
    response_code: Literal[1] = 1


_decode = msgspec.json.Decoder(_Record).decode


def common_record(line: bytes) -> Record | None:
    """The record on this line, or None if it is unusual or wrong in any way."""
    try:
        found = _decode(line)
        values = []
        for value in found.values:
            data, timestamp, permissions = value.data, value.timestamp, value.permissions
            values.append(
                Value(
                    value.index,
                    value.type,
                    data.value.encode()
                    if isinstance(data, _String)
                    else data.encode()
                    if isinstance(data, str)
                    else _admin(data.value),
                    value.ttl,
                    0 if timestamp is None else seconds_from_text(timestamp),
                    DEFAULT_PERMISSIONS if permissions is None else permissions_from_json(permissions),
                )
            )
        return Record(Handle(found.handle), tuple(values))
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None


@lru_cache(maxsize=16)  # the records of a prefix share one or two
def _admin(admin: _Admin) -> bytes:
    return data_from_json({"format": "admin", "value": msgspec.structs.asdict(admin)})
