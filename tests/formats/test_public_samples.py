import pytest

from hdns.errors import InvalidError
from hdns.handles import Handle
from hdns.store import Counts, Store
from tests.support.paths import public_samples

REFUSED = {
    "error_": "saved error reply",
    "listing_": "listing of handles",
    "put_reply_": "holds no values",
    "identifiers.txt": "list of handles with no values",
    "SOURCES.tsv": "column called handle",
}


def test_every_sample_imports_or_is_refused_as_what_it_is(tmp_path):
    files = [path for path in sorted(public_samples().rglob("*")) if path.is_file()]
    assert files
    for number, path in enumerate(files):
        store = Store(tmp_path / f"{number}.db")
        if cause := next((cause for start, cause in REFUSED.items() if path.name.startswith(start)), None):
            with pytest.raises(InvalidError, match=cause):
                store.import_files(path, handle="1/x")
        else:
            assert store.import_files(path, handle="1/x") == Counts(added=1), path
            assert next(store.records()).public().values, path


def test_every_identifier_imports_from_a_table(tmp_path):
    identifiers = (public_samples() / "identifiers.txt").read_text().removesuffix("\n").split("\n")
    (tmp_path / "all.tsv").write_text(
        "DOI\tURL\n" + "".join(f"{one}\thttps://example.org/\n" for one in identifiers)
    )
    store = Store(tmp_path / "hdns.db")
    store.import_files(tmp_path / "all.tsv")
    assert {record.handle for record in store.records()} == set(map(Handle, identifiers))
