import sys

import click

from hdns.cli.lines import convert_each
from hdns.cli.options import zone_option
from hdns.mapping.names import name_to_handle, parse_name, parse_zone


@click.command("handle")
@click.argument("names", nargs=-1, required=True, metavar="NAME...|-")
@zone_option
def command(names: tuple[str, ...], zone: str) -> None:
    """Print the handle that each DNS name stands for."""
    origin = parse_zone(zone)
    sys.exit(convert_each(names, lambda text: name_to_handle(parse_name(text), origin)))
