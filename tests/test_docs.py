"""The README's commands run as shown, and the docs' examples and links are sound."""

import re
import shlex
import shutil
import subprocess
import tomllib

import pytest

from hdns.config import load_config
from tests.support.paths import ROOT
from tests.support.programs import require
from tests.support.server import HDNS, hdns, name_of, serve

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^ *```{language}\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_the_readmes_commands(tmp_path):
    programs = {"dig": [require("dig")], "hdns": HDNS}
    shutil.copy(ROOT / "zones" / "handle.pid.zone", tmp_path)
    assert hdns("import", ROOT / "zones" / "handles.jsonl", "--db", tmp_path / "sample.db").returncode == 0
    steps = "".join(blocks(PAGES[0], "console")).split("$ ")[1:]
    assert steps
    with serve(tmp_path, None, (ROOT / "zones" / "hdns.toml").read_text()) as server:
        for step in steps:
            command, _, shown = step.partition("\n")
            program, *args = shlex.split(command.replace("5300", str(server.port)))
            assert subprocess.check_output([*programs[program], *args], text=True) == shown


def test_the_table_of_names():
    rows = re.findall(
        r"^\| `(\d.*?/.*?)` \| `(.*)` \|$", (ROOT / "docs" / "names-and-records.md").read_text(), re.MULTILINE
    )
    rows = [(handle, name) for handle, name in rows if "`" not in handle]
    assert len(rows) == 9
    assert [name_of(handle) for handle, _ in rows] == [f"{name}.handle.pid." for _, name in rows]


def test_configuration_examples_load(tmp_path):
    examples = [block for page in PAGES for block in blocks(page, "toml")]
    assert examples
    for example in examples:
        (tmp_path / "c.toml").write_text(example)
        assert len(load_config(tmp_path / "c.toml", {}).zones) == len(
            tomllib.loads(example).get("zones", [{}])
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
        ]
