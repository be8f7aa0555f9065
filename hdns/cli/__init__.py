"""The `hdns` command. Each subcommand is a module here with a click command called `command`."""

import importlib
import io
import os
import signal
import sys

import click

from hdns.errors import HdnsError, InvalidError, NotFoundError
from hdns.text import printable, without_passwords

# Loaded on demand, so that `hdns name` does not pay for the database code.
_MODULES = {
    "serve": "serve",
    "check": "check",
    "import": "import_",
    "export": "export",
    "set": "set_",
    "delete": "delete",
    "sync": "sync",
    "name": "name",
    "handle": "handle",
    "resolve": "resolve",
    "web": "web",
    "tsig-key": "tsig_key",
    "secondary-config": "secondary_config",
    "serial": "serial",
    "ds": "ds",
    "rollover": "rollover",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = importlib.import_module(f"hdns.cli.{_MODULES[cmd_name]}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] == "serve" and hasattr(signal, "SIGHUP"):
            # Before its slow imports, or an early request to reload would end the server.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        _make_writes_whole()
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except HdnsError as error:
            report(str(error))
            ctx.exit(exit_status(error))
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)
        except OSError as error:  # files and sockets have their own errors, so mostly standard output
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
            if isinstance(error, BrokenPipeError):  # the reader has seen enough
                ctx.exit(128 + signal.SIGPIPE)
            report(f"{error.filename or 'the output is incomplete'}: {error.strerror or error}")
            ctx.exit(3)


@click.group("hdns", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="hdns")
def main() -> None:
    """Handles, DOIs and ePIC PIDs over DNS.

    Exit status: 0 done, 1 not found, 2 bad usage or input, 3 a server or source failed.
    """


def _make_writes_whole() -> None:
    """Under PYTHONUNBUFFERED, what a signal or a full disk cuts off a write would be lost in silence."""
    out = sys.stdout
    if isinstance(getattr(out, "buffer", None), io.FileIO):
        buffered = io.BufferedWriter(io.FileIO(out.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(buffered, out.encoding, out.errors, line_buffering=True)


def report(message: str) -> None:
    """One line on standard error."""
    click.echo(f"hdns: {printable(without_passwords(message))}", err=True)


def exit_status(error: HdnsError) -> int:
    return 1 if isinstance(error, NotFoundError) else 2 if isinstance(error, InvalidError) else 3
