"""hdns export"""

import os
import sys
from collections.abc import Iterable

import click
import msgspec

from hdns.cli.options import db_option
from hdns.errors import UnreachableError
from hdns.formats.handle_json import record_to_json
from hdns.store import Store


@click.command("export")
@db_option
@click.option("--prefix", metavar="PREFIX", help="Only the handles of this prefix.")
def command(db: str, prefix: str | None) -> None:
    """Write the store as JSON Lines, one Handle REST record a line.

    Values that are not public are included, so that `hdns import` can restore everything.
    """
    _write(msgspec.json.encode(record_to_json(record)) + b"\n" for record in Store(db).records(prefix))


def _write(pieces: Iterable[bytes]) -> None:
    try:
        sys.stdout.buffer.writelines(pieces)
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise  # the reader has seen enough
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        raise UnreachableError(f"the export is incomplete: {error.strerror}") from None
