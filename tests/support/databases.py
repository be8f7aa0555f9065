"""Real database servers, on loopback, for the length of a `with` block."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.programs import free_port, require, running, wait_until


class PostgreSQL:
    def __init__(self, folder, as_user):
        self.port = free_port()
        self._folder, self._as_user = folder, as_user
        self._running = contextlib.ExitStack()
        self._numbers = itertools.count()
        self.process = None

    def url(self, database="postgres"):
        return f"postgresql://hdns@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """The URL of an empty database."""
        name = f"test{next(self._numbers)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def start(self):
        command = [require("postgres"), "-D", self._folder / "data", "-p", self.port, "-k", self._folder]
        command += ["-h", "127.0.0.1", "-F"]
        log = self._folder / "log"
        self.process = self._running.enter_context(running(command, log, cwd=self._folder, **self._as_user))
        self._running.callback(self.process.send_signal, signal.SIGINT)  # SIGTERM would wait for clients
        wait_until(self._accepts, what="PostgreSQL")

    def stop(self):
        self._running.close()

    def _accepts(self):
        with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self.url()):
            return True
        return False


@contextlib.contextmanager
def postgresql():
    initdb = require("initdb")
    as_user = {"user": "nobody"} if os.geteuid() == 0 else {}  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if as_user:
            shutil.chown(folder, "nobody")
        command = [initdb, "-D", folder / "data", "-U", "hdns", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(command, check=True, capture_output=True, cwd=folder, **as_user)
        server = PostgreSQL(folder, as_user)
        try:
            server.start()
            yield server
        finally:
            server.stop()
