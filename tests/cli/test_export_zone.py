import subprocess

import dns.zone
import pytest

from tests.authority.test_zone import RECORDS, RULE, ZONE
from tests.support.handle_server import lab_records
from tests.support.local import lines, local, record, zone_file
from tests.support.programs import require
from tests.support.server import HDNS, hdns, put


def test_the_zone_file_is_the_transfer_and_bind_loads_it(tmp_path):
    config = zone_file(tmp_path, ZONE) + "full_view = true\nwithhold = 'email'\nallow_transfer = '127.0.0.1'"
    with local(tmp_path, [*RECORDS, *lab_records("a")[:16]], config) as server:
        text = hdns("export", "--format", "zone", "--config", tmp_path / "hdns.toml", cwd=tmp_path).stdout
        zone = dns.zone.from_text(text, relativize=False)
        exported = [dns.rrset.from_rdata_list(name, one.ttl, one) for name, one in zone.iterate_rdatasets()]
        assert lines(exported) == lines(server.transfer()[1:])
    (tmp_path / "out").write_text(text)
    subprocess.run([require("named-checkzone"), "-i", "none", "handle.pid", tmp_path / "out"], check=True)


def test_one_prefixs_zone_from_flags(tmp_path):
    put(tmp_path / "hdns.db", RECORDS)
    text = hdns(
        "export", "--format", "zone", "--zone", "pid.example", "--prefix", "21.T1", cwd=tmp_path
    ).stdout
    assert text.startswith("$ORIGIN t1.21.pid.example.\n@ 3600 IN SOA ")
    assert 'a 86400 IN URI 10 1 "https://example.org/a"\n' in text


def test_a_zone_with_templates_is_refused(tmp_path):
    put(tmp_path / "hdns.db", [record("0.NA/7", HS_NAMESPACE=RULE)])
    result = hdns("export", "--format", "zone", cwd=tmp_path)
    assert (result.returncode, result.stdout, "template" in result.stderr) == (2, "", True)


@pytest.mark.parametrize("args", [["name", "1/a"], ["export"], ["export", "--format", "zone"]], ids=" ".join)
def test_output_that_cannot_be_written_is_one_line_and_status_3(tmp_path, args):
    put(tmp_path / "hdns.db", RECORDS)
    with open("/dev/full", "w") as full:  # noqa: PTH123
        result = subprocess.run([*HDNS, *args], stdout=full, stderr=subprocess.PIPE, text=True, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (
        3,
        "hdns: the output is incomplete: No space left on device\n",
    )
