from pathlib import Path

import click

from hdns.keys.dnssec import load_all


@click.command("ds")
@click.argument("key_dir", type=Path)
def command(key_dir: Path) -> None:
    """Print the DS record for the parent zone, for each zone with keys in KEY_DIR."""
    for keys in load_all(key_dir):
        click.echo(keys.ds_line())
