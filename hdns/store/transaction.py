"""Changing the store: changes gather in a temporary table, and only the differences are written."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import sqlalchemy as sa

from hdns.handles import Handle, Record
from hdns.mapping.names import handle_key, prefix_key
from hdns.store import serials
from hdns.store.rows import Row, to_record, to_row
from hdns.store.schema import journal, records
from hdns.store.snapshot import in_subtree

log = logging.getLogger(__name__)

FLUSH_BYTES = 4 * 1024 * 1024

# A NULL in `packed` marks a deletion.
_staged = sa.Table(
    "hdns_staged",
    sa.MetaData(),
    *(sa.Column(column.name, column.type, primary_key=column.primary_key) for column in records.columns),
    prefixes=["TEMPORARY"],
)


@dataclass(frozen=True)
class Counts:
    added: int = 0
    changed: int = 0
    unchanged: int = 0
    removed: int = 0


class Transaction:
    """Changes that take effect together or not at all. `Store.transaction` makes one."""

    def __init__(self, connection: sa.Connection) -> None:
        self._connection = connection
        self._pending: dict[bytes, Row | tuple[bytes, None, None, None, bool]] = {}
        self._pending_bytes = 0
        self.counts = Counts()  # filled in when the transaction ends
        _staged.create(connection)

    def get(self, handle: Handle) -> Record | None:
        """The record as this transaction has left it so far."""
        key = handle_key(handle)
        found = self._pending[key][2:4] if key in self._pending else None
        for table in (_staged, records):
            query = sa.select(table.c.handle, table.c.packed).where(table.c.key == key)
            found = found or self._connection.execute(query).tuples().first()
        return to_record(found[0], found[1]) if found and found[0] and found[1] else None

    def put(self, record: Record) -> None:
        """Add a record, or replace the one with the same handle. HS_SECKEY values are left out."""
        row, omitted = to_row(record)
        for index in omitted:
            log.warning("%s: value %d is too large for DNS: stored, but not served", record.handle, index)
        self._pending[row[0]] = row
        self._grow(len(row[3]))

    def delete(self, handle: Handle) -> None:
        key = handle_key(handle)
        self._pending[key] = (key, None, None, None, False)
        self._grow(len(key))

    def delete_untouched(self, prefix: str) -> int:
        """Delete the handles of exactly this prefix that were neither put nor deleted. Returns how many."""
        self._flush()
        after = b""
        count = 0
        untouched = (
            sa.select(records.c.key, records.c.handle)
            .where(in_subtree(records.c.key, prefix_key(prefix)))
            .where(~sa.exists().where(_staged.c.key == records.c.key))
            .order_by(records.c.key)
            .limit(10_000)
        )
        lead = prefix.encode().lower() + b"/"
        while rows := self._connection.execute(untouched.where(records.c.key > after)).all():
            after = rows[-1].key
            for row in rows:
                if row.handle.lower().startswith(lead):
                    self.delete(Handle(row.handle.decode()))
                    count += 1
        return count

    def _grow(self, size: int) -> None:
        self._pending_bytes += size + serials.JOURNAL_ROW_BYTES
        if self._pending_bytes > FLUSH_BYTES:
            self._flush()

    def _flush(self) -> None:
        if self._pending:
            marks = ", ".join(["?" if self._connection.dialect.paramstyle == "qmark" else "%s"] * 5)
            self._connection.exec_driver_sql(
                _upsert(_staged, f"VALUES ({marks})"), list(self._pending.values())
            )
        self._pending.clear()
        self._pending_bytes = 0

    def _compare(self) -> int:
        """Count, and keep only the differences. Returns the size that they take in the journal."""
        self._flush()
        run = self._connection.execute
        stored = sa.exists().where(records.c.key == _staged.c.key)
        run(_staged.delete().where(_staged.c.packed.is_(None), ~stored))
        same = stored.where(records.c.packed == _staged.c.packed, records.c.handle == _staged.c.handle)
        unchanged = run(_staged.delete().where(same)).rowcount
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
        self.counts = Counts(total - existing, existing - removed, unchanged, removed)
        return int(contents or 0) + int(total) * serials.JOURNAL_ROW_BYTES

    def _apply(self, serial: int, journal_bytes: int) -> None:
        run = self._connection.execute
        if journal_bytes <= serials.MAX_JOURNAL_BYTES:  # a larger change would be dropped at once
            before = sa.select(
                sa.literal(serial, sa.BigInteger), _staged.c.key, records.c.handle, records.c.packed
            )
            joined = _staged.outerjoin(records, records.c.key == _staged.c.key)
            run(journal.insert().from_select(list(journal.columns), before.select_from(joined)))
        if self.counts.removed:
            run(
                records.delete().where(
                    records.c.key.in_(sa.select(_staged.c.key).where(_staged.c.packed.is_(None)))
                )
            )
        run(sa.text(_upsert(records, f"SELECT * FROM {_staged.name} WHERE packed IS NOT NULL ORDER BY key")))
        serials.advance(self._connection, serial, journal_bytes)


def _upsert(table: sa.Table, rows: str) -> str:
    """Plain SQL, the same in both databases, which spares a bulk load SQLAlchemy's work for each row."""
    names: Iterable[str] = (column.name for column in table.columns if not column.primary_key)
    updates = ", ".join(f"{name} = excluded.{name}" for name in names)
    return f"INSERT INTO {table.name} {rows} ON CONFLICT (key) DO UPDATE SET {updates}"
