"""The way into the store."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping

import sqlalchemy as sa

from hdns.errors import NotFoundError
from hdns.formats.changes import data_from_text, paste_warning, with_values
from hdns.formats.fields import number, text
from hdns.formats.stream import check_encoding
from hdns.handles import Handle, Record, fold
from hdns.mapping.names import prefix_key
from hdns.store import schema, serials
from hdns.store.database import WRITE_LOCK_SECONDS, Database
from hdns.store.importer import File, Importer
from hdns.store.snapshot import Snapshot
from hdns.store.staging import Counts
from hdns.store.transaction import Transaction, as_handle
from hdns.text import excerpt

Data = str | bytes


class Store:
    """A store at a SQLite path or a PostgreSQL URL. The first change creates it.

    It holds no connection between calls, so threads can share it and it needs no closing.
    `snapshot`, `open`, `settle_serial` and `database` are for hdns itself.
    """

    def __init__(self, db: str | os.PathLike[str] = "hdns.db") -> None:
        self.database = Database(db)
        self._mark = serials.HighWaterMark(self.database.path)

    def get(self, handle: Handle | str) -> Record | None:
        """The whole record, with the values that are not public."""
        wanted = as_handle(handle)
        with self.snapshot() as snapshot:
            return snapshot.get(wanted)

    def records(self, prefix: str | None = None) -> Iterator[Record]:
        """All records or those of exactly one prefix, in DNS order, as they are at one moment."""
        below = b"" if prefix is None else prefix_key(prefix)
        with self.snapshot() as snapshot:
            for _, record in snapshot.records(below):
                if prefix is None or fold(record.handle.prefix) == fold(prefix):
                    yield record

    def put(self, *records: Record) -> Counts:
        """Add records, or replace those with the same handles."""
        with self.transaction() as transaction:
            for record in records:
                transaction.put(record)
        return transaction.counts

    def set(
        self,
        handle: Handle | str,
        values: Mapping[str, Data] | Iterable[tuple[str, Data]],
        *,
        ttl: int | None = None,
    ) -> Counts:
        """Give a handle, old or new, these values in place of those it has of the same types."""
        wanted = as_handle(handle)
        pairs = [
            (text(name, "a type"), data if isinstance(data, bytes) else data_from_text(name, data))
            for name, data in (values.items() if isinstance(values, Mapping) else values)
        ]
        with self.transaction() as transaction:
            if warning := paste_warning(wanted):
                transaction._warn(warning)
            record = transaction.get(wanted) or Record(wanted, ())
            transaction.put(with_values(record, pairs, None if ttl is None else number(ttl, "ttl")))
        return transaction.counts

    def delete(self, *handles: Handle | str, types: str | Iterable[str] | None = None) -> Counts:
        """Delete handles, or only their values of some types. If one is not there, nothing changes."""
        wanted = dict.fromkeys(map(as_handle, handles))
        doomed = None if types is None else frozenset(map(fold, _one_or_many(types)))
        self.open()
        with self.transaction() as transaction:
            for handle in wanted:
                if not (record := transaction.get(handle)):
                    raise NotFoundError(f"{excerpt(str(handle))} is not in the store: nothing was deleted")
                if doomed is None:
                    transaction.delete(handle)
                else:
                    kept = tuple(value for value in record.values if fold(value.type) not in doomed)
                    transaction.put(Record(record.handle, kept))
        return transaction.counts

    def import_files(
        self,
        *files: File,
        handle: Handle | str | None = None,
        handle_column: str | None = None,
        encoding: str | None = None,
        replace_prefix: str | Iterable[str] = (),
        dry_run: bool = False,
        on_read: Callable[[int], None] = lambda size: None,
    ) -> Counts:
        """What `hdns import` does. `on_read` is told the size of each piece of a file as it is read."""
        prefixes = _one_or_many(replace_prefix)
        for prefix in prefixes:
            prefix_key(prefix)  # a mistake should not show only after a long import
        named = None if handle is None else as_handle(handle)
        encoding = encoding and check_encoding(encoding)
        with self.transaction(dry_run=dry_run) as transaction:
            importer = Importer(transaction, named, handle_column, encoding, on_read)
            for file in files:
                importer.read(file)
            importer.replace(prefixes)
        importer.report()
        return transaction.counts

    @contextlib.contextmanager
    def transaction(self, *, dry_run: bool = False) -> Iterator[Transaction]:
        """Changes that are committed when the block ends, unless it raises or is a dry run."""
        with self._writing(create=True) as connection:
            transaction = Transaction(connection)
            yield transaction
            differs = transaction._compare()
            if dry_run:
                return
            if differs or not serials.current(connection):
                transaction._apply(serials.following(connection, self._mark.read()))
            self._commit(connection)

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[Snapshot]:
        self.open()
        with self.database.reading() as connection:
            yield Snapshot(connection)

    def open(self) -> None:
        """Check that the store is there, and bring an older format up to date."""
        with self.database.reading() as connection:
            found = schema.read_format(connection, self.database.name)
            if found is None:
                raise self.database.absent()
            self.database.use_log(connection)
        if found < schema.FORMAT:
            with self._writing(create=False) as connection:
                self._commit(connection)

    def settle_serial(
        self, fingerprints: Mapping[str, str], at_least: int = 0, wait: float = WRITE_LOCK_SECONDS
    ) -> int:
        """Raise the serial if a zone's fingerprint is new, or if a higher serial was ever given out."""
        at_least = max(at_least, self._mark.read())

        def new_fingerprints(snapshot: Snapshot) -> dict[str, str]:
            known = {apex: fingerprint for apex, (fingerprint, _) in snapshot.zone_settings().items()}
            return {
                apex: fingerprint
                for apex, fingerprint in fingerprints.items()
                if known.get(apex) != fingerprint
            }

        with self.snapshot() as snapshot:  # mostly there is nothing to do, and no lock to wait for
            if snapshot.serial >= at_least and not new_fingerprints(snapshot):
                return snapshot.serial
        with self._writing(create=False, wait=wait) as connection:
            serial = serials.following(connection, at_least)
            for apex, fingerprint in new_fingerprints(Snapshot(connection)).items():
                connection.execute(schema.zones.delete().where(schema.zones.c.apex == apex))
                connection.execute(
                    schema.zones.insert().values(apex=apex, fingerprint=fingerprint, since=serial)
                )
            serials.advance(connection, serial, journal_bytes=0)
            self._commit(connection)
        return serial

    @contextlib.contextmanager
    def _writing(self, *, create: bool, wait: float = WRITE_LOCK_SECONDS) -> Iterator[sa.Connection]:
        with self.database.writing(create=create, wait=wait) as connection:
            schema.create_or_upgrade(connection, self.database.name)
            yield connection

    def _commit(self, connection: sa.Connection) -> None:
        serial = serials.current(connection)
        self.database.commit(connection)
        if serial > self._mark.read():
            self._mark.write(serial)


def _one_or_many(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
