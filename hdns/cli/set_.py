"""hdns set"""

import click

from hdns.cli.changing import show_counts, showing_warnings
from hdns.cli.options import db_option
from hdns.errors import InvalidError
from hdns.store import Store


@click.command("set")
@click.argument("handle")
@click.argument("values", metavar="TYPE=DATA...", nargs=-1, required=True)
@db_option
@click.option(
    "--ttl", type=int, metavar="SECONDS", help="The TTL of these values.  [default: as before, or 86400]"
)
def command(handle: str, values: tuple[str, ...], db: str, ttl: int | None) -> None:
    """Make a handle, or change some of its values.

    The values replace those of the same types, and the other types stay:

    hdns set 21.T11996/a URL=https://example.org/a
    """
    pairs = []
    for position, value in enumerate(values, 1):
        name, equals, data = value.partition("=")
        name = name.strip()  # as in the header of a table
        if not name or not equals or "://" in name:  # the last: a bare URL with a query
            raise InvalidError(f"value {position} is not TYPE=DATA, such as URL=https://example.org/")
        pairs.append((name, data))
    with showing_warnings():
        show_counts(Store(db).set(handle, pairs, ttl=ttl))
