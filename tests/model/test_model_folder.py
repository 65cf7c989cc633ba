"""Nothing is lost: stopped runs, full disks, rival runs, and damaged or foreign folders."""

import errno
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.parts import Part
from hpbgpu.model import folder as folders
from hpbgpu.training.saving import save_model
from hpbgpu.translation.assembly import load_model
from tests.support.readers import save_unchecked

LINES = ["der mann hat den hut gesehen .", "heute kauft die frau das buch ."]
SMALL = {"reordering": "relfreq", "grammar": {"max_span": 3}, "threads": 1}


def output(folder):
    return hpbgpu.Translator.load(folder, threads=1).nbest(LINES, 2)


def contents(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    return manifest["parts"], manifest["features"]


@pytest.fixture(scope="module")
def small(train, tmp_path_factory):
    return train(tmp_path_factory.mktemp("small") / "model", **SMALL)


def test_a_full_disk_at_any_write_keeps_a_whole_model(train, small, model_copy, monkeypatch):
    """Each attempt gets further, since finished stages and parts are kept."""
    old, new = output(model_copy), output(small)
    cache, room, failures = model_copy.parent / "cache", 0, 0

    def full(descriptor):
        nonlocal room
        if (room := room - 1) < 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for allowed in range(0, 99, 3):
        room = allowed
        try:
            train(model_copy, cache=cache, **SMALL)
            break
        except OSError:
            failures += 1
        assert output(model_copy) == old
        assert not list(model_copy.parent.rglob("*.draft"))
    assert failures > 4 and old != new
    assert output(model_copy) == new and contents(model_copy) == contents(small)
    assert {part.name for part in (model_copy / "parts").iterdir()} == {
        *contents(small)[0].values()
    }


_KILLED = """
import os, signal, sys
from hpbgpu.cli.main import main

def replace(draft, path, replace=os.replace):
    if sys.argv[1] in str(path):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(draft, path)

os.replace = replace
main(sys.argv[2:])
"""


def test_a_killed_run_resumes_to_the_same_model(corpus, small, model_copy, command):
    old = output(model_copy)
    arguments = (
        f"train model={model_copy} data.train={corpus}/train data.alignment={corpus}/train.align "
        "data.source=de data.target=en text=tokenized tuner=none reordering=relfreq "
        "grammar.max_span=3 device=cpu"
    ).split()
    for moment in ("index-", "manifest.json"):
        child = [sys.executable, "-c", _KILLED, moment, *arguments]
        killed = subprocess.run(child, cwd=Path(__file__).parents[2], capture_output=True)
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        assert output(model_copy) == old
    status, _, errors = command(*arguments)
    assert status == 0 and "index: cached" in errors
    assert contents(model_copy) == contents(small)
    assert not list(model_copy.parent.rglob("*.draft"))


def test_a_second_run_on_one_folder_is_refused(train, model_copy):
    old = output(model_copy)
    with folders.claim(model_copy):
        for _ in range(2):  # a refusal must not free the lock
            with pytest.raises(hpbgpu.HpbgpuError, match="Another run is writing"):
                train(model_copy, **SMALL)
        assert output(model_copy) == old


def test_a_model_replaced_while_it_loads_is_read_again(train, small, model_copy, monkeypatch):
    expected, open_part = output(small), folders.open_part

    def late(place):
        monkeypatch.undo()
        train(model_copy, **SMALL)
        return open_part(place)

    monkeypatch.setattr(folders, "open_part", late)
    assert output(model_copy) == expected


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json", "parts"])
def test_a_folder_that_is_not_a_model_is_left_alone(train, tmp_path, name):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(hpbgpu.HpbgpuError, match="is not a model"):
        train(tmp_path, **SMALL)
    with pytest.raises(hpbgpu.HpbgpuError, match="is a file"):
        train(tmp_path / name, **SMALL)
    with pytest.raises(hpbgpu.HpbgpuError, match="is not a model"):
        output(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 1}']


def test_a_refused_run_leaves_no_folder(train, tmp_path):
    with pytest.raises(hpbgpu.HpbgpuError, match="no such file"):
        train(tmp_path / "runs/new", data={"train": tmp_path / "absent"})
    assert not list(tmp_path.iterdir())


def test_the_cache_may_be_inside_the_model(train, small, tmp_path):
    assert contents(train(tmp_path / "m", cache=tmp_path / "m/cache", **SMALL)) == contents(small)


def test_a_newer_format_is_refused_by_name(model_copy):
    (model_copy / "manifest.json").write_text('{"product": "hpbgpu", "format": 99}')
    with pytest.raises(hpbgpu.HpbgpuError, match=r"has format 99.*up to 4\. Upgrade"):
        output(model_copy)


def test_a_cut_off_or_changed_file_is_named(small, tmp_path):
    copy, chance = Path(shutil.copytree(small, tmp_path / "copy")), random.Random(1)
    output(copy)  # so that a passed check is on record
    for path in [*chance.sample(sorted(copy.rglob("*.npy")), 12), copy / "manifest.json"]:
        whole, state = path.read_bytes(), path.stat()
        for damaged in (whole[: len(whole) // 2], whole[:-1] + bytes([whole[-1] ^ 1])):
            path.write_bytes(damaged)
            os.utime(path, ns=(state.st_atime_ns, state.st_mtime_ns))
            with pytest.raises(hpbgpu.HpbgpuError, match=f"damaged.*{path.name}"):
                output(copy)
        path.write_bytes(whole)


def test_an_index_out_of_range_is_refused_though_its_checksum_fits(small, tmp_path):
    model, _ = load_model(small)
    grammar = model.parts["index"]
    arrays = grammar.arrays.items()
    indices = [name for name, array in arrays if array.dtype.kind == "i" and array.size]
    assert len(indices) > 5
    for name in indices:
        changed = grammar.arrays[name].copy()
        changed.flat[changed.size // 2] = np.iinfo(changed.dtype).max
        model.parts["index"] = Part(grammar.arrays | {name: changed}, grammar.meta)
        save_unchecked(model, tmp_path)
        with pytest.raises(hpbgpu.HpbgpuError, match="damaged"):
            output(tmp_path)


def test_a_model_that_would_not_load_replaces_nothing(small, model_copy):
    old, (model, _) = output(model_copy), load_model(small)
    del model.parts["index"]
    with pytest.raises(hpbgpu.HpbgpuError, match="damaged"):
        save_model(model, model_copy)
    assert output(model_copy) == old


def test_a_changed_manifest_gives_a_translation_or_our_error(small, tmp_path):
    copy = Path(shutil.copytree(small, tmp_path / "copy"))
    text, chance, refused = (copy / "manifest.json").read_text(), random.Random(1), 0
    for _ in range(150):
        holder = manifest = json.loads(text) | {"record": {}}
        while True:
            key = chance.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
            if not (holder[key] and isinstance(holder[key], dict | list) and chance.random() < 0.9):
                break
            holder = holder[key]
        holder[key] = chance.choice([None, "os.system", -1, 2.5, float("inf"), [], {}, [[1]]])
        (copy / "manifest.json").write_text(json.dumps(manifest))
        try:
            assert len(output(copy)) == len(LINES)
        except hpbgpu.HpbgpuError:
            refused += 1
    assert refused > 75
    (copy / "manifest.json").write_text("[" * 100_000)
    with pytest.raises(hpbgpu.HpbgpuError, match="not valid JSON"):
        output(copy)
