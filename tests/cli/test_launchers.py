"""Training under torchrun and through submitit. Every socket is on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from hpbgpu.reordering.orientation.training import Minibatch
from hpbgpu.translation.assembly import load_model

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


@pytest.fixture
def settings(corpus):
    data = [f"data.train={corpus}/train", f"data.alignment={corpus}/train.align"]
    data += ["data.source=de", "data.target=en"]
    return [*data, "text=tokenized", "device=cpu", "threads=1", "tuner=none"]


def test_two_processes_train_the_network_that_one_does(settings, model, tmp_path):
    # torchrun's own TCP store would listen on every interface, so it gets a file.
    meeting = ["--rdzv-backend=c10d", f"--rdzv-endpoint={tmp_path}/store", "--rdzv-id=test"]
    meeting += ["--rdzv-conf=store_type=file", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    loopback = socket.if_indextoname(1)
    private = {"TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1", "GLOO_SOCKET_IFNAME": loopback}
    torchrun = [
        sys.executable,
        ROOT / "tests" / "support" / "loopback.py",
        "torch.distributed.run",
        *meeting,
    ]
    process = subprocess.Popen(
        [
            *torchrun,
            "-m",
            "hpbgpu",
            "train",
            *settings,
            "reordering=[maxent,span]",
            "span.epochs=1",
            "model=m",
        ],
        cwd=tmp_path,
        env=ENVIRONMENT | private,
        stderr=subprocess.PIPE,
        text=True,
    )
    errors, hosts = "", set()
    for line in process.stderr:
        errors += line
        if "Training on 2 processes" in line and not hosts:
            children = psutil.Process(process.pid).children()
            hosts = {own.laddr.ip for child in children for own in child.net_connections()}
    assert process.wait() == 0, errors
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}
    assert errors.count("Training on 2 processes") == 2 and errors.count("Saved the model") == 1
    together, alone = (load_model(folder)[0].parts["maxent"] for folder in (tmp_path / "m", model))
    for name, weights in alone.arrays.items():
        np.testing.assert_allclose(together.arrays[name], weights, atol=1e-3)
    assert np.abs(alone.arrays["source"]).max() > 0.5
    assert together.meta["curve"][0] == pytest.approx(alone.meta["curve"][0], rel=1e-4)


@pytest.mark.parametrize("shares", [1, 2, 5])
def test_the_shares_of_a_minibatch_hold_each_instance_once(shares):
    sentences = np.arange(12).reshape(3, 4)
    places = np.array([[1, 2, 0, 3], [1, 1, 0, 2], [9, 10, 8, 11]])  # none in the second sentence
    batch = Minibatch(sentences, places, places, places, np.arange(6).reshape(3, 2))
    parts = [batch.share(number, shares) for number in range(shares)]
    assert np.array_equal(np.concatenate([own.labels for own in parts]), batch.labels)
    assert all(np.array_equal(own.sentences.ravel()[own.places], own.source) for own in parts)


def test_submitit_runs_a_sweep_and_keeps_its_logs(settings, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    sweep = ["train", "-m", "hydra/launcher=submitit_local", "model=runs", "reordering=none"]
    status, _, errors = command(*sweep, *settings, "lm.order=2,3")
    assert status == 0, errors
    records = [json.loads(p.read_text())["record"] for p in tmp_path.glob("runs/*/manifest.json")]
    assert sorted(record["settings"]["lm"]["order"] for record in records) == [2, 3]
    assert sum("index" in record["stages"] for record in records) == 1
    (logs,) = tmp_path.glob("hpbgpu-sweep-*/.submitit")
    assert str(logs) in errors
    assert ["Saved the model" in log.read_text() for log in logs.glob("*/*.err")] == [True, True]


def test_a_sweep_for_slurm_where_there_is_none_is_explained(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    status, _, errors = command("train", "-m", "hydra/launcher=submitit_slurm", "model=m")
    assert status == 1 and "submitit_local" in errors and not list(tmp_path.iterdir())
