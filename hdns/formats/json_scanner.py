"""Walking through a JSON text of any size, one item at a time."""

import codecs
import json
import re
from collections.abc import Iterator
from typing import Any

from hdns.errors import InvalidError
from hdns.formats.changes import at_line
from hdns.formats.limits import MAX_JSON_DEPTH, MAX_LINE_BYTES

_CONTENT = re.compile(r"[^ \t\n\ufeff]")
_LONGEST_TOKEN = 16  # an error this near the buffer's end may only mean that a token was cut
_decode = json.JSONDecoder().raw_decode


class Scanner:
    def __init__(self, chunks: Iterator[bytes], first_line: int = 1) -> None:
        self._chunks = chunks
        self._decoder = codecs.getincrementaldecoder("utf-8")()
        self._buffer = ""
        self._at = 0
        self.line = first_line

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end."""
        while not (found := _CONTENT.search(self._buffer, self._at)):
            self._advance(len(self._buffer))
            if not self._read_more():
                return ""
        self._advance(found.start())
        return found[0]

    def item(self) -> Any:
        """The next value, whole."""
        self.peek()
        while True:
            try:
                item, end = _decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos + _LONGEST_TOKEN > len(self._buffer) or error.msg.startswith("Unterminated")
                if cut and self._read_more():
                    continue
                self._advance(error.pos)
                raise self._syntax_error(error.msg.removesuffix(" at").removesuffix(" starting")) from None
            except RecursionError:
                raise self._too_deep() from None
            except ValueError:
                raise at_line(self.line, "a number has thousands of digits") from None
            if (
                isinstance(item, int | float)
                and end + _LONGEST_TOKEN > len(self._buffer)
                and self._read_more()
            ):
                continue
            if end - self._at > 2 * MAX_JSON_DEPTH:
                self._check_depth(item, end)
            self._advance(end)
            return item

    def elements(self) -> Iterator[None]:
        """Stop before each element of an array. The caller reads it."""
        return self._parts("[", "]")

    def members(self) -> Iterator[str]:
        """Give each key of an object. The caller reads its value."""
        for _ in self._parts("{", "}"):
            if self.peek() != '"':
                raise self._syntax_error("expecting a name in double quotes")
            key = self.item()
            self._take(":")
            yield key

    def _parts(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() == closing:
            self._take(closing)
            return
        yield
        while self._take("," + closing) == ",":
            yield

    def _take(self, choices: str) -> str:
        if not (found := self.peek()) or found not in choices:
            raise self._syntax_error("expecting " + " or ".join(map(repr, choices)))
        self._at += 1
        return found

    def _advance(self, to: int) -> None:
        self.line += self._buffer.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        """At least double what is unread, so that a long item is parsed a few times only."""
        parts = [self._buffer[self._at :]]
        size = unread = len(parts[0])
        if unread > MAX_LINE_BYTES:
            raise at_line(self.line, f"one item is longer than the limit of {MAX_LINE_BYTES} bytes")
        try:
            for chunk in self._chunks:
                parts.append(self._decoder.decode(chunk))
                size += len(parts[-1])
                if size > min(2 * unread, MAX_LINE_BYTES):
                    break
            else:
                self._decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            line = self.line + "".join(parts).count("\n") + error.object[: error.start].count(b"\n")
            raise at_line(line, "it is not UTF-8, as JSON must be: give --encoding, such as cp1252") from None
        if size > unread:
            self._buffer, self._at = "".join(parts), 0
        return size > unread

    def _check_depth(self, item: object, end: int) -> None:
        if sum(self._buffer.count(opening, self._at, end) for opening in "[{") <= MAX_JSON_DEPTH:
            return
        level: list[Any] = [item] if isinstance(item, list | dict) else []
        for _ in range(MAX_JSON_DEPTH):
            children = (child for one in level for child in (one.values() if isinstance(one, dict) else one))
            level = [child for child in children if isinstance(child, list | dict)]
        if level:
            raise self._too_deep()

    def _too_deep(self) -> InvalidError:
        return at_line(self.line, f"the JSON is nested deeper than the limit of {MAX_JSON_DEPTH}")

    def _syntax_error(self, cause: str) -> InvalidError:
        if not _CONTENT.search(self._buffer, self._at):
            return at_line(self.line, "the JSON is cut short")
        return at_line(self.line, f"this is not valid JSON: {cause[0].lower()}{cause[1:]}")
