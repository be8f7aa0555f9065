import click

from hdns.authority.transfer import catch_up
from hdns.cli.options import db_option
from hdns.store.storage import Storage


@click.command("serial")
@db_option
@click.option(
    "--above",
    type=click.IntRange(0, 2**32 - 1),
    metavar="SERIAL",
    help="First raise it above a secondary's, as after a restore.",
)
def command(db: str, above: int | None) -> None:
    """Print the store's serial, which its zones serve."""
    store = Storage(db)
    with store.snapshot() as snapshot:
        serial = snapshot.serial
    if above is not None:
        serial = store.settle_serial({}, catch_up(serial, above) + 1)
    click.echo(serial % 2**32)
