"""hdns behind a real Unbound, as a client meets it."""

import contextlib
import os
import subprocess

from tests.support.programs import require
from tests.support.server import serve
from tests.support.unbound import unbound


@contextlib.contextmanager
def resolver_for(folder, records, config="", **options):
    """The ADDR:PORT of an Unbound that gets these records from hdns."""
    with (
        serve(folder, records, config) as server,
        unbound(folder, {"handle.pid.": server.port}, **options) as port,
    ):
        yield f"127.0.0.1:{port}"


def chromium(folder, url, *options):
    """The page's HTML once headless Chromium has loaded it and run its scripts."""
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={folder / 'profile'}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    command = [require("chromium"), *flags, *options, "--dump-dom", url]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
