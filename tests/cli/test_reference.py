"""The settings' descriptions: in `--help`, and in `docs/reference.md`."""

from importlib import import_module

import pytest

from hpbgpu.cli.main import COMMANDS
from hpbgpu.cli.reference import descriptions, updated
from tests.conftest import ROOT


def test_the_reference_is_up_to_date():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert page == updated(page), "Run python -m hpbgpu.cli.reference docs/reference.md"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_setting_is_described_in_the_help_and_the_reference(name, command):
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    printed = " ".join(command(name, "--help")[1].split())
    for each in descriptions(import_module(f"hpbgpu.cli.{COMMANDS[name][0]}").SETTINGS()):
        assert each.meaning, f"{each.name} has no doc="
        assert f"{each.name}: {each.default} {each.meaning.replace('`', '')}" in printed
        assert f"| `{each.name}` |" in page and each.meaning in page
