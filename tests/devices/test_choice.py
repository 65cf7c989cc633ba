"""Finding a GPU, and what `device=auto` does with one."""

import logging
import os
import pickle
from types import SimpleNamespace

import pytest
import torch

from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.parallel import gpus
from hpbgpu.core.parallel.runtime import Runtime, choose_runtime
from hpbgpu.translation import placement
from hpbgpu.translation.engine import Engine
from tests.support.gpu import stand_in

LINES = ["das buch"] * 4


@pytest.mark.parametrize(
    "system, nvidia, amd, build, expected",
    [
        ("linux x86_64", 1, None, {"cuda": "12.8"}, True),
        ("linux x86_64", 1, None, {}, False),
        ("linux x86_64", 0, "/dev/kfd", {"hip": "6.4"}, True),
        ("linux x86_64", 0, "/dev/dxg", {"hip": "6.4"}, True),
        ("linux x86_64", 0, None, {"hip": "6.4"}, False),
        ("linux x86_64", 0, "/dev/kfd", {"cuda": "12.8"}, False),
        ("win32 AMD64", 0, None, {"hip": "7.1"}, True),
        ("win32 AMD64", 0, None, {}, False),
        ("darwin arm64", 0, None, {}, True),
        ("darwin x86_64", 0, None, {}, False),
    ],
)
def test_a_gpu_needs_a_driver_and_a_build_for_it(monkeypatch, system, nvidia, amd, build, expected):
    name, machine = system.split()
    monkeypatch.setattr(gpus, "sys", SimpleNamespace(platform=name))
    monkeypatch.setattr(gpus, "platform", SimpleNamespace(machine=lambda: machine))
    monkeypatch.setattr(gpus, "Path", lambda path: SimpleNamespace(exists=lambda: path == amd))
    monkeypatch.setattr(gpus, "driver_gpus", lambda: nvidia)
    monkeypatch.setattr(gpus, "torch_build", lambda: build)
    assert choose_runtime().undecided == expected


def test_the_build_is_read_as_torch_reports_it():
    assert list(gpus.torch_build().values()) == [
        torch.__version__,
        torch.version.cuda,
        torch.version.hip,
    ]


@pytest.mark.parametrize("device", ["cuda", "cuda:1", "mps"])
def test_asking_for_a_gpu_without_one_is_a_clear_error(command, model, corpus, monkeypatch, device):
    monkeypatch.setattr(gpus, "listed_gpus", list)
    monkeypatch.setattr(gpus, "driver_gpus", lambda: 0)
    arguments = f"model={model}", f"input={corpus / 'test.de'}", f"device={device}"
    status, output, errors = command("decode", *arguments)
    assert (status, output) == (1, "")
    assert f"device={device} " in errors and "no GPU" in errors and "device=cpu" in errors


def test_named_settings_are_obeyed(gpu):
    assert choose_runtime("cuda", "auto", 1) == Runtime("cuda", "torch", 1)
    assert choose_runtime("auto", "torch", 1) == Runtime("cuda:0", "torch", 1)
    assert choose_runtime("cpu", "auto", 1) == Runtime("cpu", "compiled", 1)
    with pytest.raises(HpbgpuError, match=r"cuda:1 .* only cuda:0"):
        choose_runtime("cuda:1")


def test_an_old_pytorch_stays_off_apples_gpu(monkeypatch, caplog):
    ones = torch.ones(2, 2)
    monkeypatch.setattr(torch, "ones", lambda size, device: ones)
    monkeypatch.setattr(gpus, "may_have_gpu", lambda: True)
    monkeypatch.setattr(gpus, "listed_gpus", lambda: ["mps"])
    monkeypatch.setattr(gpus, "torch_build", lambda: {"__version__": "2.9.1"})
    assert choose_runtime().gpu_if_any() == "cpu" and "needs PyTorch 2.13" in caplog.text
    with pytest.raises(HpbgpuError, match=r"needs PyTorch 2\.13.*device=cpu"):
        choose_runtime("mps")
    monkeypatch.setattr(gpus, "torch_build", lambda: {"__version__": "2.13.0+cpu"})
    assert choose_runtime("mps", "auto", 1) == Runtime("mps", "torch", 1)


def test_a_card_that_torch_cannot_run_is_passed_over(gpu, caplog):
    def fail(name, tensors):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging, …")

    gpu.before = fail
    assert choose_runtime("auto", "torch").device == choose_runtime().gpu_if_any() == "cpu"
    assert "can't use cuda:0: CUDA error: no kernel image" in caplog.text
    with pytest.raises(HpbgpuError, match=r"no kernel image is available\)\. Use device=cpu"):
        choose_runtime("cuda")


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_worker_resolves_auto_for_itself(model, monkeypatch, backend):
    monkeypatch.setattr(gpus, "may_have_gpu", lambda: False)
    from_plain = pickle.dumps(Engine.load(model, choose_runtime("auto", backend, 4)))
    with stand_in():
        from_gpu = pickle.dumps(Engine.load(model, choose_runtime("auto", backend, 4)))
        on_gpu = pickle.loads(from_plain).runtime
        assert (on_gpu.gpu_if_any(), on_gpu.threads) == ("cuda:0", 1)
    on_plain = pickle.loads(from_gpu).runtime
    assert (on_plain.device, on_plain.undecided) == ("cpu", False)


