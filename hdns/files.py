"""Reading the small text files that configure hdns."""

import codecs
from pathlib import Path

from hdns.errors import InvalidError

MAX_FILE_BYTES = 16 * 1024 * 1024


def read_text(path: str | Path) -> str:
    """The text of a file however an editor saved it: with a byte-order mark, as UTF-16, with CRLF."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InvalidError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InvalidError(f"{path}: larger than the limit of {MAX_FILE_BYTES} bytes")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidError(f"{path}:{line}: not valid text: save the file as UTF-8") from None
    if "\0" in text:
        raise InvalidError(f"{path}: not valid text: save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
