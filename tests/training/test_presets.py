"""What the presets stand for, and the count-based extras."""

import json
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from sacrebleu import corpus_bleu

from hpbgpu import HpbgpuError, Translator
from hpbgpu.lm.estimate import estimate
from hpbgpu.lm.packed import STEP
from hpbgpu.neural.word_classes import exchanged
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.settings.features import ClassifierSettings, NeuralSettings, SpanSettings
from hpbgpu.text.vocabulary import BEGIN, END, RESERVED, Vocabulary
from hpbgpu.training.plan import resolve_auto, validate
from hpbgpu.training.presets import PRESETS
from tests.oracles import naive, naive_extras
from tests.rescoring.test_neural_search import TINY
from tests.support import generated, generated_phrases, readers
from tests.support.gpu import stand_in


def decided(**settings):
    named = [key if key != "maxent" else "maxent.epochs" for key in settings]
    return resolve_auto(TrainSettings(**settings), named)


def extras(**settings):
    return set(decided(**settings).extras)


def test_data_alone_gives_the_default_preset():
    assert (
        extras()
        == extras(system="phrase", preset="default")
        == set(PRESETS["default"].extras)
        > {"joint"}
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"reordering": "maxent"},
        {"reordering": "none"},
        {"system": "phrase"},
        {"preorder": "tree"},
        {"maxent": ClassifierSettings(epochs=1)},
        {"maxent": ClassifierSettings()},
    ],
)
def test_naming_a_method_gives_it_over_the_plain_system(settings):
    found = decided(**settings)
    assert found.extras == [] and found.tuner == ("mert" if "system" in settings else "mira")
    assert found.reordering == settings.get("reordering", found.reordering)


def test_named_settings_win_over_the_preset():
    found = decided(preset="best", reordering="rule", tuner="pro")
    assert (found.reordering, found.tuner) == ("rule", "pro")
    assert set(found.extras) == set(PRESETS["best"].extras)
    assert extras(preset="best", extras="none") == set()
    assert extras(reordering="none", extras=["mbr", "joint"]) == {"joint", "mbr"}


def test_the_default_has_small_networks_unless_the_user_says_otherwise():
    usual, small = (NeuralSettings(), SpanSettings()), decided()
    assert small.reordering == ["neural", "span"]
    assert small.neural.hidden < usual[0].hidden and small.span.epochs < usual[1].epochs
    named = resolve_auto(TrainSettings(), ["span.epochs"])
    assert (named.span.epochs, named.span.hidden) == (usual[1].epochs, small.span.hidden)
    for settings in (
        {"preset": "best"},
        {"preset": "default", "reordering": ["neural", "span"]},
        {"preset": "default", "system": "phrase", "reordering": "neural"},
    ):
        found = decided(**settings)
        assert (found.neural, found.span) == usual


