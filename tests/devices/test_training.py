"""Training networks on the stand-in for a GPU."""

import json
import logging

import numpy as np
import pytest
import torch

import hpbgpu
from hpbgpu import HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime, choose_runtime
from hpbgpu.neural.fitting import Fitter
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.stages import parser_part
from hpbgpu.reordering.span.training import SpanTrainer
from hpbgpu.rescoring.guided.training import TransformerTrainer
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.training.presets import PRESETS
from hpbgpu.translation.assembly import load_model
from tests.support import generated, model_oracles
from tests.support.gpu import stand_in
from tests.support.treebanks import TINY as TINY_PARSER
from tests.support.treebanks import write_treebank

TINY = model_oracles.TINY_NETWORKS | {
    "joint": {"epochs": 1, "embedding": 4, "hidden": 8, "classes": 3},
    "sequence": {"epochs": 1, "hidden": 8, "classes": 3},
    "transformer": {"epochs": 1, "hidden": 8, "encoder_layers": 1, "decoder_layers": 1},
}
NETWORKS = {name: {"reordering": name} for name in ("maxent", "neural", "custom", "span")}
NETWORKS |= {
    name: {"reordering": "none", "extras": name} for name in ("joint", "forward", "transformer")
}


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr("hpbgpu.neural.fitting._FEWEST_STEPS", 4)
    monkeypatch.setattr("hpbgpu.neural.fitting._TIMED_STEPS", 1)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """fit(folder, name, device) gives the network's part. All runs in a folder share a cache."""
    corpus = generated.random_corpus(5, size=12)
    data = generated.write_corpus(corpus, tmp_path_factory.mktemp("pairs") / "train")

    def run(folder, name, device, **more):
        usual = {"text": "tokenized", "tuner": "none", "threads": 1, "cache": folder / "cache"}
        settings = usual | TINY | NETWORKS[name] | more
        hpbgpu.train(model=folder / "model", data=data, device=device, **settings)
        return load_model(folder / "model", model_oracles.PLUGINS)[0].parts[name]

    return run


def check_same_weights(found, expected):
    assert found.arrays.keys() == expected.arrays.keys()
    # A CPU has kernels of its own, and Adam magnifies the rounding in a gradient that is truly 0.
    for name, array in expected.arrays.items():
        np.testing.assert_allclose(found.arrays[name], array, atol=1e-3, err_msg=name)


def torch_settings():
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.backends.cudnn.allow_tf32,
        torch.backends.cuda.mem_efficient_sdp_enabled(),
        torch.utils.deterministic.fill_uninitialized_memory,
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_a_gpu_learns_the_cpus_weights_and_waits_once_an_epoch(fit, tmp_path, monkeypatch, name):
    expected, epoch, seen = fit(tmp_path, name, "cpu"), Fitter._epoch, []

    def watched(*arguments):
        gpu.counts.clear()
        loss = epoch(*arguments)
        seen.append((gpu.counts["waits"], gpu.counts["bytes up"] > 0, *torch_settings()))
        return loss

    monkeypatch.setattr(Fitter, "_epoch", watched)
    with stand_in() as gpu:
        check_same_weights(fit(tmp_path, name, "cuda"), expected)
    # So the CPU's stage was not taken from the cache.
    assert seen == [(1, True, True, False, False, False)]
    assert torch_settings() == (False, True, True, True)


def test_the_scaler_backs_off_when_only_a_layers_gradient_overflows(fit, tmp_path, monkeypatch):
    update, scales = TransformerTrainer._update, []

    def overflowing(trainer):
        if not scales:
            trainer._parts.network.memory.grad[0, 0] = torch.inf
        update(trainer)
        scales.append(trainer._scaler.get_scale())

    monkeypatch.setattr(TransformerTrainer, "_update", overflowing)
    with stand_in():
        arrays = fit(tmp_path, "transformer", "cuda").arrays
    assert set(scales) == {2**15} and np.isfinite(arrays["memory"]).all()


@pytest.mark.parametrize("preset", [name for name in PRESETS if name != "none"])
def test_a_preset_trains_on_a_gpu_and_decodes_there_as_on_the_cpu(tmp_path, preset):
    corpus = generated.random_corpus(5, size=12)
    data = generated.write_corpus(corpus, tmp_path / "train")
    lines, model = [" ".join(pair[0]) for pair in corpus[:3]], tmp_path / "model"
    settings = {"text": "tokenized", "tuner": "none", "threads": 1, "cache": tmp_path / "cache"}
    settings |= {name: own for name, own in TINY.items() if name not in ("maxent", "custom")}
    if preset == "large":  # it translates this back, on the GPU
        settings["lm"] = {"text": tmp_path / f"train.{data['target']}"}
    with stand_in(half=True) as gpu:
        hpbgpu.train(model=model, data=data, device="cuda", preset=preset, **settings)
        assert bool(gpu.counts["bytes up"]) == (preset != "fast")
        found = hpbgpu.Translator.load(model, device="cuda").nbest(lines, 1)
    expected = hpbgpu.Translator.load(model, device="cpu").nbest(lines, 1)
    totals = ([best.total for [best] in lists] for lists in (found, expected))
    np.testing.assert_allclose(*totals, atol=0.02)


