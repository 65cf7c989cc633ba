"""The settings' descriptions: in `--help`, and in `docs/reference.md`."""

from importlib import import_module

import pytest

from hpbgpu.cli.main import COMMANDS
from hpbgpu.cli.reference import OVERRIDE, descriptions, updated
from tests.conftest import ROOT


def network_settings(page):
    """The table with a column for each network, as {name: (default, meaning)}."""
    table = page.partition("### Networks")[2].split("\n\n")[2].splitlines()
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in table)
    return {
        (section + key).replace("`", ""): (default, meaning)
        for key, *defaults, meaning in rows
        for section, default in zip(header[1:-1], defaults, strict=True)
        if default
    }


def test_the_reference_is_up_to_date():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert page == updated(page), "Run python -m hpbgpu.cli.reference docs/reference.md"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_setting_is_described_in_the_help_and_the_reference(name, command):
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    networks = network_settings(page)
    status, printed, _ = command(name, "--help")
    assert status == 0 and f"hpbgpu {name}" in printed
    printed = " ".join(printed.split())
    for each in descriptions(import_module(f"hpbgpu.cli.{COMMANDS[name][0]}").SETTINGS()):
        assert each.meaning, f"{each.name} has no doc="
        assert f"{each.name}: {each.default} {each.meaning.replace('`', '')}" in printed
        if each.meaning == OVERRIDE.format(each.name):
            assert f"`{each.section}.*` overrides" in page
        elif each.name in networks:
            assert networks[each.name] == (each.default, each.meaning)
        else:
            assert f"| `{each.name}` |" in page and each.meaning in page
            assert all(f"`{choice}`" in page for choice in each.choices)
