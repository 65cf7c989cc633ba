"""Listing and pruning the cache of stages."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import Workspace
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.upkeep import entries, prune, spill_folder


def stage(stages, name):
    """One of a megabyte."""
    return stages.run(name, [], lambda _: Part.of(values=np.ones(10**6, np.uint8)))


def names(cache):
    return [entry.folder.name.partition("-")[0] for entry in entries(cache)]


@pytest.fixture
def cache(tmp_path):
    for age, name in enumerate(["new", "middle", "old"], 1):
        os.utime(stage(Stages(tmp_path / "cache"), name).folder, (0, 10**9 - age))
    return tmp_path / "cache"


def test_the_least_recently_used_stage_goes_first(cache, command):
    assert names(cache) == ["old", "middle", "new"]
    stage(Stages(cache), "old")
    status, listing, log = command("cache", f"cache={cache}", "prune=2.5MB")
    assert status == 0 and names(cache) == ["new", "old"]
    assert "Deleted 1 stages, of 1 MB" in log and "2 MB  in 2 stages" in listing


def test_a_running_job_keeps_its_stages(cache, command):
    with spill_folder(cache) as spills:
        stage(Stages(cache, Workspace(spills)), "middle")
        assert command("cache", f"cache={cache}", "prune=0")[1].count("in use") == 1
        assert names(cache) == ["middle"] and spills.exists()
    assert len(prune(cache, 0)) == 1


def test_a_stage_that_is_being_built_stays_and_an_interrupted_one_goes(tmp_path):
    def build(scratch):
        (scratch / "checkpoint").write_text("1")
        assert not prune(tmp_path, 0) and (scratch / "checkpoint").exists()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Stages(tmp_path).run("network", [], build)
    assert [entry.finished for entry in prune(tmp_path, 0)] == [False]


def test_jobs_and_pruning_can_race(tmp_path):
    def job(_):
        with spill_folder(tmp_path) as spills:
            parts = [stage(Stages(tmp_path, Workspace(spills)), name) for name in "ab"]
            prune(tmp_path, 0)
            return all(path.exists() for part in parts for path in part.files())

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(job, range(12)))


def test_nothing_but_stages_is_deleted(cache, model_copy, command):
    (cache / "notes").mkdir()
    (cache / "lm-0123456789abcdef").symlink_to(model_copy)
    assert len(prune(cache, 0)) == 3 and (cache / "notes").exists()
    status, _, error = command("cache", f"cache={model_copy / 'parts'}", "prune=0")
    assert status == 1 and "holds a model's parts" in error
    hpbgpu.Translator.load(model_copy)


def test_training_keeps_the_cache_within_its_limit(train, cache, tmp_path):
    folder = train(tmp_path / "model", preset="fast", cache=cache, cache_limit="0")
    assert "index" in names(cache) and not {"old", "middle", "new"} & set(names(cache))
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6
    last_line = (folder / "train.log").read_text().splitlines()[-1]
    assert f"The model takes {max(size, 1):.0f} MB" in last_line
    shutil.rmtree(cache)
    hpbgpu.Translator.load(folder)
    with pytest.raises(hpbgpu.HpbgpuError, match="cache_limit=big is not a size"):
        train(tmp_path / "other", cache_limit="big")