def test_the_parser_learns_the_cpus_weights_and_scores(tmp_path, gpu):
    treebank = str(write_treebank(tmp_path / "de"))
    settings = ParserSettings(**TINY_PARSER | {"epochs": 1})
    expected, found = (
        parser_part(Stages(tmp_path), treebank, settings, Runtime(device))
        for device in ("cpu", "cuda")
    )
    assert gpu.counts["bytes up"]
    check_same_weights(found, expected)
    analysers = (Analyser(found, Runtime(device, "torch")) for device in ("cpu", "cuda"))
    assert np.array_equal(*(each.tags([["das", "buch"]]).values for each in analysers))


def test_auto_measures_the_parser_too(tmp_path, monkeypatch, gpu):
    monkeypatch.setattr(Fitter, "step_seconds", lambda fitter: 1 + (fitter.device.type == "cuda"))
    treebank, settings = write_treebank(tmp_path / "de"), TINY_PARSER | {"epochs": 1}
    parser_part(Stages(tmp_path), str(treebank), ParserSettings(**settings), choose_runtime())
    assert gpu.counts["bytes moved"] and not gpu.counts["bytes up"]  # only the trial went there


@pytest.mark.parametrize("name", ["neural", "span", "transformer"])
def test_half_precision_gives_nearly_the_cpus_losses(fit, tmp_path, name):
    expected, seen = fit(tmp_path, name, "cpu").meta["curve"][0], set()
    with stand_in(half=True) as gpu:
        gpu.before = lambda name, tensors: seen.update(tensor.dtype for tensor in tensors)
        found = fit(tmp_path, name, "cuda").meta["curve"][0]
    assert torch.float16 in seen and found["training"] == pytest.approx(expected["training"], 0.1)


@pytest.mark.parametrize("first, second", [("cpu", "cuda"), ("cuda", "cpu")])
def test_another_device_goes_on_from_a_checkpoint(fit, tmp_path, monkeypatch, gpu, first, second):
    settings, epoch, epochs = {"span": TINY["span"] | {"epochs": 2}}, Fitter._epoch, []
    expected = fit(tmp_path / "whole", "span", "cpu", **settings)

    def interrupted(fitter, number, processes):
        epochs.append((number, fitter.device.type))
        if len(epochs) == 2:
            raise KeyboardInterrupt
        return epoch(fitter, number, processes)

    monkeypatch.setattr(Fitter, "_epoch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path, "span", first, **settings)
    check_same_weights(fit(tmp_path, "span", second, **settings), expected)
    assert epochs == [(0, first), (1, first), (1, second)]


def test_minibatches_halve_when_memory_runs_out(fit, tmp_path, monkeypatch, gpu, caplog):
    monkeypatch.setattr("hpbgpu.neural.fitting._FEWEST_STEPS", 1)
    loss, most, tried = SpanTrainer.loss, [3], []

    def limited(trainer, batch):
        tried.append(len(batch.sentences))
        if len(batch.sentences) > most[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return loss(trainer, batch)

    monkeypatch.setattr(SpanTrainer, "loss", limited)
    fit(tmp_path, "span", "cuda", span=TINY["span"] | {"epochs": 2})
    # Each of the 11 training sentences is learnt from once an epoch, and the size is remembered.
    assert sum(size for size in tried if size <= 3) == 2 * 11
    assert sum(size > 3 for size in tried) == 2 and "1/4 the size" in caplog.text

    most[0] = 0
    with pytest.raises(HpbgpuError, match=r"cuda is out of memory for this network.*device=cpu"):
        fit(tmp_path, "span", "cuda")


@pytest.mark.parametrize("faster", ["cpu", "cuda"])
def test_auto_trains_where_steps_are_faster(fit, tmp_path, monkeypatch, gpu, caplog, faster):
    measure, timed = Fitter.step_seconds, []

    def rigged(fitter):
        timed.append(fitter.device.type)
        return measure(fitter) + 100 * (fitter.device.type != faster)

    expected = fit(tmp_path / "plain", "span", "cpu")
    monkeypatch.setattr(Fitter, "step_seconds", rigged)
    for cache in ("one", "two"):
        gpu.counts.clear()
        caplog.clear()
        with caplog.at_level(logging.INFO, "hpbgpu"):
            check_same_weights(fit(tmp_path / cache, "span", "auto"), expected)
        assert f"span: training on {faster}" in caplog.text
    assert timed == ["cpu", "cuda"] and bool(gpu.counts["bytes up"]) == (faster == "cuda")
    [kept] = (tmp_path / "home").glob("speeds/*")
    assert json.loads(kept.read_text()).keys() == {"cpu", "gpu"}
