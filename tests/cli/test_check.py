import pytest

from hdns.handles import Value
from hdns.keys import dnssec
from hdns.store import Store
from tests.support.handle_server import HandleServer
from tests.support.local import ZONE_HEAD, record, zone_file
from tests.support.programs import free_port
from tests.support.server import ZONE, hdns, serve

RECORDS = [
    record("1/a"),
    record("1/many", *(Value(index, "N", b"%d" % index) for index in range(250))),
    record("1/huge", A="a", B="b" * 70_000),
    record("1/private", Value(1, "A", b"a", permissions=0)),
]


def check(folder, config, *args):
    (folder / "check.toml").write_text(config)
    return hdns("check", "--config", "check.toml", *args, cwd=folder)


def test_it_names_paged_and_omitted_records_and_writes_nothing(tmp_path):
    Store(tmp_path / "hdns.db").put(*RECORDS)
    result = check(tmp_path, zone_file(tmp_path) + "dnssec = 'keys'")
    assert (result.returncode, result.stderr) == (0, "")
    for finding in (
        "1/many is served in 3 pages",
        "1/huge: omitted, too large for DNS: index 2",
        "3 handles published, 1 with",
    ):
        assert finding in result.stdout
    assert not (tmp_path / "keys").exists()


@pytest.mark.parametrize(
    ("config", "zone", "status", "message"),
    [
        ("", "@ NS ns2", 2, "ns2.handle.pid. has no address"),
        ("", "sub NS ns.sub", 2, "ns.sub.handle.pid. has no address"),
        ("user = 'nobodyy'", "", 2, "there is no user"),
        ("", "* TXT x", 2, "zone:5: *.handle.pid.: wildcards"),
        ("db = 'absent.db'", "", 3, "there is no store at absent.db"),
        ("nearest = true\nallow_transfer = '127.0.0.2'", "", 2, "cannot be transferred"),
        ("dnssec = 'keys'\nallow_transfer = '127.0.0.2'", "", 2, "its secondaries would not"),
        ("secondaries_sign = true\nallow_transfer = '127.0.0.2'", "", 2, "must stay hidden"),
        (f"upstream = 'http://127.0.0.1:{free_port()}'", "", 3, "handle.pid.: "),
    ],
    ids=range(9),
)
def test_a_problem_is_one_line(tmp_path, config, zone, status, message):
    Store(tmp_path / "hdns.db").put(record("1/a"))
    result = check(tmp_path, zone_file(tmp_path, zone) + config)
    assert (result.returncode, result.stderr.count("\n")) == (status, 1), result.stderr
    assert message in result.stderr


def test_it_compares_servers_with_the_configuration(tmp_path):
    with (
        serve(tmp_path, RECORDS) as right,
        serve(tmp_path / "behind", RECORDS[1:]) as behind,
        serve(tmp_path / "signed", RECORDS, "dnssec = 'keys'") as signed,
    ):
        result = check(tmp_path, "", "--server", right.address)
        assert (result.returncode, "answers rightly for 3 handles" in result.stdout) == (0, True)
        result = check(tmp_path, "", "--server", behind.address)
        assert (result.returncode, "another answer for a.1.handle.pid." in result.stderr) == (3, True)
        result = check(tmp_path, "", "--server", right.address, "--server", signed.address)
        assert (result.returncode, f"not at {right.address}" in result.stderr) == (2, True)
        dnssec.load_or_make(tmp_path / "other-keys", ZONE, "ed25519")
        result = check(tmp_path, "dnssec = 'other-keys'", "--server", signed.address)
        assert (result.returncode, f"other keys sign the zone at {signed.address}" in result.stderr) == (
            2,
            True,
        )


def test_it_says_when_there_is_nothing_to_serve(tmp_path):
    Store(tmp_path / "hdns.db").put(record("1/a"), record("1.2/a"))
    config = zone_file(tmp_path, "2 NS ns.example.") + "prefix = ['1', '3']"
    result = check(tmp_path, config, "--handle", "1/absent")
    assert (result.returncode, result.stderr) == (
        1,
        "hdns: 1/absent is not published at absent.1.handle.pid.\n",
    )
    assert "1 more lie below a delegation" in result.stdout
    assert result.stdout.count("this zone has no handles") == 1
    assert "in none of the zones" in check(tmp_path, config, "--handle", "4/a").stderr


def test_a_live_source_and_name_servers_elsewhere(tmp_path):
    (tmp_path / "zone").write_text(ZONE_HEAD.replace("NS ns1", "NS ns.handle.pid."))
    with (
        HandleServer(RECORDS) as upstream,
        serve(tmp_path / "parent", [], zone_file(tmp_path / "parent")) as parent,
    ):
        config = f"upstream = '{upstream.url}'\nprefix = '1'\nzone_file = 'zone'"
        with serve(tmp_path, None, config) as server:
            result = check(tmp_path, config, "--server", server.address, "--handle", "1/many")
            assert result.returncode == 0, result.stderr
            assert "the source answers" in result.stdout
            assert "3 pages" in result.stdout
        assert "ns.handle.pid. has no address" in check(tmp_path, config, "--resolver", parent.address).stderr
        assert check(tmp_path, config, "--prefix", "2").returncode == 3, (
            "the service does not hold that prefix"
        )
