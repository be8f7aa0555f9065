import pytest

from hdns.errors import InvalidError
from hdns.handles import Handle, Record, Reference, Value
from hdns.handles.admin import Admin
from tests.support.stores import read

EXPECTED = [
    Record(Handle("10.1/a"), (Value(1, "URL", b"https://a.example/"), Value(2, "Title", b"x, y; z"))),
    Record(Handle("10.1/b"), (Value(1, "URL", b"https://b.example/"),)),
]
ROWS = '10.1/a,https://a.example/,"x, y; z"\n10.1/b,https://b.example/,\n'


@pytest.mark.parametrize(
    "content",
    [
        f"handle,URL,Title\n{ROWS}",
        f"Add these DOIs\n\n,,\nDOI,URL,Title,,\n,,\n{ROWS}\n\n,,,\n",
        f"[Draft]\nHandle, URL and title, as of May, 2024\nPid,URL,Title\n{ROWS}",
        f"PID,URL,Title\n{ROWS}\ufeffPID,URL,Title\n{ROWS}",
        'sep=;\nIDENTIFIER;URL;Title\n10.1/a;https://a.example/;"x, y; z"\n10.1/b;https://b.example/',
        "URL\tdoi\tTitle\nhttps://a.example/\t10.1/a\tx, y; z\nhttps://b.example/\t10.1/b\t\n",
        '"doi", "URL", "Title"\n https://doi.org/10.1%2Fa , https://a.example/, "x, y; z"\n'
        "doi:10.1/b,https://b.example/",
        "doi,URL,Title\n10.1/a,https://a.example/,\n10.1/b,https://b.example/\n"
        '10.1/A,https://a.example/,"x, y; z"',
    ],
)
def test_tables_as_people_save_them(content):
    assert read(content) == EXPECTED


def test_the_handle_column_can_be_named():
    assert read(f"Kennung,URL,Title\n{ROWS}", handle_column="kennung") == EXPECTED
    [record] = read("DOI,Handle\n10.1/a,1/b\n", handle_column="handle")
    assert record == Record(Handle("1/b"), (Value(1, "DOI", b"10.1/a"),))


def test_cells_keep_line_breaks_and_administrators_are_packed():
    [record] = read('handle,HS_ADMIN,DESC,DESC\r\n1/a,300:110000000000:0.NA/1,"a\r\n""b""",c\r\n')
    admin = Value(100, "HS_ADMIN", Admin(Reference(300, "0.NA/1"), 0b11).pack())
    assert record.values == (admin, Value(1, "DESC", b'a\n"b"'), Value(2, "DESC", b"c"))


def test_a_row_without_values_is_warned_of():
    warnings = []
    assert read("handle,URL\n1/a,\n", warnings=warnings) == [Record(Handle("1/a"), ())]
    assert warnings == ["line 2: '1/a' has no values, so it is not in DNS"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n" * 100 + "handle,URL\n1/a,x\n", "no header in its first 100 lines"),
        ("handle,URL\n1/a;x\n", "line 2: the row seems to be separated by ';', and the header by ','"),
        ("handle,URL,T\n1/a,x,y\n1/b\thttps://x\ty, z\n", "line 3: the row seems to be separated"),
        ("DOI,URL\n10.1/a,x\nN/A,y\n", "line 3: 'N/A' stands for a missing handle"),
        ("DOI,URL\n#N/A,y\n", "line 2: '#N/A' stands for a missing handle"),
        (ROWS, "a table with a header"),
        ("10.1/a\n10.1/b;2-x\n", "list of handles with no values"),
        ("handle\n10.1/a\n", "list of handles with no values"),
        ("DOI,handle,URL\n10.1/a,1/a,x\n", "line 1: the handles could be in 'DOI' or 'handle'"),
        ("handle,idx,type,data\n1/a,300,HS_SECKEY,x\n", "one value on each row"),
        ("handle,Title\n1/a,x, y\n", "line 2: cell 3 has no name"),
        ('handle,Title\n1/a,"x\ny"\n,z\n', "line 4: the row has nothing in the column 'handle'"),
        ("handle,URL\nTotal,3\n1/a,x\n", "line 2: 'Total' is not a handle"),
        ('handle,URL\n1/a,"x\n1/b,y\n', "line 2: a quoted cell is not closed"),
        ("handle,URL\n1/a," + "x" * (2**20 + 1), "line 2: a cell is larger than the limit"),
        ("handle" + ",T" * 16_384, "more columns than the limit"),
    ],
    ids=lambda item: item[:30],
)
def test_refusals(content, message):
    with pytest.raises(InvalidError, match=message):
        read(content)


def test_a_handle_may_hold_another_separator():
    assert [str(record.handle) for record in read("DOI,URL\n10.1/3.0.CO;2-X,x\n")] == ["10.1/3.0.CO;2-X"]
