"""Records that show each meaning that the client knows."""

import json

from hdns.formats.handle_json import record_from_json
from hdns.handles import Handle, Record, Value
from tests.support.paths import LAB

HOSTILE = '<script>document.title="owned"</script>[bold]\x1b[2J\r\nSet-Cookie: a=b\t\u202e'
MAGNET = (
    "magnet:?xt=urn:btih:0123456789abcdef0123456789abcdef01234567&dn=my+file.nc&xl=48213"
    "&as=https%3A%2F%2Frepo.example.org%2Ffile.nc&tr=udp%3A%2F%2Ftracker.example.org%3A6969"
)


def record(handle, *pairs):
    """A record from `type=data` texts, numbered from 1."""
    split = (pair.split("=", 1) for pair in pairs)
    values = (Value(index, kind, data.encode()) for index, (kind, data) in enumerate(split, 1))
    return Record(Handle(handle), tuple(values))


def lab_records():
    lines = (LAB / "records" / "a.jsonl").read_bytes().splitlines()
    return [record_from_json(json.loads(line)) for line in lines]


def _located(handle, *pairs):
    return record(handle, f"URL=https://example.org/{handle.partition('/')[2]}", *pairs)


def _head(handle, kind, total, *pairs):
    return record(handle, f"COLLECTION-TYPE={kind}", f"TOTAL-NUMBER-OF-ELEMENTS={total}", *pairs)


_ENDS = ("LIST-HEAD=11/z", "LIST-TAIL=11/m")
_MEMBERS = ("MEMBER=11/z", "MEMBER=11/a", "MEMBER=11/m")

CATALOGUE = [
    record("10/short", "HS_ALIAS=21.T11996/alias"),
    record("11/ping", "HS_ALIAS=12/pong"),
    record("12/pong", "HS_ALIAS=11/PING"),
    record("11/dangling", "HS_ALIAS=11/absent"),
    record("11/bad-alias", "HS_ALIAS=no handle"),
    _located("11/v1", "TOMBSTONED=true", "OBSOLESCENCE-DATE=2020-01-31", "NEXT-VERSION=11/v2"),
    _located(
        "11/v2",
        "TOMBSTONED=false",
        "OBSOLESCENCE-DATE=2024-06-01",
        "PREVIOUS-VERSION=11/v1",
        "NEXT-VERSION=hdl:11/v3",
    ),
    _located("11/v3", "PREVIOUS-VERSION=11/v2", "NEXT-VERSION="),
    _located("11/own-successor", "NEXT-VERSION=11/own-successor"),
    _located("11/z", "MEMBER-OF=11/list", "LINKED-LIST-SUCCESSOR=11/a"),
    _located("11/a", "MEMBER-OF=11/list", "LINKED-LIST-SUCCESSOR=11/m"),
    _located("11/m", "MEMBER-OF=11/list", "LINKED-LIST-SUCCESSOR=11/z"),
    _head("11/list", "linked list", 3, *_ENDS),
    _head("11/ring", "linked list", 3, "LIST-HEAD=11/z", "LIST-TAIL=11/v3"),
    _head("11/cut-list", "linked list", 2, "LIST-HEAD=11/v3", "LIST-TAIL=11/m"),
    _head("11/set", "set", 3, *_MEMBERS),
    _head("11/map", "map", 3, *_MEMBERS),
    _head("11/array", "array", 3, *_MEMBERS),
    _head("11/empty", "set", 0, "REDIRECT-TO-LAST-ELEMENT=true"),
    _head("11/miscounted", "set", 4, *_MEMBERS),
    _head("11/parts", "set", 2, "HAS-PART=11/a", "HAS-PART=11/absent"),
    _head("11/newest-of-list", "linked list", 3, *_ENDS, "REDIRECT-TO-LAST-ELEMENT=true"),
    _head("11/newest-of-array", "array", 3, *_MEMBERS, "REDIRECT-TO-LAST-ELEMENT=true"),
    record("11/old-list", "NEXT-VERSION=11/newest-of-list"),
    _located("11/raw", "PREDECESSOR=99/elsewhere", "SUCCESSOR=11/left", "SUCCESSOR=11/right"),
    _located("11/left", "PREDECESSOR=11/raw", "SUCCESSOR=11/figure"),
    _located("11/right", "PREDECESSOR=11/raw", "SUCCESSOR=11/figure"),
    _located("11/figure", "PREDECESSOR=11/left", "PREDECESSOR=11/right"),
    record("11/typed", "11/size-type=48213"),
    record("11/size-type", "NAME=fileSize"),
    _located("11/torrent", f"MAGNET={MAGNET}"),
    record("11/mirrors", *(f"URL=https://{host}.example.org/" for host in "zam")),
    record("11/hostile", f"{HOSTILE.replace('=', '')}={HOSTILE}", f"URL=https://example.org/{HOSTILE}"),
    record("11/script", "URL=javascript:alert(1)", "URL=data:text/html,x"),
    record("11/script-first", "URL=JavaScript:alert(1)", f"MAGNET={MAGNET}"),
    _located("11/huge", "BLOB=" + "x" * 70_000),
    *(_located(f"11/{suffix}") for suffix in ("a#b?c%41+;", "..", "end/", "two\nlines", "." * 30, "a" * 200)),
]
