"""Decoding on a GPU, as far as the stand-in can check it; and the tests that need a real one."""

import copy
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from hpbgpu import HpbgpuError, Translator
from hpbgpu.core import fusion
from hpbgpu.search.chart.tensors.fill import TensorChart
from hpbgpu.search.contract import CELL
from hpbgpu.search.stream import BatchRunner
from tests.support import generated, model_oracles
from tests.support.devices import run_batches
from tests.support.gpu import stand_in

each_reordering = pytest.mark.parametrize("name", model_oracles.REORDERINGS)
SENTENCES = [tuple("abcdefg"), ("e", "new", "a"), ()]


def test_the_stand_in_refuses_what_a_gpu_would(gpu):
    there, pinned = torch.ones(2, device="cuda") + 1, torch.empty(2, pin_memory=True)
    pinned.copy_(there, non_blocking=True)
    for mistake in (there.numpy, there.double, pinned.numpy, lambda: there + torch.ones(2)):
        with pytest.raises(AssertionError):
            mistake()
    torch.cuda.current_stream(there.device).synchronize()
    assert there.is_cuda and not there.is_cpu and pinned.is_cpu
    assert pinned.tolist() == there.tolist() == [2, 2] and gpu.counts["waits"] == 2


def check_same_as_compiled(world):
    sentences = world.sentences(12, longest=10)
    found = run_batches(world, world.decoder("torch", "cuda", batch_words=50), sentences)
    generated.check_same_but_for_ties(found, run_batches(world, world.decoder(), sentences))


@each_reordering
def test_decoding_on_the_stand_in_equals_the_compiled_path(worlds, name):
    world = worlds(name)
    with stand_in():
        check_same_as_compiled(world)


@pytest.mark.parametrize("name", ["none", "neural", "span"])
@pytest.mark.parametrize(
    "search", [{"pop_limit": 7, "focus": 0.0}, {"pop_limit": 40, "cell_limit": 3, "beam": 4.0}]
)
def test_the_device_prunes_to_the_compiled_paths_forest(worlds, monkeypatch, name, search):
    monkeypatch.setattr("hpbgpu.search.chart.tensors.estimates._ROWS_AT_ONCE", 3000)
    world = worlds(name)
    sentences = world.sentences(5, longest=9)
    compiled, tensors = (
        world.decoder(backend, **search).search(sentences, True).forest
        for backend in ("compiled", "torch")
    )
    assert tensors.nodes == compiled.nodes < len(compiled.edges)
    for kind in (slice(compiled.nodes), slice(compiled.nodes, None)):
        assert sorted(tensors.edges[kind, CELL]) == sorted(compiled.edges[kind, CELL])
        assert np.sort(tensors.scores[kind]) == pytest.approx(
            np.sort(compiled.scores[kind]), abs=1e-3
        )


@each_reordering
def test_a_step_sends_nothing_up_and_brings_back_only_counts(worlds, monkeypatch, name):
    world, step, steps, moved = worlds(name), TensorChart._step, [], []

    def watched(*arguments):
        before = gpu.counts.copy()
        step(*arguments)
        steps.append(gpu.counts - before)

    monkeypatch.setattr(TensorChart, "_step", watched)
    with stand_in() as gpu:
        decoder = world.decoder("torch", "cuda", pop_limit=20)
        for sentences in (SENTENCES[1:], SENTENCES * 10):
            decoder.decode(sentences)
            moved.append(gpu.counts["bytes moved"])
    assert moved[0] == moved[1] > 0  # the tables go once
    assert len(steps) == (3 + 2) + (7 + 2)  # the glue rules take two more
    for counts in steps:
        assert counts["waits"] == counts["downloads"] == 4
        assert counts["bytes up"] == 0 < counts["bytes down"] < 200


