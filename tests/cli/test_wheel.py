"""The built wheel holds all that the installed commands read."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_its_configs_and_templates(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        archive.extractall(tmp_path / "site")
    files = [path for folder in ("hpbgpu", "conf") for path in (ROOT / folder).rglob("*.*")]
    kept = [path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"]
    expected = {"hpbgpu/" + name.removeprefix("hpbgpu/") for name in kept}
    assert {"hpbgpu/conf/data/multi30k.yaml", "hpbgpu/py.typed"} <= expected
    assert any("templates/" in name for name in expected)
    assert {name for name in names if ".dist-info/" not in name} == expected

    shown = subprocess.run(
        [sys.executable, "-m", "hpbgpu", "train", "data=multi30k", "--cfg", "job"],
        **{"cwd": tmp_path, "capture_output": True, "text": True},
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert "corpus: multi30k" in shown.stdout, shown.stderr
