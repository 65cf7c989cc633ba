"""A pretrained network in the second pass, against transformers' own loss on one text at a time."""

import json
import sys

import numpy as np
import pytest
import torch

import hpbgpu
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.pretrained.loading import Checkpoint
from hpbgpu.rescoring.pretrained.rescorer import PretrainedRescorer
from hpbgpu.search.translations import Translations
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.settings.features import PretrainedSettings
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.training.plan import resolve_auto, validate
from hpbgpu.training.presets import PRESETS
from tests.support.pretrained import ids, save_network

SOURCES = {"er liest .": "Er liest.", "ja": "Ja"}
LISTS = [
    {"he reads .": "He reads.", "he reads , too .": "He reads, too.", "he": "He", "": ""},
    {"yes": "Yes", "he reads": "He reads", "y " * 99 + "s": "Y " + "y " * 98 + "s"},
]


@torch.no_grad()
def log_prob(network, prompt, text):
    given, wanted = ids(prompt), [*ids(text), 1]
    if network.config.is_encoder_decoder:
        given, labels = [*given, 1], wanted
    else:
        given, labels = [1, *given, *wanted], [-100] * (1 + len(given)) + wanted
    loss = network(input_ids=torch.tensor([given]), labels=torch.tensor([labels])).loss
    return -float(loss) * len(wanted)


def scored(folder, prompt, transfer):
    words, texts = Vocabulary(), [text.split() for some in LISTS for text in some]
    sentences = np.repeat(np.arange(len(LISTS)), list(map(len, LISTS)))
    found = Translations(sentences, words.encode(texts, grow=True), [], np.zeros(len(texts)))
    checkpoint = Checkpoint(PretrainedSettings(str(folder), prompt))
    rescorer = PretrainedRescorer(checkpoint, TextProcessor(), words, ("de", "en"))
    values = rescorer.values([line.split() for line in SOURCES], found, np.zeros(0), transfer)
    return values, transfer.resident(rescorer, checkpoint.network)


@pytest.mark.parametrize(
    ("kind", "prompt", "in_trees"),
    [("gpt2", "", True), ("gpt2", "{source}=", True), ("bloom", "", False), ("t5", "", False)],
)
def test_values_are_the_log_probabilities_of_restored_text(kind, prompt, in_trees, tmp_path):
    network = save_network(tmp_path, kind)
    values, loaded = scored(tmp_path, prompt, Transfer("cpu"))
    prompt = prompt or "{source}" * (kind == "t5")
    wanted = [
        log_prob(network, prompt.format(source=source), text)
        for source, some in zip(SOURCES.values(), LISTS, strict=True)
        for text in some.values()
    ]
    assert values == pytest.approx(wanted, rel=1e-4) and loaded.reads_trees == in_trees


def test_a_text_longer_than_the_network_reads_is_scored_in_parts(tmp_path):
    network = save_network(tmp_path, n_positions=101)
    text = [*ids([*LISTS[1].values()][-1]), 1]
    parts = torch.tensor([[1, *text[:100]], [1, *text[100:]]])
    wanted = -200 * network(input_ids=parts, labels=parts).loss.item()
    assert scored(tmp_path, "", Transfer("cpu"))[0][-1] == pytest.approx(wanted, rel=1e-4)


def test_a_run_tunes_and_saves_the_feature_and_names_a_network_that_is_gone(train, tmp_path):
    network = save_network(tmp_path / "t5", "t5")
    settings = {"pretrained.model": str(tmp_path / "t5"), "rescoring.size": 3, "tuning.rounds": 1}
    folder = train(
        tmp_path / "model",
        text="raw",
        preset="fast",
        tuner="mira",
        data={"alignment": None},
        **settings,
    )
    line = "der hundemann liest ein buch."
    [[best]] = hpbgpu.Translator.load(folder).nbest([line], 1)
    assert best.features["Pretrained"] == pytest.approx([log_prob(network, line, best.text)], 1e-4)
    assert json.loads((folder / "manifest.json").read_text())["record"]["rescoring"]["rounds"]
    (tmp_path / "t5").rename(tmp_path / "moved")
    with pytest.raises(hpbgpu.HpbgpuError, match="t5 is no folder"):
        hpbgpu.Translator.load(folder)


def refusal(model, **more):
    settings = TrainSettings(pretrained=PretrainedSettings(model and str(model)), **more)
    with pytest.raises(hpbgpu.HpbgpuError) as error:
        validate(settings, ())
    return str(error.value)


def test_what_cannot_be_used_is_refused_before_training(tmp_path, monkeypatch):
    save_network(tmp_path / "bert", "bert", intermediate_size=16)
    save_network(tmp_path / "t5", "t5")
    assert "neither causal nor" in refusal(tmp_path / "bert")
    assert "preorder=btg" in refusal(tmp_path / "t5", preorder="btg")
    (tmp_path / "t5" / "model.safetensors").unlink()
    assert "can't be opened" in refusal(tmp_path / "t5")
    assert "can't be opened" in refusal(tmp_path)
    assert "needs a model" in refusal(None, extras="pretrained")
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "pip install '.[pretrained]'" in refusal(tmp_path / "bert")


def test_a_models_own_code_is_never_run(tmp_path):
    save_network(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n")
    config = json.loads((tmp_path / "config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert "code of its own" in refusal(tmp_path) and not (tmp_path / "ran").exists()


def test_no_preset_has_the_feature():
    for preset in PRESETS:
        assert "pretrained" not in resolve_auto(TrainSettings(preset=preset)).extras
