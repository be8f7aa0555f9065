"""A real MariaDB server, on loopback, for the length of a `with` block."""

import contextlib
import itertools
import os
import subprocess
import tempfile
from pathlib import Path

import pymysql
from pymysql.constants import CLIENT

from tests.support.programs import free_port, require, running, wait_until


class MariaDB:
    def __init__(self, folder):
        self.port = free_port()
        self._folder = folder
        self._running = contextlib.ExitStack()
        self._numbers = itertools.count()
        self._options = ["--no-defaults", f"--datadir={folder / 'data'}", f"--tmpdir={folder}"]
        self._options += ["--innodb-log-file-size=4M", "--innodb-buffer-pool-size=32M"]
        self._options += ["--innodb-flush-method=nosync"] + (["--user=root"] if os.geteuid() == 0 else [])

    def install(self):
        command = [require("mariadb-install-db"), *self._options, "--skip-test-db", "--skip-name-resolve"]
        subprocess.run(
            [*command, "--auth-root-authentication-method=normal"], check=True, capture_output=True
        )

    def connect(self, database=None):
        return pymysql.connect(
            host="127.0.0.1",
            port=self.port,
            user="root",
            database=database,
            autocommit=True,
            client_flag=CLIENT.MULTI_STATEMENTS,
        )

    def execute(self, script, database=None):
        with self.connect(database) as connection, connection.cursor() as cursor:
            cursor.execute(script)
            while cursor.nextset():
                pass

    def new_database(self, script):
        """The URL of a database in which `script` has been run."""
        name = f"test{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name}; USE {name};\n{script}")
        return f"mariadb://root@127.0.0.1:{self.port}/{name}"

    def start(self):
        command = [require("mariadbd"), *self._options, f"--port={self.port}", "--bind-address=127.0.0.1"]
        command += [f"--socket={self._folder / 'socket'}", "--skip-name-resolve"]
        self._running.enter_context(running(command, self._folder / "log"))
        wait_until(self._accepts, seconds=60, what="MariaDB")

    def stop(self):
        self._running.close()

    def _accepts(self):
        with contextlib.suppress(pymysql.OperationalError), self.connect():
            return True
        return False


@contextlib.contextmanager
def mariadb():
    with tempfile.TemporaryDirectory() as name:
        server = MariaDB(Path(name))
        server.install()
        try:
            server.start()
            yield server
        finally:
            server.stop()
