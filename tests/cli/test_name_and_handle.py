import codecs
import subprocess
import sys

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from hdns.cli import main
from hdns.cli.lines import MAX_LINE, split_lines


def run(*args, input=None, env=None):
    result = CliRunner().invoke(main, args, input=input, env=env, catch_exceptions=False)
    return result.exit_code, result.stdout.splitlines(), result.stderr.splitlines()


@pytest.mark.parametrize(
    ("args", "line"),
    [
        (["name", "21.T11996/Straße 1"], "stra_c3_9fe_201.t11996.21.handle.pid."),
        (["name", "https://doi.org/10.5555/a%2Eb"], "a_2eb.5555.10.handle.pid."),
        (["name", "--exact", "21.11115/AbC"], "ifreg._x.11115.21.handle.pid."),
        (["name", "--zone", "pid.example", "hdl:2027/42"], "42.2027.pid.example."),
        (["handle", "IFREG._x.11115.21.handle.pid"], "21.11115/AbC"),
        (["handle", "_p2._r.a_2eb.5555.10.handle.pid."], "10.5555/a.b"),
        (["handle", "a_1b_0ab.10.handle.pid."], r"10/a\x1b\nb"),
    ],
)
def test_one_item(args, line):
    assert run(*args) == (0, [line], [])


def test_an_ascii_terminal_gets_escapes():
    result = CliRunner(charset="ascii").invoke(main, ["handle", "_c3_9f.1.handle.pid."])
    assert result.stdout == "1/\\xdf\n"


def test_the_zone_comes_from_the_environment():
    assert run("name", "1/a", env={"HDNS_ZONE": "example."}) == (0, ["a.1.example."], [])


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["name", "nonsense"], "no slash"),
        (["name", ""], "no slash"),
        (["name", "1/a", "-"], "not both"),
        (["name", "--zone", "a..b", "1/a"], "not a DNS name"),
        (["handle", "a.1.example."], "not under the handle zone"),
        (["handle", "abc._h.1.handle.pid."], "hashed form"),
    ],
)
def test_bad_input(args, cause):
    status, out, [error] = run(*args)
    assert (status, out) == (2, [])
    assert cause in error


@pytest.mark.parametrize(
    "bad", [b"nonsense", b"1/\xff", b"1/" + b"a" * 200_000], ids=["text", "bytes", "long"]
)
def test_a_bad_line_keeps_its_place_and_stops_nothing(bad):
    status, out, [error] = run("name", "-", input=b"1/a\n\n" + bad + b"\n 1/b ")
    assert (status, out) == (2, ["a.1.handle.pid.", "", "", "b.1.handle.pid."])
    assert error.startswith("hdns: standard input, line 3: ")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_input_as_people_save_it(mark, newline, encoding):
    saved = f"{mark}1/ß{newline}1/b{newline}".encode(encoding)
    assert run("name", "-", input=saved) == (0, ["_c3_9f.1.handle.pid.", "b.1.handle.pid."], [])


def test_input_cut_inside_a_character_is_no_other_handle():
    status, out, _ = run("name", "-", input=codecs.BOM_UTF16_LE + "1/ab".encode("utf-16-le")[:-1])
    assert (status, out) == (2, [""])


@given(st.lists(st.text("aß数😀 \u2028")), st.sampled_from(["utf-8-sig", "utf-16"]), st.integers(1, 9))
def test_lines_do_not_depend_on_how_the_bytes_arrive(lines, encoding, size):
    data = "".join(f"{line}\r\n" for line in lines).encode(encoding)
    chunks = [data[at : at + size] for at in range(0, len(data), size)]
    assert [line for batch in split_lines(chunks) for line in batch] == lines


def test_an_endless_line_is_not_kept():
    [line] = [line for batch in split_lines([b"a" * MAX_LINE] * 20) for line in batch]
    assert MAX_LINE < len(line) < 2 * MAX_LINE


def test_each_line_is_answered_before_the_input_ends():
    command = [sys.executable, "-m", "hdns", "name", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        print("1/a", file=process.stdin, flush=True)
        assert process.stdout.readline() == "a.1.handle.pid.\n"