def test_each_fusable_function_is_one_graph_that_changes_no_argument(worlds, monkeypatch):
    calls = {}

    def record(function, arguments):
        calls.setdefault(function, []).append(copy.deepcopy(arguments))
        return False

    monkeypatch.setattr(fusion, "_worth_fusing", record)
    worlds("span").decoder("torch", pop_limit=20).decode(SENTENCES)
    assert len(calls) >= 5
    for function, listed in calls.items():
        arguments, kept = (copy.deepcopy(listed[len(listed) // 2]) for _ in range(2))
        compiled = torch.compile(function, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(*arguments), function(*arguments))
        torch.testing.assert_close(arguments, kept)


@pytest.mark.parametrize("fault", [None, "no compiler", "wrong"])
def test_a_long_job_fuses_unless_that_fails(monkeypatch, gpu, fault):
    runs = []

    def compiler(function, **options):
        def compiled(values):
            runs.append(len(values))
            if fault == "no compiler":
                raise RuntimeError("Failed to find C compiler.")
            return function(values) + (fault == "wrong")

        return compiled

    monkeypatch.setattr(torch, "compile", compiler)
    monkeypatch.setattr(fusion, "EAGER_CALLS", 1)
    doubled = fusion.fused(lambda values: 2 * values)
    for size in (2, 1, 3, 4):
        assert doubled(torch.ones(size, device="cuda")).tolist() == [2] * size
    assert runs == ([3] if fault else [3, 3, 4])


@pytest.mark.parametrize("threads", [1, 32])
def test_two_feeders_are_in_flight_on_any_number_of_cores(worlds, threads):
    world, both, feeders = worlds("none"), threading.Barrier(2, timeout=60), set()

    def answer_once_both_have_come(name, tensors):
        if name == "download" and threading.get_ident() not in feeders:
            feeders.add(threading.get_ident())
            both.wait()

    with stand_in() as gpu:
        gpu.before = answer_once_both_have_come
        decoder = world.decoder("torch", "cuda", threads=threads, batch_words=10)
        run_batches(world, decoder, world.sentences(12))
    assert len(feeders) == 2


def test_later_jobs_use_the_same_streams_and_cudnn_is_left_as_found(worlds):
    world, seen = worlds("none"), set()

    def cudnn():
        return torch.backends.cudnn.allow_tf32, torch.backends.cuda.cudnn_sdp_enabled()

    with stand_in() as gpu:
        decoder = world.decoder("torch", "cuda", batch_words=3, pop_limit=5)
        gpu.before = lambda name, tensors: seen.add(cudnn())
        for _ in range(3):
            run_batches(world, decoder, SENTENCES[1:] * 2)
    assert 1 <= gpu.counts["streams"] <= 2
    assert seen == {(False, False)} and cudnn() == (True, True)


def test_batches_follow_the_devices_memory(worlds):
    world, words = worlds("none"), []
    for memory in (2 * 10**9, 8 * 10**9):
        with stand_in(memory=memory):
            words.append(BatchRunner(world.decoder("torch", "cuda")).batch_words)
    assert words == [5_000, 20_000]


def with_little_memory(world, gpu, most_sentences, sizes):
    """A decoder whose device fails halfway through a larger batch. It lists the `sizes` tried."""
    current, decoder = threading.local(), world.decoder("torch", "cuda", batch_words=1000)
    decode = decoder.decode

    def fail(name, tensors):
        current.steps += name == "download"
        if current.size > most_sentences and current.steps == 2:
            raise torch.OutOfMemoryError("CUDA out of memory")

    def watched(sentences, *rest, **named):
        current.size, current.steps = len(sentences), 0
        sizes.append(len(sentences))
        return decode(sentences, *rest, **named)

    decoder.decode, gpu.before = watched, fail
    return decoder


@pytest.mark.parametrize("name", ["none", "neural"])
def test_running_out_of_memory_halves_the_batch(worlds, name, caplog):
    world, sizes = worlds(name), []
    sentences = [tuple(np.roll(list("abcdefgh"), shift)[:3]) for shift in range(16)]
    with stand_in() as gpu:
        found = run_batches(world, with_little_memory(world, gpu, 2, sizes), sentences)
    generated.check_same_but_for_ties(found, run_batches(world, world.decoder(), sentences))
    assert max(sizes) >= 8 and max(sizes) // 2 in sizes and "Out of memory" in caplog.text
    assert sum(size for size in sizes if size <= 2) == len(sentences)


def test_a_sentence_that_cannot_fit_is_a_clear_error(worlds, gpu):
    world = worlds("none")
    with pytest.raises(HpbgpuError, match=r"Out of memory on a sentence of 7 words.*pop_limit"):
        run_batches(world, with_little_memory(world, gpu, 0, []), SENTENCES[:1])


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")]
)
def test_tables_that_cannot_fit_are_not_blamed_on_a_sentence(model, gpu, error):
    def fail(name, tensors):
        if name == "upload":
            raise error

    translator, gpu.before = Translator.load(model, device="cuda"), fail
    with pytest.raises(HpbgpuError, match=r"tables don't fit .* cuda\. Use backend=compiled"):
        translator.translate(["der mann sieht das buch ."])


@pytest.mark.cuda
@each_reordering
def test_search_on_a_gpu_equals_enumeration_and_the_compiled_path(worlds, name):
    generated.check_against_enumeration(worlds(name), backend="torch", device="cuda")
    check_same_as_compiled(worlds(name))


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("name", model_oracles.TRAINED)
def test_a_model_trained_on_a_device_learns_and_decodes_anywhere(train, tmp_path, name, device):
    folder = train(
        tmp_path / "model", reordering=name, device=device, **model_oracles.TINY_NETWORKS
    )
    summary = generated.load_model(folder, model_oracles.PLUGINS)[0].record["reordering"][name][
        "held_out"
    ]
    assert summary["loss"] < 0.9 * generated.prior_loss(summary)
    for where in {"cpu", device}:
        translator = Translator.load(folder, device=where, plugins=model_oracles.PLUGINS)
        assert translator.translate(["der mann sieht das buch ."]) == ["the man sees the book ."]


def test_auto_falls_back_to_the_cpu_says_so_and_leaves_torch_alone(train, tmp_path):
    folder = train(tmp_path / "model", reordering=model_oracles.TORCH_FREE)
    script = Path(__file__).parents[2] / "decode.py"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", script, f"model={folder}", "device=auto"],
        input="der mann sieht das buch .\n\n",
        env=os.environ | {"CUDA_VISIBLE_DEVICES": ""},
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
    )
    assert (done.returncode, done.stdout) == (0, "the man sees the book .\n\n"), done.stderr[-2000:]
    assert "device=cpu backend=compiled" in done.stderr
    imported = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert "numba" in imported and "torch" not in imported


def test_decoding_leaves_the_callers_torch_settings_alone(model):
    def settings():
        return torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()

    def in_a_new_thread():
        found = []
        thread = threading.Thread(target=lambda: found.append(torch.get_num_threads()))
        thread.start()
        thread.join()
        return found

    before = settings(), in_a_new_thread()
    translator = Translator.load(model, backend="torch", threads=2, search={"batch_words": 7})
    translator.translate(["der mann sieht das buch ."] * 8)
    assert (settings(), in_a_new_thread()) == before