@pytest.fixture
def clock(monkeypatch):
    """Gives the speeds `rates[device]`, and lists the devices `timed`."""
    rigged = SimpleNamespace(rates={}, timed=[])

    def measure(engine, segments, size):
        rigged.timed.append(engine.runtime.device)
        return rigged.rates[engine.runtime.device], 0.5

    monkeypatch.setattr(placement, "timed", measure)
    monkeypatch.setattr(placement, "_FEWEST_WORDS", 10)
    return rigged


def test_a_measurement_grows_until_a_gpus_launches_no_longer_count(monkeypatch):
    now, sizes = [0.0], []

    def decode(engine, sample, size):
        sizes.append(len(sample))
        now[0] += 0.6 + len(sample) / 100

    monkeypatch.setattr(placement, "best_totals", decode)
    monkeypatch.setattr(placement, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    found = placement.timed(None, ["nine word"] * 5000, 0)
    assert sizes == [4, 16, 64, 256] and found == pytest.approx((2560 / 3.16, 0.64))


def downloads_in(gpu, translator, lines):
    gpu.counts.clear()
    assert translator.translate(lines) == ["the book"] * len(lines)
    return gpu.counts["downloads"]


@pytest.mark.parametrize("faster", ["cpu", "cuda:0"])
def test_auto_measures_once_and_takes_the_faster_place(model, gpu, clock, caplog, faster):
    clock.rates = {"cpu": 0.1, "cuda:0": 0.1} | {faster: 100}
    translator = Translator.load(model)
    assert not downloads_in(gpu, translator, LINES[:1]) and not clock.timed  # too short to measure
    with caplog.at_level(logging.INFO, "hpbgpu"):
        downloads_in(gpu, translator, LINES)
    assert f"device=auto chose device={faster}" in caplog.text
    downloads_in(gpu, again := Translator.load(model), LINES)
    assert bool(gpu.counts["calls"]) == (faster != "cpu") and clock.timed == ["cpu", "cuda:0"]
    assert bool(downloads_in(gpu, again, LINES)) == (faster != "cpu")


def test_a_short_job_stays_on_the_cpu_and_tuning_keeps_its_weights(model, gpu, clock):
    clock.rates = {"cpu": 10, "cuda:0": 1000}
    engine = Engine.load(model, choose_runtime())
    assert downloads_in(gpu, Translator(engine), LINES * 50)
    assert not downloads_in(gpu, Translator(engine), LINES[:1])
    [[usual]] = Translator(engine).nbest(LINES[:1], 1)
    doubled = Translator(engine.with_weights(2 * engine.system.weights)).nbest(LINES, 1)
    assert gpu.counts["downloads"] and doubled[0][0].total == pytest.approx(2 * usual.total, 1e-4)


@pytest.mark.parametrize("fault", ["no such operation", "not the CPU's"])
def test_auto_leaves_a_faulty_gpu_alone_for_a_day(model, gpu, clock, caplog, tmp_path, fault):
    def spoil(name, tensors):
        if name == "index_select" and fault == "no such operation":
            raise NotImplementedError(fault)
        if name == "download":
            tensors[0].zero_()

    clock.rates, gpu.before = {"cpu": 1, "cuda:0": 1000}, spoil
    downloads_in(gpu, Translator.load(model), LINES)
    assert fault in caplog.text
    gpu.before = lambda name, tensors: None
    assert not downloads_in(gpu, Translator.load(model), LINES)
    [kept] = (tmp_path / "home").glob("speeds/*")
    os.utime(kept, (0, 0))
    assert downloads_in(gpu, Translator.load(model), LINES)


def test_the_search_can_stay_compiled_while_the_second_pass_moves(
    train, tmp_path, gpu, monkeypatch, caplog
):
    def rigged(engine, segments, size):
        return 1e3 if engine.runtime == Runtime("cuda:0", "compiled", 1) else 0.1, 0

    monkeypatch.setattr(placement, "timed", rigged)
    monkeypatch.setattr(placement, "_FEWEST_WORDS", 10)
    tiny = {"sequence": {"epochs": 1, "hidden": 8, "classes": 3}, "rescoring": {"size": 3}}
    folder = train(tmp_path / "model", reordering="none", extras="forward", **tiny)
    expected = Translator.load(folder, device="cpu").translate(LINES)
    with caplog.at_level(logging.INFO, "hpbgpu"):
        assert Translator.load(folder, threads=1).translate(LINES) == expected
    assert "chose device=cuda:0 backend=compiled" in caplog.text
