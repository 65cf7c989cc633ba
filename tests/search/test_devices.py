"""Decoding on a GPU, as far as the stand-in can check it; and the tests that need a real one."""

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


@each_reordering
def test_a_width_takes_one_wait_and_as_many_calls_for_any_batch(worlds, name):
    world, counts = worlds(name), []
    with stand_in() as gpu:
        decoder = world.decoder("torch", "cuda")
        for sentences in ([("a", "b", "c")], SENTENCES, SENTENCES * 30):
            gpu.counts.clear()
            decoder.decode(sentences)
            counts.append(gpu.counts.copy())
    first, few, many = counts
    assert first["bytes moved"] > 0 == few["bytes moved"]  # the tables go once
    # The glue rules take two more steps, and a reordering model may fetch its guide.
    assert few["waits"] == few["downloads"] == first["downloads"] + 7 - 3
    assert 7 + 2 <= few["waits"] <= 7 + 2 + (name != "none")
    # The arrays of states double when full, which may happen a step sooner or later.
    assert 100 < many["calls"] <= few["calls"] + 24


@each_reordering
def test_each_tensor_scorer_is_one_graph(worlds, name, monkeypatch):
    world, calls = worlds(name), {}

    def recording(feature, make):
        def tensor_scorer(batch, transfer):
            scorer = make(batch, transfer)

            def score(*tensors):
                calls.setdefault(feature, []).append((scorer, [each.clone() for each in tensors]))
                return scorer(*tensors)

            return score

        return tensor_scorer

    # The language model's scorer is the same in every system, so `none` alone checks it.
    chosen = [
        f for f in world.system.features if f.state_size and (f.name == "LM") == (name == "none")
    ]
    for feature in chosen:
        monkeypatch.setattr(feature, "tensor_scorer", recording(feature, feature.tensor_scorer))
    world.decoder("torch").decode(SENTENCES)
    assert len(calls) == len(chosen) > 0
    for scorer, tensors in (own[3] for own in calls.values()):
        torch.compiler.reset()
        with torch.no_grad():
            compiled = torch.compile(scorer, fullgraph=True, backend="eager")
            torch.testing.assert_close(compiled(*tensors), scorer(*tensors))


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
