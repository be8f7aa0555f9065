from pathlib import Path

import click

from hdns.errors import InvalidError
from hdns.keys.private_files import write_private
from hdns.keys.tsig import key_text, make_key


@click.command("tsig-key")
@click.argument("file", type=Path)
@click.option(
    "--name", default="hdns-transfer", show_default=True, help="The key's name, which both sides use."
)
def command(file: Path, name: str) -> None:
    """Make a key for zone transfers, in a FILE that only its owner can read."""
    if not write_private(file, key_text(make_key(name)), replace=False):
        raise InvalidError(f"{file} exists, and secondaries may depend on it: remove it first to replace it")
    click.echo(f"Wrote the key {name} to {file}. Use it with --tsig-key.")
