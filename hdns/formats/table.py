"""CSV and TSV as spreadsheets save them: one column of handles, and one for each value type."""

import contextlib
import csv
import re
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import NamedTuple

import msgspec

from hdns.errors import InvalidError, UnreachableError
from hdns.formats.changes import Warn, at_line, data_from_text, with_values
from hdns.formats.limits import MAX_COLUMNS, MAX_LINE_BYTES, MAX_VALUE_BYTES, MAX_VALUES, TOO_LARGE
from hdns.handles import Handle, Record, Value
from hdns.text import excerpt

HANDLE_COLUMNS = ("handle", "doi", "pid", "identifier")
DELIMITERS = ",;\t"
HEADER_LINES = 100  # how far down the header may be

_BLANKS = " \t\n"
_PLACEHOLDERS = ("n/a", "#n/a")  # valid handles, by their slash
_JOINED_URL = re.compile(r'[,;\t] *"?https?://')
_NO_VALUES = (
    "it is a list of handles with no values, so there is nothing to publish: add a column such as URL"
)

_Pairs = list[tuple[str, bytes]]
_Row = tuple[int, Handle, _Pairs]
_decode_pairs = msgspec.msgpack.Decoder(_Pairs).decode


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    handle_columns: list[int]


def read_table(lines: Iterator[str], handle_column: str | None, warn: Warn) -> Iterator[tuple[int, Record]]:
    """One record for each handle, however many rows it is on."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_VALUE_BYTES))
    top = list(islice(lines, HEADER_LINES))
    if not any(map(str.strip, top)) and not any(map(str.strip, lines)):
        warn("it is empty")  # as is the export of an empty store, but also that of a failed command
        return
    header = _find_header(top, handle_column)
    _check_header(header)
    for line, handle, pairs in _merged(_rows(chain(top[header.line :], lines), header)):
        if not pairs:
            warn(f"line {line}: {excerpt(str(handle))} has no values, so it is not in DNS")
        yield line, with_values(Record(handle, ()), pairs)


def _find_header(top: list[str], handle_column: str | None) -> _Header:
    wanted = (handle_column.strip().lower(),) if handle_column else HANDLE_COLUMNS
    candidates = []
    for line, text in enumerate(top, 1):
        for delimiter in DELIMITERS:
            names = _cells(text, delimiter)
            if columns := [at for at, name in enumerate(names) if name.lower() in wanted]:
                candidates.append(_Header(line, delimiter, names, columns))
    # A title can look like a header, but has no handle right under it.
    for header in candidates:
        below = (cells for text in top[header.line :] if any(cells := _cells(text, header.delimiter)))
        cells = next(below, [])
        if any(_is_handle(cell) for at, cell in enumerate(cells) if at in header.handle_columns):
            return max((one for one in candidates if one.line == header.line), key=lambda one: len(one.names))
    if candidates:
        return max(candidates, key=lambda one: len(one.names))
    raise InvalidError(_why_no_header([text for text in top if text.strip()], handle_column))


def _why_no_header(top: list[str], handle_column: str | None) -> str:
    if not top:
        return f"it has no header in its first {HEADER_LINES} lines"
    if handle_column:
        return f"it has no column called {excerpt(handle_column)}"
    if all(map(_is_handle, top)) and not any(all(mark in text for text in top) for mark in DELIMITERS):
        return _NO_VALUES
    return (
        "it is not Handle JSON, a batch file, or a table with a header that has a column called handle, "
        "DOI, PID or identifier (--handle-column names another)"
    )


def _check_header(header: _Header) -> None:
    names = {name.lower() for name in header.names}
    if len(header.handle_columns) > 1:
        choices = " or ".join(excerpt(header.names[at]) for at in header.handle_columns[:4])
        raise at_line(header.line, f"the handles could be in {choices}: choose with --handle-column")
    if len(header.names) > MAX_COLUMNS:
        raise at_line(header.line, f"there are more columns than the limit of {MAX_COLUMNS}")
    if sum(map(bool, header.names)) == 1:
        raise InvalidError(_NO_VALUES)
    # Read by columns, a dump of a Handle server's table would publish its private values.
    if "type" in names and names & {"data", "value"} and names & {"index", "idx"}:
        raise at_line(header.line, "it has one value on each row; hdns reads one column for each value type")


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _is_handle(text: str) -> bool:
    try:
        return " " not in Handle.parse(text).prefix
    except InvalidError:
        return False


def _rows(lines: Iterable[str], header: _Header) -> Iterator[_Row]:
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for raw in reader:
            cells = [cell.strip(_BLANKS) for cell in raw]
            if any(cells) and cells != header.names:  # files that were joined repeat the header
                try:
                    row = _row(line, cells, header)
                except InvalidError as error:
                    raise at_line(line, error) from None
                yield row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            cause = f"a cell is larger than the limit of {MAX_VALUE_BYTES} bytes, or a quote is not closed"
        else:
            cause = 'a quoted cell is not closed, or holds a quote that is not doubled ("")'
        raise at_line(line, cause) from None


def _row(line: int, cells: list[str], header: _Header) -> _Row:
    handle_at = header.handle_columns[0]
    if handle_at >= len(cells) or not cells[handle_at]:
        raise InvalidError(f"the row has nothing in the column {excerpt(header.names[handle_at])}")
    _check_handle_cell(cells[handle_at], header, is_alone=len(cells) == 1)
    pairs = []
    for at, cell in enumerate(cells):
        if cell and at != handle_at:
            if at >= len(header.names) or not (name := header.names[at]):
                hint = f"name the column, or quote a cell that holds {header.delimiter!r}"
                raise InvalidError(f"cell {at + 1} has no name in the header: {hint}")
            # Rows wait in a temporary file, where no secret belongs.
            pairs.append((name, b"" if Value(0, name, b"").is_secret else data_from_text(name, cell)))
    return line, Handle.parse(cells[handle_at]), pairs


def _check_handle_cell(cell: str, header: _Header, *, is_alone: bool) -> None:
    """Nearly any text with a slash is a handle, even a whole row."""
    if cell.lower() in _PLACEHOLDERS:
        raise InvalidError(f"{excerpt(cell)} stands for a missing handle: fill it in, or remove the row")
    if is_alone or _JOINED_URL.search(cell):
        for mark in DELIMITERS.replace(header.delimiter, ""):
            if mark in cell:
                raise InvalidError(
                    f"the row seems to be separated by {mark!r}, and the header by {header.delimiter!r}"
                )


def _merged(rows: Iterable[_Row]) -> Iterator[_Row]:
    """Bring each handle's rows together. SQLite sorts them on disk, since they can be far apart."""
    try:
        with contextlib.closing(sqlite3.connect("")) as spool:
            spool.execute("CREATE TABLE rows (folded, line, handle, pairs)")
            packed = (
                (handle.folded, line, str(handle), msgspec.msgpack.encode(pairs))
                for line, handle, pairs in rows
            )
            spool.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", packed)
            for _, same in groupby(spool.execute("SELECT * FROM rows ORDER BY folded, line"), itemgetter(0)):
                yield _merge(row[1:] for row in same)
    except sqlite3.Error as error:
        raise UnreachableError(f"sorting the rows in a temporary file failed: {error}") from None


def _merge(rows: Iterator[tuple[int, str, bytes]]) -> _Row:
    first_line, spelling, packed = next(rows)
    pairs = dict.fromkeys(_decode_pairs(packed))
    size = 0
    for line, _, packed in rows:
        count = len(pairs)
        pairs.update(dict.fromkeys(_decode_pairs(packed)))
        size += len(packed) if len(pairs) > count else 0
        if len(pairs) > MAX_VALUES or size > MAX_LINE_BYTES:
            raise at_line(line, f"{excerpt(spelling)} {TOO_LARGE}")
    return first_line, Handle(spelling), list(pairs)
