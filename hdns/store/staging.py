"""Where a transaction's rows wait, and how they then reach the records and the journal."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from hdns.store import serials
from hdns.store.rows import Row
from hdns.store.schema import journal, records

COPY_ROWS = 100  # fewer rows are not worth COPY's extra round trips

Deletion = tuple[bytes, None, None, None, bool]


def _temporary(name: str, *, keyed: bool) -> sa.Table:
    columns = (
        sa.Column(one.name, one.type, primary_key=keyed and one.primary_key) for one in records.columns
    )
    return sa.Table(name, sa.MetaData(), *columns, prefixes=["TEMPORARY"])


_staged = _temporary("hdns_staged", keyed=True)  # a NULL in `packed` marks a deletion
_copied = _temporary("hdns_copied", keyed=False)  # COPY cannot replace a row, so it fills this first


@dataclass(frozen=True)
class Counts:
    """How many handles a change added, changed, left as they were and removed."""

    added: int = 0
    changed: int = 0
    unchanged: int = 0
    removed: int = 0


class Staging:
    """Rows gather in a temporary table, and only those that differ from the records are written."""

    table = _staged

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        self._is_sqlite = connection.dialect.name == "sqlite"
        # Statements that run for each row go to the driver, which spares SQLAlchemy's work for each.
        self._cursor: Any = connection.connection.cursor()
        self._mark = "?" if self._is_sqlite else "%s"
        if self.table is _staged:
            _staged.create(connection)
        if not self._is_sqlite:
            _copied.create(connection)
        elif self.table is _staged:
            # Now it is the temporary index that is searched for every row, so it gets the cache.
            size = connection.exec_driver_sql("PRAGMA main.cache_size").scalar_one()
            connection.exec_driver_sql(f"PRAGMA temp.cache_size = {size}")
            connection.exec_driver_sql(f"PRAGMA main.cache_size = {size // 10}")

    def find(self, key: bytes) -> Sequence[bytes | None] | None:
        """The handle and the packed values, as the rows written so far leave them."""
        for table in dict.fromkeys([self.table, records]):
            self._cursor.execute(f"SELECT handle, packed FROM {table.name} WHERE key = {self._mark}", (key,))
            if found := self._cursor.fetchall():
                return tuple(found[0])
        return None

    def write(self, rows: Sequence[Row | Deletion]) -> None:
        """No two of `rows` have the same key."""
        if self._is_sqlite or len(rows) < COPY_ROWS:
            statement = _upsert(self.table, f"VALUES ({', '.join([self._mark] * 5)})")
            self._cursor.executemany(statement, _quick_to_bind(rows) if self._is_sqlite else rows)
            return
        with self._cursor.copy(f"COPY {_copied.name} FROM STDIN (FORMAT BINARY)") as copy:
            copy.set_types(["bytea"] * 4 + ["bool"])
            for row in rows:
                copy.write_row(row)
        self._cursor.execute(_upsert(self.table, f"SELECT * FROM {_copied.name} ORDER BY key"))
        self._cursor.execute(f"TRUNCATE {_copied.name}")

    def analyze(self) -> None:
        """PostgreSQL plans blindly for a temporary table unless it is told to look."""
        if not self._is_sqlite:
            self._connection.exec_driver_sql(f"ANALYZE {self.table.name} (key)")

    def compare(self) -> tuple[Counts, int]:
        """Count, and keep only the differences. Also gives the size that they take in the journal."""
        self.analyze()
        run = self._connection.execute
        stored = sa.exists().where(records.c.key == _staged.c.key)
        same = stored.where(records.c.packed == _staged.c.packed, records.c.handle == _staged.c.handle)
        unchanged = run(_staged.delete().where(same)).rowcount
        run(_staged.delete().where(_staged.c.packed.is_(None), ~stored))
        size = sa.func.length(_staged.c.key) + sa.func.coalesce(sa.func.length(records.c.packed), 0)
        total, kept, existing, contents = run(
            sa.select(
                sa.func.count(),
                sa.func.count(_staged.c.packed),
                sa.func.count(records.c.key),
                sa.func.sum(size),
            ).select_from(_staged.outerjoin(records, records.c.key == _staged.c.key))
        ).one()
        removed = total - kept
        counts = Counts(total - existing, existing - removed, unchanged, removed)
        return counts, int(contents or 0) + total * serials.JOURNAL_ROW_BYTES

    def write_journal(self, serial: int) -> None:
        before = sa.select(
            sa.literal(serial, sa.BigInteger), _staged.c.key, records.c.handle, records.c.packed
        )
        joined = _staged.outerjoin(records, records.c.key == _staged.c.key)
        self._connection.execute(
            journal.insert().from_select(list(journal.columns), before.select_from(joined))
        )

    def apply(self, counts: Counts) -> None:
        if counts.removed:
            deleted = sa.select(_staged.c.key).where(_staged.c.packed.is_(None))
            self._connection.execute(records.delete().where(records.c.key.in_(deleted)))
        kept = f"SELECT * FROM {_staged.name} WHERE packed IS NOT NULL ORDER BY key"
        self._connection.exec_driver_sql(_upsert(records, kept))


class FirstFill(Staging):
    """An empty store has nothing to compare with, so rows go straight to where they stay."""

    table = records

    def write(self, rows: Sequence[Row | Deletion]) -> None:
        super().write(kept := [row for row in rows if row[3] is not None])
        if len(kept) < len(rows):
            deleted = [row[:1] for row in rows if row[3] is None]
            self._cursor.executemany(f"DELETE FROM {records.name} WHERE key = {self._mark}", deleted)

    def compare(self) -> tuple[Counts, int]:
        self.analyze()
        totals = sa.select(sa.func.count(), sa.func.sum(sa.func.length(records.c.key)))
        added, contents = self._connection.execute(totals).one()
        return Counts(added), int(contents or 0) + added * serials.JOURNAL_ROW_BYTES

    def write_journal(self, serial: int) -> None:
        keys = sa.select(sa.literal(serial, sa.BigInteger), records.c.key)
        self._connection.execute(journal.insert().from_select([journal.c.serial, journal.c.key], keys))

    def apply(self, counts: Counts) -> None:
        pass


def begin_staging(connection: sa.Connection) -> Staging:
    is_empty = connection.execute(sa.select(records.c.key).limit(1)).first() is None
    return FirstFill(connection) if is_empty else Staging(connection)


def _quick_to_bind(rows: Iterable[Row | Deletion]) -> Iterator[tuple[object, ...]]:
    """sqlite3 looks for an adapter for each bytes and bool, which takes longer than this copy."""
    for key, published, handle, packed, has_template in rows:
        yield (
            bytearray(key),
            published and bytearray(published),
            handle and bytearray(handle),
            packed and bytearray(packed),
            int(has_template),
        )


def _upsert(table: sa.Table, rows: str) -> str:
    names: Iterable[str] = (column.name for column in table.columns if not column.primary_key)
    updates = ", ".join(f"{name} = excluded.{name}" for name in names)
    return f"INSERT INTO {table.name} {rows} ON CONFLICT (key) DO UPDATE SET {updates}"
