"""A network that trains in a second process."""

import json
import subprocess
import time

import pytest

from hpbgpu.core.parallel.child import child_process

SETTINGS = {
    "reordering": "relfreq",
    "extras": ["joint"],
    "grammar": {"max_span": 3},
    "joint": {"epochs": 1, "hidden": 8, "embedding": 4, "dropout": 0.2},
}


def test_a_second_process_gives_the_same_model_and_its_log(train, tmp_path, monkeypatch):
    monkeypatch.setattr("hpbgpu.training.ahead.LEAST_TOKENS", 0)
    manifests = []
    for threads, memory, apart in ((1, "4GB", False), (2, "1GB", False), (2, "4GB", True)):
        folder, cache = tmp_path / f"{threads}-{memory}", tmp_path / f"cache-{apart}"
        train(folder, threads=threads, memory=memory, cache=cache, **SETTINGS)
        manifests.append(json.loads((folder / "manifest.json").read_bytes()))
        log = (folder / "train.log").read_text("utf-8")
        assert ("joint trains in a second process" in log) == apart
    assert log.count("epoch 1: loss") == 1 and "joint: done" in log
    assert manifests[2]["parts"] == manifests[0]["parts"]
    assert manifests[2]["record"]["stages"]["joint"]["cpu_seconds"] > 0


def test_an_error_in_the_run_ends_its_second_process(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    with pytest.raises(KeyboardInterrupt), child_process("waiting", time.sleep, 600):
        raise KeyboardInterrupt
    assert started[0].poll() is not None
