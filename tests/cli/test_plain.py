"""Plain command lines skip Hydra, and must get the settings that it would give."""

from importlib import import_module

import pytest

from hpbgpu.cli.commands import COMMANDS
from hpbgpu.cli.compose import run_command
from hpbgpu.settings.commands import DecodeSettings
from hpbgpu.settings.plain import plain_settings


def by_hydra(name, schema, arguments):
    found = []
    run_command(name, schema, found.append, arguments)
    return found[0]


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"train"}))
def test_only_trainings_config_file_sets_anything(name):
    schema = import_module(f"hpbgpu.cli.{COMMANDS[name][0]}").SETTINGS
    assert plain_settings(schema, []) == by_hydra(name, schema, [])


@pytest.mark.parametrize(
    "line",
    [
        "model=~/runs/größe-1.0 input=007 output=true reference=NULL glossary=1e3 encoding=-",
        "threads=0 threads=12 search.pop_limit=50 nbest.size=3 nbest.links=true links.unit=tokens",
        "nbest.links=false input=nan output=._ executor.name=local",
    ],
)
def test_plain_values_are_read_as_hydra_reads_them(line):
    found = plain_settings(DecodeSettings, line.split())
    assert repr(found) == repr(by_hydra("decode", DecodeSettings, line.split()))


def test_all_else_is_left_to_hydra():
    others = "model=null model= model=a,b model=${input} model='a' model=??? +model=a ~model -m"
    others += " model threads=01 threads=-1 search=1 search.beam=2 executor=local nbest.links=1"
    assert not any(plain_settings(DecodeSettings, [argument]) for argument in others.split())
