"""Options that several commands share."""

import click

from hdns.mapping.names import DEFAULT_ZONE

db_option = click.option(
    "--db",
    default="hdns.db",
    show_default=True,
    metavar="DB",
    help="The store: a SQLite file or a postgresql:// URL.",
)
zone_option = click.option(
    "--zone",
    default=DEFAULT_ZONE,
    show_default=True,
    envvar="HDNS_ZONE",
    show_envvar=True,
    metavar="NAME",
    help="The handle zone.",
)
