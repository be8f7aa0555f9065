"""A store that cannot be read gives SERVFAIL and one log line, and the server recovers by itself."""

import contextlib
import os
import signal
import sqlite3
import time

import psycopg
import pytest

from hdns.store import Store
from tests.support.databases import postgresql
from tests.support.local import extended_error, outcome, record
from tests.support.programs import let_a_second_pass, wait_until
from tests.support.server import serve, texts

NAME, ABSENT = "a.1.handle.pid.", "absent.1.handle.pid."


def assert_fails_then_recovers(server, mend):
    wait_until(lambda: "error: " in server.log and outcome(server.ask(NAME)) == "SERVFAIL")
    for _ in range(12):
        assert [(outcome(reply), extended_error(reply)) for reply in map(server.ask, (NAME, ABSENT))] == [
            ("SERVFAIL", 14)
        ] * 2
        time.sleep(0.1)
    assert server.log.count("error: ") == 1, server.log
    mend()
    wait_until(lambda: outcome(server.ask(NAME)) == "answer")
    wait_until(lambda: outcome(server.ask(ABSENT)) == "NXDOMAIN")  # another worker may get it
    assert "answers again" in server.log


@pytest.mark.parametrize("workers", [1, 3])
def test_a_store_that_is_not_there_yet(tmp_path, workers):
    with serve(tmp_path, None, f"workers = {workers}") as server:
        assert "hdns import" in server.log
        assert not server.db.exists()
        assert_fails_then_recovers(server, lambda: Store(server.db).put(record("1/a")))


def test_a_locked_store(tmp_path):
    Store(tmp_path / "hdns.db").put(record("1/a"))
    with contextlib.closing(sqlite3.connect(tmp_path / "hdns.db", isolation_level=None)) as holder:
        holder.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        with serve(tmp_path, None) as server:
            assert_fails_then_recovers(server, holder.close)
            assert "locked" in server.log


@pytest.mark.parametrize("damage", ["removed", "overwritten", "truncated"])
def test_a_store_that_is_damaged_while_it_is_served(tmp_path, damage):
    with serve(tmp_path, [record("1/a")]) as server:
        assert outcome(server.ask(NAME)) == "answer"
        if damage == "removed":
            server.db.unlink()
        else:
            server.db.write_bytes(b"rubbish " * 10_000 if damage == "overwritten" else b"")

        def rebuild():
            for path in tmp_path.glob("hdns.db*"):
                path.unlink()
            Store(server.db).put(record("1/a"))

        assert_fails_then_recovers(server, rebuild)


def test_postgresql_down_and_frozen(tmp_path):
    with postgresql() as database:
        url = database.new_database().replace("hdns@", "hdns:hunter2@")
        Store(url).put(record("1/a"))
        with serve(tmp_path, None, f"db = '{url}'") as server:
            assert outcome(server.ask(NAME)) == "answer"
            database.stop()
            assert_fails_then_recovers(server, database.start)
            assert "hunter2" not in server.log

        with serve(tmp_path, None, f"db = '{url}'") as server, psycopg.connect(url) as connection:
            assert outcome(server.ask(NAME)) == "answer"
            others = "SELECT pid FROM pg_stat_activity WHERE query LIKE '%hdns_%' AND pid <> pg_backend_pid()"
            frozen = [database.process.pid, *(pid for (pid,) in connection.execute(others))]

            def send(number):
                for pid in frozen:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(pid, number)

            try:
                send(signal.SIGSTOP)
                assert_fails_then_recovers(server, lambda: send(signal.SIGCONT))
            finally:
                send(signal.SIGCONT)


def test_two_hosts_on_one_postgresql_see_a_change_within_a_second(tmp_path):
    with postgresql() as database:
        store = Store(url := database.new_database())
        store.put(record("1/a", A="1"), record("1/withheld", EMAIL="e"))
        with (
            serve(tmp_path / "one", None, f"db = '{url}'\nallow_transfer = '127.0.0.1'") as one,
            serve(tmp_path / "two", None, f"db = '{url}'\nwithhold = 'email'", host="127.0.0.2") as two,
        ):
            assert texts(one.ask(NAME)) == texts(two.ask(NAME)) == [b"A=1"]
            assert [outcome(host.ask("withheld.1.handle.pid.")) for host in (one, two)] == [
                "answer",
                "NXDOMAIN",
            ]
            store.put(record("1/a", A="2"))
            let_a_second_pass()
            assert texts(one.ask(NAME)) == texts(two.ask(NAME)) == [b"A=2"]
            assert one.serial() == two.serial()
            assert b"A=2" in texts(one.ask("handle.pid.", "AXFR", tcp=True))


def test_the_server_answers_throughout_an_import_with_the_old_records_or_the_new(tmp_path):
    with serve(tmp_path, [record(f"1/{number}", V="old") for number in range(2000)]) as server:
        with Store(server.db).transaction() as transaction:
            for number in range(2000):
                transaction.put(record(f"1/{number}", V="new", PADDING="x" * 5000))
                if number % 20 == 0:
                    assert texts(server.ask(f"{number}.1.handle.pid.")) == [b"V=old"]
        seen = []
        wait_until(
            lambda: (
                seen.append(texts(server.ask(f"{len(seen)}.1.handle.pid."))[-1]) or seen.count(b"V=new") > 20
            )
        )
        assert seen == [b"V=old"] * (len(seen) - 21) + [b"V=new"] * 21


def test_another_file_moved_into_the_stores_place_is_served_unharmed(tmp_path):
    Store(tmp_path / "new.db").put(*(record(f"1/{number}", V="new") for number in range(500)))
    with serve(tmp_path, [record("1/a")], "workers = 2") as server:
        Store(server.db).put(*(record(f"1/{number}", V="old " * 50) for number in range(500)))
        assert (tmp_path / "hdns.db-wal").stat().st_size
        (tmp_path / "new.db").replace(server.db)
        wait_until(
            lambda: all(texts(server.ask(f"{n}.1.handle.pid.")) == [b"V=new"] for n in range(0, 500, 20))
        )
    assert len(list(Store(server.db).records())) == 500
