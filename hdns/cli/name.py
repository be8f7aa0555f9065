import sys

import click

from hdns.cli.lines import convert_each
from hdns.cli.options import zone_option
from hdns.handles import Handle
from hdns.mapping.names import handle_to_name, parse_zone


@click.command("name")
@click.argument("handles", nargs=-1, required=True, metavar="HANDLE...|-")
@zone_option
@click.option("--exact", is_flag=True, help="Give the exact form, which carries the suffix's letter case.")
def command(handles: tuple[str, ...], zone: str, exact: bool) -> None:
    """Print the DNS name of each handle."""
    origin = parse_zone(zone)
    sys.exit(convert_each(handles, lambda text: handle_to_name(Handle.parse(text), origin, exact=exact)))
