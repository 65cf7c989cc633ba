"""`hpbgpu doctor`, and what differs between platforms."""

import os
import re

import numba
import numpy as np
import pytest
import torch

from hpbgpu import HpbgpuError
from hpbgpu.align import aligner
from hpbgpu.core import jit
from hpbgpu.core.parallel.child import in_child_process
from hpbgpu.doctor import checks, samples
from hpbgpu.settings.features import SequenceSettings
from hpbgpu.settings.tables import AlignSettings


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr(
        checks, "SequenceSettings", lambda: SequenceSettings(hidden=8, batch_size=30)
    )
    monkeypatch.setattr("hpbgpu.neural.fitting._TIMED_STEPS", 1)


def rows(output):
    return re.findall(
        r"^(decoding|training)  (\S+), (\w+) .* (reference|same|MISMATCH|FAILED)", output, re.M
    )


def test_it_checks_every_device_on_a_model_of_its_own(command, gpu, monkeypatch):
    monkeypatch.setattr(samples, "_PAIRS", 20)
    monkeypatch.setattr(samples, "_LONGEST", 6)
    monkeypatch.setattr("hpbgpu.neural.fitting._FEWEST_STEPS", 1)
    status, output, errors = command("doctor", "lines=2", "threads=1")
    assert status == 0, output + errors
    assert f"torch {torch.__version__}" in output and "cuda:0: a stand-in, 8" in output
    assert output.count("```") == 2 and "Joint" in output and "Inverse" in output
    assert rows(output) == [
        ("decoding", "cpu", "compiled", "reference"),
        ("decoding", "cpu", "torch", "same"),
        ("decoding", "cuda:0", "torch", "same"),
        ("decoding", "cuda:0", "compiled", "same"),
        ("training", "cpu", "torch", "reference"),
        ("training", "cuda:0", "torch", "same"),
    ]


def test_a_mismatch_or_a_failure_is_shown_and_sets_the_status(command, model, corpus, gpu):
    def spoil(name, tensors):
        if name == "download":
            tensors[0].zero_()
        if name == "lstm":
            raise RuntimeError("cuDNN error")

    gpu.before = spoil
    status, output, errors = command(
        "doctor", f"model={model}", f"input={corpus}/test.de", "lines=3"
    )
    assert [row[3] for row in rows(output)] == [
        "reference",
        "same",
        "MISMATCH",
        "reference",
        "FAILED",
    ]
    assert status == 1 and "cuDNN error" in output and "2 of 5 checks failed" in errors


def test_its_input_needs_a_model_and_lines(command, model, tmp_path):
    (tmp_path / "empty").touch()
    assert "Add model=" in command("doctor", f"input={tmp_path}/empty")[2]
    assert "is empty" in command("doctor", f"model={model}", f"input={tmp_path}/empty")[2]


def test_where_openmp_runtimes_clash_a_child_gives_the_same_links(monkeypatch):
    source, target, _ = samples.made_up_pairs(30, 20)
    expected = aligner.align(source, target, AlignSettings("fast_align"))
    monkeypatch.setattr(aligner, "_APART_FROM_TORCH", True)
    monkeypatch.setattr(aligner, "ThotAligner", None)  # so this process can't have done it
    found = aligner.align(source, target, AlignSettings("fast_align"))
    assert len(found.values) and all(map(np.array_equal, found, expected))


def test_a_childs_error_or_death_reaches_the_parent():
    with pytest.raises(ValueError, match="invalid literal"):
        in_child_process("counting", int, "many")
    with pytest.raises(HpbgpuError, match="counting ended with status 3"):
        in_child_process("counting", os._exit, 3)


def test_each_processor_keeps_its_kernels_apart(monkeypatch):
    assert jit.processor() in jit.kernel(rows)._cache.cache_path
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "-avx2")
    assert jit.processor.__wrapped__() != jit.processor()
