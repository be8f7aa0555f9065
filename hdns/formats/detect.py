"""Telling a file's format from its content."""

from collections.abc import Iterator
from pathlib import Path

from hdns.formats.batch import is_batch, read_batch
from hdns.formats.changes import Change, Warn
from hdns.formats.json_file import is_json, read_json
from hdns.formats.stream import Text
from hdns.formats.table import read_table
from hdns.handles import Handle


def read_changes(
    text: Text,
    warn: Warn,
    *,
    folder: Path | None = None,
    handle: Handle | None = None,
    handle_column: str | None = None,
) -> Iterator[Change]:
    if is_json(text.head):
        return read_json(text.chunks, handle)
    if is_batch(text.head):
        return read_batch(text.lines(warn), folder, warn)
    return read_table(text.lines(warn), handle_column, warn)
