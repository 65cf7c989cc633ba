"""The GPU path, as far as it can be checked without one; and the tests that need one.

The `meta` device has shapes and no values, so it fails on whatever would make the host wait
for a GPU. Stand-ins for `Transfer` count the traffic and inject failures.
"""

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
from hpbgpu.core.parallel import runtime as devices
from hpbgpu.reordering.orientation.instances import extract_instances
from hpbgpu.reordering.orientation.training import Trainer, minibatch
from hpbgpu.settings.features import ClassifierSettings
from tests.support import generated, model_oracles, readers
from tests.support.devices import Operations, StandIn, on_stand_in, run_batches

each_reordering = pytest.mark.parametrize("name", model_oracles.REORDERINGS)
# The run on the CPU keeps the test itself in working order.
each_device = pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)]
)
SENTENCES = [tuple("abcdefg"), ("e", "new", "a"), ()]


@each_reordering
def test_decoding_runs_on_the_meta_device_and_uploads_its_tables_once(worlds, name):
    world, transfer = worlds(name), StandIn("meta")
    decoder, beside_uploads = on_stand_in(world, transfer), []
    for sentences in ([()], [("a", "new"), ()]):
        transfer.uploaded = 0
        with Operations() as operations:
            found = decoder.decode(sentences, len(sentences))
        beside_uploads.append(operations.moved - transfer.uploaded)
    assert found.values.shape[1] == len(world.system.weights)
    assert beside_uploads[0] > 0 and beside_uploads[1] == 0
    scorers = sum(feature.state_size > 0 for feature in world.system.features)
    assert len(transfer.tables) >= scorers and set(transfer.tables.values()) == {1}


@each_reordering
@pytest.mark.parametrize("widest", [3, 9])
def test_one_download_for_each_span_width(worlds, name, widest):
    transfer = StandIn()
    sentences = [tuple("abcdefghi"[:length]) for length in range(widest + 1)]
    on_stand_in(worlds(name), transfer).decode(sentences)
    # The glue rules take two more steps, and a reordering model may fetch its guide.
    assert widest + 2 <= transfer.downloads <= widest + 2 + (name != "none")


@each_reordering
def test_tensor_operations_do_not_grow_with_the_batch(worlds, name):
    decoder, counts = on_stand_in(worlds(name), StandIn()), []
    decoder.decode(SENTENCES)  # moves the tables
    for copies in (1, 30):
        with Operations() as operations:
            decoder.decode(SENTENCES * copies)
        counts.append(operations.count)
    # The arrays of states double when full, which may happen a step sooner or later.
    assert 100 < counts[1] <= counts[0] + 12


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


def test_two_batches_are_in_flight_with_one_thread(worlds):
    world, both, waiting = worlds("none"), threading.Barrier(2, timeout=60), threading.local()

    class Slow(StandIn):
        """Answers a batch only once another has reached the device too."""

        def download(self, tensor):
            if not hasattr(waiting, "done"):
                waiting.done = both.wait()
            return super().download(tensor)

    sentences = world.sentences(12)
    found = run_batches(world, on_stand_in(world, Slow(), threads=1, batch_words=10), sentences)
    generated.check_same_but_for_ties(found, run_batches(world, world.decoder(), sentences))


def with_little_memory(world, most_sentences, sizes):
    """A decoder whose device fails halfway through a larger batch. It lists the `sizes` tried."""
    current = threading.local()

    class Small(StandIn):
        def download(self, tensor):
            current.steps += 1
            if current.size > most_sentences and current.steps == 2:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return super().download(tensor)

    decoder = on_stand_in(world, Small(), batch_words=1000)
    decode = decoder.decode

    def watched(sentences, *rest, **named):
        current.size, current.steps = len(sentences), 0
        sizes.append(len(sentences))
        return decode(sentences, *rest, **named)

    decoder.decode = watched
    return decoder


@each_reordering
def test_running_out_of_memory_halves_the_batch(worlds, name, caplog):
    world, sizes = worlds(name), []
    sentences = [tuple(np.roll(list("abcdefgh"), shift)[:3]) for shift in range(16)]
    found = run_batches(world, with_little_memory(world, 2, sizes), sentences)
    generated.check_same_but_for_ties(found, run_batches(world, world.decoder(), sentences))
    assert max(sizes) >= 8 and max(sizes) // 2 in sizes and "Out of memory" in caplog.text
    assert sum(size for size in sizes if size <= 2) == len(sentences)


def test_a_sentence_that_cannot_fit_is_a_clear_error(worlds):
    world = worlds("none")
    with pytest.raises(HpbgpuError, match=r"Out of memory on a sentence of 7 words.*pop_limit"):
        run_batches(world, with_little_memory(world, 0, []), SENTENCES[:1])


@pytest.mark.parametrize("name", model_oracles.TRAINED)
def test_a_training_step_runs_on_the_meta_device(worlds, name):
    world = worlds(name)
    network = model_oracles.as_trained(world.system.features[-1]).train().requires_grad_()
    instances = extract_instances(readers.bitext_of(world.corpus)[0], 10, True)
    trainer = Trainer(network, instances, ClassifierSettings(), torch.device("meta"))
    loss = trainer.step(
        trainer.disguise(
            minibatch(trainer.instances, np.arange(4), False), np.random.default_rng(0)
        )
    )
    assert loss.is_meta and loss.shape == ()
    assert all(weights.grad.is_meta for weights in network.parameters())


@each_device
@each_reordering
def test_decoding_on_a_device_equals_the_compiled_path(worlds, name, device):
    world = worlds(name)
    sentences = world.sentences(12, longest=10)
    found = run_batches(world, world.decoder("torch", device, threads=2, batch_words=30), sentences)
    generated.check_same_but_for_ties(found, run_batches(world, world.decoder(), sentences))


@pytest.mark.cuda
@each_reordering
def test_unpruned_search_on_a_gpu_equals_enumeration(worlds, name):
    generated.check_against_enumeration(worlds(name), backend="torch", device="cuda")


@each_device
@pytest.mark.parametrize("name", model_oracles.TRAINED)
def test_a_model_trained_on_a_device_learns_and_decodes_anywhere(train, tmp_path, name, device):
    # A GPU gets a cache of its own, or it would find the CPU's classifier there.
    own = {} if device == "cpu" else {"cache": tmp_path / "cache"}
    folder = train(
        tmp_path / "model", reordering=name, device=device, **own, **model_oracles.TINY_NETWORKS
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


@pytest.mark.parametrize("device", ["cuda", "cuda:1"])
def test_asking_for_a_gpu_without_one_is_a_clear_error(command, model, corpus, monkeypatch, device):
    monkeypatch.setattr(devices, "driver_gpus", lambda: 0)
    arguments = f"model={model}", f"input={corpus / 'test.de'}", f"device={device}"
    status, output, errors = command("decode", *arguments)
    assert (status, output) == (1, "")
    assert f"device={device} " in errors and "no GPU" in errors and "device=cpu" in errors


def test_the_choice_on_a_machine_with_one_gpu(monkeypatch):
    monkeypatch.setattr(devices, "usable_gpus", lambda: 1)
    assert devices.choose_runtime("auto", "auto", 1) == devices.Runtime("cuda", "torch", 1)
    assert devices.choose_runtime("cpu", "auto", 1) == devices.Runtime("cpu", "compiled", 1)
    with pytest.raises(HpbgpuError, match="cuda:1"):
        devices.choose_runtime("cuda:1")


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