def test_only_a_presets_own_reordering_gives_way_to_memory(train, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("hpbgpu.stages.recipe._TOKEN_BYTES", 10**7)
    settings = {"preset": "default", "extras": "counts", "memory": "1GB"}
    manifest = json.loads((train(tmp_path / "model", **settings) / "manifest.json").read_text())
    assert not manifest["parts"].keys() & {"neural", "span"}
    assert "preset=default goes on with reordering=none" in caplog.text
    with pytest.raises(HpbgpuError, match="reordering=span takes about"):
        train(tmp_path / "model", reordering="span", **settings)


@pytest.mark.parametrize(
    "pairs",
    [
        [("hund", "dog", "0-0")],
        # The pair that is held out has no bispan of up to two words.
        [("a b c", "x", "0-0 1-0 2-0"), ("hund", "dog", "0-0")],
    ],
)
def test_the_default_trains_on_next_to_nothing(train, tmp_path, pairs):
    for suffix, lines in zip(("de", "en", "align"), zip(*pairs, strict=True), strict=True):
        (tmp_path / f"train.{suffix}").write_text("\n".join(lines) + "\n")
    data = {"train": tmp_path / "train", "alignment": tmp_path / "train.align"}
    folder = train(tmp_path / "model", data, grammar={"max_span": 2})
    [[found]] = Translator.load(folder).nbest(["hund"], 1)
    assert found.text == "dog" and {"Neural", "Span"} <= found.features.keys()
    assert np.all(np.isfinite(found.features["Neural"] + found.features["Span"]))


def test_a_preset_leaves_out_what_does_not_fit_and_a_named_extra_is_refused():
    own_links = DataSettings(alignment="links")
    assert extras(data=own_links) == extras() - {"stems"}
    assert extras(preset="best", system="syntax") == {"stems"}
    for settings, message in [
        ({"extras": "stems", "data": own_links}, "extras=stems does not fit data.alignment"),
        ({"extras": ["joint"], "system": "block"}, "does not fit system=block"),
        ({"extras": "split", "preorder": "chunk"}, "does not fit preorder=chunk"),
        ({"extras": "jiont"}, "extras=jiont is not known.*joint"),
    ]:
        with pytest.raises(HpbgpuError, match=message):
            validate(TrainSettings(**settings), settings)


@pytest.mark.parametrize("preset", ["fast", "default", "best"])
def test_a_preset_trains_from_text_alone_and_translates_untuned(train, corpus, tmp_path, preset):
    small = {"transformer": TINY, "sequence": {"hidden": 32}} if preset == "best" else {}
    folder = train(tmp_path / "model", {"alignment": None}, preset=preset, **small)
    manifest = json.loads((folder / "manifest.json").read_text())
    assert manifest["search"]["pop_limit"] == PRESETS[preset].pop_limit
    for network in ("joint", "neural", "span"):
        assert (network in manifest["parts"]) == (preset != "fast")
    for network in ("forward", "transformer"):
        assert (network in manifest["parts"]) == (preset == "best")
    source, target = ((corpus / f"test.{side}").read_text().splitlines() for side in ("de", "en"))
    found = Translator.load(folder).translate(source)
    assert corpus_bleu(found, [target], tokenize="none").score > 50

    # A GPU gives the same lists. It runs the second pass in half precision.
    on_cpu, seen = Translator.load(folder, device="cpu").nbest(source[:4], 3), set()
    with stand_in(half=True) as gpu:
        gpu.before = lambda name, tensors: seen.update((name, each.dtype) for each in tensors)
        on_gpu = Translator.load(folder, device="cuda").nbest(source[:4], 3)
    halved = {name for name, dtype in seen if dtype == torch.float16} - {"upload", "float"}
    assert gpu.counts["downloads"] and bool(halved) == (preset == "best")
    for expected, found in zip(on_cpu, on_gpu, strict=True):
        assert found[0].text == expected[0].text
        if preset == "best":  # rounding can change which poor hypotheses a beam keeps
            found, expected = found[:1], expected[:1]
        totals = ([entry.total for entry in entries] for entries in (found, expected))
        np.testing.assert_allclose(*totals, atol=2e-2 if preset == "best" else 1e-3)


def test_a_given_pop_limit_is_kept_even_if_it_is_the_usual_one(train, tmp_path):
    for given, saved in (("auto", 900), (600, 600)):
        folder = train(tmp_path / "model", reordering="rule", search={"pop_limit": given})
        assert json.loads((folder / "manifest.json").read_text())["search"]["pop_limit"] == saved


def test_a_report_names_runs_by_their_preset(train, corpus, tmp_path, command):
    for name, settings in {"a": {"reordering": "none"}, "b": {"preset": "fast"}}.items():
        train(tmp_path / name, {"test": corpus / "test"}, **settings)
    assert command("report", f"runs={tmp_path}", "ter=false", "resamples=100")[0] == 0
    [test_set] = json.loads((tmp_path / "report.json").read_text())["test_sets"]
    assert [system["name"] for system in test_set["systems"]] == ["none", "preset=fast"]


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_rarity_and_the_class_model_against_enumeration(tmp_path, monkeypatch, system):
    monkeypatch.setattr("hpbgpu.features.ngram.recipe._CLASSES", 3)
    monkeypatch.setattr("hpbgpu.features.ngram.recipe._CLASS_ORDER", 3)
    monkeypatch.setattr("hpbgpu.lm.estimate._discounts", lambda *_: np.array([0, 0.5, 1, 1.5]))
    make = generated_phrases.phrase_world if system == "phrase" else generated.trained_world
    world = make(tmp_path, 2, "none", order=1, extras=["counts", "classes"])
    counts = dict(zip(world.rules, world.system.table.counts.tolist(), strict=True))
    world.oracles["Rarity"] = naive_extras.rarity(counts.__getitem__)

    # Words are of one class if they are the same piece to the model.
    table, target = world.system.features[-1].table, world.system.target.words
    names = {w: str(table.words[n]) for n, w in enumerate(target) if n >= RESERVED}
    assert 1 < len(set(names.values())) < len(names)
    text = [[names[word] for word in pair.target] for pair in world.corpus]
    chance = naive.kneser_ney(text, 3, (0.5, 1, 1.5))
    classes = Vocabulary()
    ngrams = estimate(classes.encode(text, grow=True), len(classes), 3)
    for values in ngrams[1:]:
        values[:] = np.rint(values / STEP) * STEP
    rounded = naive.BackoffModel(readers.listed_ngrams(classes, ngrams))

    def class_model(source, derivation):
        words = [names.get(word, naive.UNKNOWN) for word in naive.translation(derivation)]
        marked = (naive.BEGIN, *words, naive.END)
        steps = [chance(marked[max(n - 2, 0) : n], marked[n]) for n in range(1, len(marked))]
        assert abs(rounded.sentence(words) - np.log(steps).sum()) <= 1.5 * STEP * len(steps)
        return [rounded.sentence(words)]

    world.oracles["ClassLM"] = class_model
    for backend in ("compiled", "torch"):
        generated.check_against_enumeration(world, backend=backend)


def test_exchange_ends_where_no_single_move_makes_the_text_likelier():
    chance, text = random.Random(1), []
    for _ in range(25):
        text += [BEGIN, *chance.choices(range(RESERVED, RESERVED + 8), k=chance.randint(1, 5)), END]
    start = np.array([*range(RESERVED), *(RESERVED + word % 3 for word in range(8))])
    found = exchanged(np.array(text), start)
    best = naive_extras.class_bigram_likelihood(text, found.tolist())
    assert best > naive_extras.class_bigram_likelihood(text, start.tolist())
    for word in range(RESERVED, len(found)):
        for other in range(RESERVED, RESERVED + 3):
            moved = [*found[:word], other, *found[word + 1 :]]
            assert naive_extras.class_bigram_likelihood(text, moved) < best + 1e-4


def test_the_default_preset_decodes_without_torch(train, tmp_path):
    script = "import hpbgpu, sys; hpbgpu.Translator.load(sys.argv[1]).translate(['der mann'])\n"
    script += "sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, train(tmp_path / "model")], check=True)
